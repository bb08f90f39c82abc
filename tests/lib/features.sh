# shellcheck shell=bash
# The optional features: every combination of them, and the recipe for rustix in docs/interop.md.

# Every subset of the features in Cargo.toml, one to a line, less those in which std comes without the alloc that
# it implies. Where rustix comes without std, there is also a line in which rustix's own std is on.
feature_sets() {
    local feature sets=("")
    while read -r feature; do
        sets+=("${sets[@]/%/,$feature}")
    done < <(sed -n '/^\[features\]/,/^\[/ s/^\([a-z0-9_-]*\) = .*/\1/p' "$ROOT/Cargo.toml")
    printf '%s\n' "${sets[@]#,}" | awk '/std/ && !/alloc/ { next } { print } /rustix/ && !/std/ { print $0 ",rustix/std" }'
}

# The tests are linted only with no feature and with all. Their dependencies would hide a feature that the library
# forgot to ask rustix for.
lint_features() {
    local features
    check "lint clippy tests" cargo clippy -p bareclone --all-targets -- -D warnings
    check "lint clippy tests with all features" cargo clippy -p bareclone --all-targets --all-features -- -D warnings
    while read -r features; do
        check "lint clippy [$features]" cargo clippy -p bareclone --features "$features" -- -D warnings
        check "lint rustdoc [$features]" cargo doc -p bareclone --no-deps --features "$features"
    done < <(feature_sets)
}

# The same tests pass whether rustix has descriptor types of its own, or std's by either way.
feature_tests() {
    local features
    for features in alloc,rustix rustix,rustix/std rustix,std; do
        cargo_test --features $features --test features --test rustix_interop
    done
}

# rustix_recipe_runs CRATE: the program of static-binary.md, with this page's dependencies and main.rs.
rustix_recipe_runs() (
    folder=$SCRATCH/rustix-recipe page=$SCRATCH/rustix.md
    sed -n '/^## rustix/,/^## tokio/ p' "$ROOT/docs/interop.md" >"$page"
    write_first_program "$folder" "" && cd "$folder" && rm -r .cargo || exit
    sed -n '/^\[dependencies\]/,/^```/ { //d; p }' "$page" | sed "/^bareclone/ s|{[^,]*,|{ path = \"$1\",|" >dependencies
    sed -i -e '/^bareclone = /{ r dependencies' -e 'd }' Cargo.toml
    sed -n '\|^// src/main.rs|,/^```/ { //d; p }' "$page" >src/main.rs
    program=target/debug/$(package_name)
    RUSTFLAGS=-Dwarnings cargo build && libc_free "$program" && says "hello"$'\n'"the child exited with code 0" "$program"
)

# shellcheck shell=bash
# Mode `lint`: formatting, clippy, rustdoc, the scripts, and the driver's own verdicts.

plan_lint() {
    local target
    unfiltered || return
    if selected x86_64; then
        download need_tool shellcheck
        job lint_std
        job lint_text
    fi
    for target in $(names targets); do
        selected "$target" && job lint_port "$target"
    done
}

lint_port() {
    check "lint $1 clippy" port_cargo "$1" clippy -p bareclone -p examples -p suite -- -D warnings
}

# The packages that link std are built apart from those that do not: cargo would merge their features.
lint_std() {
    export CARGO_TARGET_DIR=$OUT/build/std RUSTDOCFLAGS=-Dwarnings
    lint_features
    check "lint the supervisor" lint_supervisor
    check "lint clippy C library" cargo clippy -p bareclone-c -- -D warnings
    check "lint rustfmt C library's tests" rustfmt --check --edition 2024 capi/tests/*.rs
    [[ -e benches/Cargo.toml ]] || return
    check "lint clippy benches" cargo clippy --manifest-path benches/Cargo.toml --all-targets -- -D warnings
    check "lint clippy bench programs" cargo clippy --manifest-path benches/programs/Cargo.toml -- -D warnings
}

# cargo fmt does not follow include!, so arch/ is named.
formatted() { cargo fmt --all --check && rustfmt --check --edition 2024 arch/*.rs tests/programs/*.rs; }

lint_format() { check "lint rustfmt" formatted; }

scripts_are_clean() {
    use_tool shellcheck &&
        grep -rlZE --exclude-dir={target,.git} --exclude='*.md' '^#(!.*sh$| shellcheck shell=)' . | xargs -0 shellcheck
}

src_is_portable() {
    grep -rn target_arch src
    (($? == 1)) || fail "what differs by port belongs in arch/"
}

lint_text() {
    lint_format
    check "lint shellcheck" scripts_are_clean
    check "lint no target_arch in src" src_is_portable
    check "lint the layers" layers_hold src
    check "lint the check of the layers" wrong_imports_are_caught
    check "lint the driver's verdicts" verdicts_are_right
}

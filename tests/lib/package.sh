# shellcheck shell=bash
# The crate as its users get it: packaged or from git, in the program that docs/static-binary.md has them write.

# write_first_program FOLDER SOURCE [PAGE]: saves each code block of the page that opens with a comment naming a file.
# SOURCE replaces what the page says about where the crate comes from.
write_first_program() {
    mkdir -p "$1/src" "$1/.cargo" || return
    awk -v folder="$1" -v source="$2" '
        /^```/ { inside = !inside; opening = inside; file = ""; next }
        opening && NF == 2 && $1 ~ /^(#|\/\/)$/ && $2 ~ /\.(rs|toml)$/ { file = folder "/" $2 }
        { opening = 0 }
        /^bareclone = / { $0 = "bareclone = { " source " }" }
        file { print > file }' "$ROOT/docs/${3:-static-binary.md}"
}

# greets COMMAND...
greets() {
    local said
    said=$(watched "$@") && [[ $said == "hello from a child" ]] && return
    fail "status $?, and it printed: $said"
}

# first_program_runs SOURCE: on the host, which needs no cargo configuration.
first_program_runs() (
    local folder program
    folder=$(mktemp -d -p "$SCRATCH") && write_first_program "$folder" "$1" && cd "$folder" && rm -r .cargo || exit
    cargo build && cargo build --release || exit
    for program in target/{debug,release}/"$(package_name)"; do
        libc_free "$program" && greets "$program" || exit
    done
)

package_name() { sed -n 's/^name = "\(.*\)"/\1/p' Cargo.toml | head -n 1; }

# is_pie FILE
is_pie() { [[ $(readelf --file-header "$1") == *"Type:"*" DYN "* ]]; }

# first_program_runs_on TARGET QEMU [TRIPLE]: with the page's own flags, and then at a fixed address. TRIPLE replaces the
# target's own. The sysroot stands in for `rustup target add`.
first_program_runs_on() (
    local folder=$SCRATCH/first-$1${3-} triple sysroot program
    triple=${3:-$(field targets "$1" triple)}
    write_first_program "$folder" "path = \"$ROOT\"" && cd "$folder" || exit
    if [[ $triple == "$HOST" ]]; then
        rm -r .cargo
    else
        sysroot=$(need_sysroot "$triple") || exit
        printf '#!/usr/bin/env bash\n[[ " $* " == *" --target "* ]] && set -- "$@" --sysroot=%q\nexec "$@"\n' "$sysroot" >wrapper
        mkdir bin && ln -s "$LLD" bin/rust-lld && chmod +x wrapper || exit
        export RUSTC_WRAPPER=$folder/wrapper PATH=$PATH:$folder/bin
    fi
    [[ $(field targets "$1" channel) == nightly ]] && export RUSTC_BOOTSTRAP=1
    program=target/$triple/release/$(package_name)
    cargo build --release --target "$triple" && libc_free "$program" && greets "$2" "$program" || exit
    is_pie "$program" || fail "it is not a PIE" || exit
    sed -i 's/\["-nostdlib", .*\]/["-nostdlib", "-static", "-no-pie"]/' build.rs || exit
    [[ ! -e .cargo ]] || sed -i 's/^rustflags = \[/&"-Crelocation-model=static", /' .cargo/config.toml || exit
    cargo build --release --target "$triple" && greets "$2" "$program" || exit
    ! is_pie "$program" || fail "it is not at a fixed address"
)

# Leaves the crate unpacked in $SCRATCH/crate.
package_is_clean() {
    local said file
    rm -f "$OUT"/build/package/package/*.crate
    said=$(cargo package -p bareclone --allow-dirty --target-dir "$OUT/build/package" 2>&1) || fail "$said" || return
    ! grep -A5 '^warning' <<<"$said" || return
    mkdir "$SCRATCH/crate" && tar -xf "$OUT"/build/package/package/*.crate -C "$SCRATCH/crate" --strip-components=1 || return
    for file in build.rs arch/*; do
        cmp "$file" "$SCRATCH/crate/$file" || return
    done
}

# The repository is a copy of the files as they are now, committed or not.
first_program_runs_from_git() {
    local repository=$SCRATCH/repository git
    git=(git -C "$repository" -c user.name=test -c user.email=test@localhost -c commit.gpgsign=false)
    mkdir "$repository" && tar -c --exclude=.git --exclude=target . | tar -x --no-same-owner -C "$repository" &&
        "${git[@]}" init -q && "${git[@]}" add . && "${git[@]}" commit -qm snapshot || return
    first_program_runs "git = \"file://$repository\""
}

# refused TRIPLE WORD: the build stops with one message from build.rs, which has WORD in it.
refused() {
    local said sysroot
    sysroot=$(need_sysroot "$1") || return
    said=$(CARGO_ENCODED_RUSTFLAGS=--sysroot=$sysroot cargo check -p bareclone --target "$1" --target-dir "$OUT/build/package" 2>&1) &&
        { fail "it builds for $1"; return; }
    echo "$said"
    [[ $(grep -cE "^ *(error: )?(bareclone@[^ ]* )?bareclone .*$2" <<<"$said") == 1 && $said != *"could not compile"* ]] ||
        fail "expected one message from build.rs, with '$2' in it"
}

# refused_before_1_95 TRIPLE: with a compiler that gives its version as 1.94.
refused_before_1_95() {
    local rustc=$SCRATCH/rustc-1.94
    need_sysroot "$1" >/dev/null || return
    printf '#!/usr/bin/env bash\n[[ $* == --version ]] && exec echo "rustc 1.94.1"\nexec rustc "$@"\n' >"$rustc" &&
        chmod +x "$rustc" && RUSTC=$rustc refused "$1" "Rust 1.95"
}

package_checks() {
    check "package is clean and whole" package_is_clean &&
        check "package builds a first program" first_program_runs "path = \"$SCRATCH/crate\""
    check "package builds the rustix recipe" rustix_recipe_runs "$SCRATCH/crate"
    recipe_checks "$SCRATCH/crate"
    check "package builds a first program from git" first_program_runs_from_git
    check "package builds the manual's threads with an allocator and a mutex" embedding_recipe_runs
    check "package refuses an unsupported target" refused sparc64-unknown-linux-gnu sparc64
    check "package refuses ELFv1" refused powerpc64-unknown-linux-gnu ELFv1
    check "package refuses mips on stable" refused mips-unknown-linux-gnu nightly
    check "package refuses mips64 on stable" refused mips64-unknown-linux-gnuabi64 nightly
    check "package refuses powerpc64 on an older Rust" refused_before_1_95 powerpc64le-unknown-linux-gnu
}

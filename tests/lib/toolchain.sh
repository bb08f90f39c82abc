# shellcheck shell=bash
# Finds a Rust toolchain, and builds the libc-free packages for any target with it.

OLDEST_RUST=1.88
HOST=x86_64-unknown-linux-gnu

# version_above A B
version_above() { ! printf '%s\n' "$1" "$2" | sort -CV; }

rust_version() { rustc -V | cut -d' ' -f2; }

has_components() {
    [[ -e $(rustc --print sysroot)/lib/rustlib/src/rust/library/Cargo.lock ]] && cargo clippy -V && cargo fmt --version
}

# The oldest Rust that builds all the selected targets.
rust_needed() {
    local target
    for target in $(names targets); do
        selected "$target" && field targets "$target" channel
    done | grep '^[0-9]' | sort -V - <(echo "$OLDEST_RUST") | tail -n 1
    return 0
}

toolchain_on_path() {
    cargo -V && rustc -V && ! version_above "$(rust_needed)" "$(rust_version)" || return
    has_components || { rustup component add rust-src clippy rustfmt && has_components; }
}

# Puts a toolchain on PATH, and sets LLD and SYSROOTS.
use_toolchain() {
    unset RUSTFLAGS CARGO_ENCODED_RUSTFLAGS RUSTC_BOOTSTRAP CARGO_BUILD_TARGET CARGO_TARGET_DIR
    # Incremental compilation slows a first build, and most of these are first builds.
    export CARGO_TERM_COLOR=never CARGO_INCREMENTAL=0
    toolchain_on_path || { use_tool rust && has_components; } || return
    LLD=$(rustc --print sysroot)/lib/rustlib/$HOST/bin/rust-lld
    if [[ ! -x $LLD ]]; then
        use_tool lld || return
        LLD=$CACHE/tools/lld/usr/lib/llvm-22/bin/ld.lld
    fi
    SYSROOTS=sysroots/$(rust_version)-$(rustc -vV | cksum | cut -d' ' -f1)
}

# build_sysroot TRIPLE: the libraries that `rustup target add` would bring, short of std. Like those, they have
# unwind tables, bitcode for LTO, and no memcpy.
build_sysroot() {
    local lib=lib/rustlib/$1/lib
    mkdir -p "$lib" empty/src || return
    echo '#![no_std]' >empty/src/lib.rs
    printf '%s\n' '[package]' 'name = "empty"' 'edition = "2024"' '[workspace]' >empty/Cargo.toml
    RUSTC_BOOTSTRAP=1 RUSTFLAGS=-Cembed-bitcode=yes cargo build --release --manifest-path empty/Cargo.toml \
        --target "$1" --target-dir empty/target -Zbuild-std=core,alloc -Zbuild-std-features= &&
        find "empty/target/$1" \( -name '*.rlib' -o -name '*.rmeta' \) ! -name 'libempty*' -exec cp -t "$lib" {} + &&
        rm -rf empty
}

# need_sysroot TRIPLE: prints its path.
need_sysroot() { cached "$SYSROOTS/$1" build_sysroot "$1" && echo "$CACHE/$SYSROOTS/$1"; }

# port_cargo TARGET SUBCOMMAND ARG...: cargo for one row of targets.txt. The host needs no flags.
# Each target has its own build folder, so that two builds never wait for one lock.
port_cargo() (
    local triple sysroot flags
    triple=$(field targets "$1" triple)
    # One unit takes a third less time to optimise, and other jobs are using the other cores.
    export CARGO_TARGET_DIR=$OUT/build/$1 CARGO_PROFILE_RELEASE_CODEGEN_UNITS=1
    [[ $triple == "$HOST" ]] && exec cargo "${@:2}"
    sysroot=$(need_sysroot "$triple") || exit
    flags=("--sysroot=$sysroot" "-Clinker=$LLD" -Clinker-flavor=ld.lld)
    [[ $(field targets "$1" channel) == nightly ]] && export RUSTC_BOOTSTRAP=1
    CARGO_ENCODED_RUSTFLAGS=$(IFS=$'\x1f' && echo "${flags[*]}") cargo "$2" --target "$triple" "${@:3}"
)

# programs_folder TARGET PROFILE: where port_cargo leaves programs.
programs_folder() {
    local triple
    triple=$(field targets "$1" triple)
    echo "$OUT/build/$1/${triple#"$HOST"}/$2"
}

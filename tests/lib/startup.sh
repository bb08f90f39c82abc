# shellcheck shell=bash
# Checks of the start-up that the suite cannot make.

# startup_programs_pass QEMU: the programs from tests/suite/startup, in $BIN. Under qemu-user, the suite
# cannot start them.
startup_programs_pass() {
    local kind
    for kind in pie packed fixed; do
        watched "$1" "$BIN/startup-$kind" || fail "startup-$kind ended with status $?" || return
    done
}

# The oldest arm target, on a processor that has neither blx nor a register for the thread pointer.
oldest_arm_runs() (
    local triple=armv4t-unknown-linux-gnueabi sysroot
    export QEMU_CPU=ti925t
    first_program_runs_on arm qemu-arm $triple && sysroot=$(need_sysroot $triple) || exit
    CARGO_ENCODED_RUSTFLAGS=--sysroot=$sysroot$'\x1f'-Clinker=$LLD$'\x1f'-Clinker-flavor=ld.lld \
        cargo build --target $triple --target-dir "$OUT/build/armv4t" -p suite --bin startup-pie &&
        watched qemu-arm "$OUT/build/armv4t/$triple/debug/startup-pie"
)

# The program in docs/embedding.md, with the build script of docs/static-binary.md.
embedding_recipe_runs() (
    local folder=$SCRATCH/embedding source="path = \"$ROOT\"" said
    write_first_program "$folder" "$source" && write_first_program "$folder" "$source" embedding.md &&
        cd "$folder" && rm -r .cargo && cargo build && libc_free target/debug/squares || exit
    said=$(watched target/debug/squares) && [[ $said == "[1, 4, 9, 16]" ]] && exit
    fail "status $?, and it printed: $said"
)

# shellcheck shell=bash
# The C library: with gcc on the host, and through a Rust program on every port.

C_FLAGS=(-O2 -Wall -Wextra -Wpedantic -Werror "-I$ROOT/capi")

# says TEXT COMMAND...: the command succeeds, and prints just that.
says() {
    local said
    said=$(watched "${@:2}") && [[ $said == "$1" ]] && return
    fail "status $?, and it printed: $said"
}

# c_library_is_alone TARGET: builds the archive and sets ARCHIVE. It defines the two functions, and
# otherwise only hidden names of its own crate. It needs only what a linker defines.
c_library_is_alone() {
    local built names
    built=$(programs_folder "$1" release)
    ARCHIVE=$(mktemp -d -p "$SCRATCH")/libbareclone_c.a
    # Other jobs build in the same folder, so the results are copied under a lock.
    {
        flock 7 && port_cargo "$1" build --release -p bareclone-c -p bareclone &&
            cp "$built"/{libbareclone_c.a,libbareclone.rlib} "${ARCHIVE%/*}"
    } 7>"$SCRATCH/capi-$1.lock" || return
    names=$(readelf --wide --symbols "$ARCHIVE" | awk '
        $5 != "GLOBAL" && $5 != "WEAK" { next }
        / UND / && $NF ~ /^(_GLOBAL_OFFSET_TABLE_|_gp_disp|__gnu_local_gp|[.]TOC[.])$/ { next }
        !/ UND / && $6 == "HIDDEN" && $NF ~ /11bareclone_c/ { next }
        { print $NF }' | sort | xargs)
    [[ $names == "bareclone_clone bareclone_clone3" ]] || fail "its global names are: $names"
}

# c_library_runs_on TARGET [QEMU]
c_library_runs_on() {
    local triple sysroot flags=() program=$SCRATCH/capi-$1${2:+-emulated}
    triple=$(field targets "$1" triple)
    c_library_is_alone "$1" || return
    if [[ $triple != "$HOST" ]]; then
        sysroot=$(need_sysroot "$triple") || return
        flags=(--target "$triple" --sysroot "$sysroot")
    fi
    rustc "$ROOT/capi/tests/port.rs" -o "$program" --edition 2024 -Dwarnings -Cpanic=abort "${flags[@]}" \
        -Clinker="$LLD" -Clinker-flavor=ld.lld -Crelocation-model=static -Clink-self-contained=no -Clink-arg="$ARCHIVE" \
        --extern "bareclone=${ARCHIVE%/*}/libbareclone.rlib" -L "$(programs_folder "$1" release)/deps" &&
        says passed "${@:2}" "$program"
}

header_compiles() {
    local standard
    for standard in c89 c99 c2x c++98 c++20; do
        gcc "${C_FLAGS[@]}" -x "${standard%%[0-9]*}" -std=$standard -ffreestanding -fsyntax-only \
            -include bareclone.h capi/bareclone.h || return
    done
}

# c_passes COMPILER ARG...: builds a test program and runs it.
c_passes() { "$1" "${C_FLAGS[@]}" "${@:2}" -o "$SCRATCH/c-test" && says passed "$SCRATCH/c-test"; }

# c_example_runs COMMAND: runs one of the manual's commands as it is written, in a stand-in for the repository.
c_example_runs() (
    folder=$(mktemp -d -p "$SCRATCH") && cd "$folder" && mkdir -p target/release || exit
    ln -s "$ROOT/capi" . && cp "$ARCHIVE" target/release && read -ra words <<<"$1" && "${words[@]}" "${C_FLAGS[@]}" || exit
    [[ $1 != *-nostdlib* ]] || libc_free uts || exit
    says "child: elsewhere"$'\n'"parent: $(uname -n)" ./uts elsewhere
)

# links_beside_rust PANIC: in both orders, and whole. The neighbour has std if it unwinds.
links_beside_rust() {
    local other=$SCRATCH/libneighbour.a program=capi/tests/neighbours.c
    rustc capi/tests/neighbour.rs --edition 2024 --crate-type staticlib -Dwarnings -Cpanic="$1" -o "$other" &&
        c_passes gcc $program "$ARCHIVE" "$other" &&
        c_passes g++ $program "$other" -Wl,-z,noexecstack,--whole-archive "$ARCHIVE" -Wl,--no-whole-archive
}

links_into_a_shared_object() {
    local object=$SCRATCH/libwhole.so
    gcc -shared -nostdlib -Wl,--fatal-warnings,-z,defs,-z,text,-z,noexecstack,--whole-archive "$ARCHIVE" -o "$object" || return
    [[ $(nm -Dj "$object" | xargs) == "bareclone_clone bareclone_clone3" ]] || fail "it exports: $(nm -D "$object")" || return
    c_passes gcc capi/tests/calls.c "$object" || return
    gcc -shared -fPIC -Wl,--fatal-warnings "${C_FLAGS[@]}" capi/examples/uts.c "$ARCHIVE" -o "$object"
}

c_library_checks() {
    local way command
    check "C header compiles as C and C++" header_compiles
    check "C library has only its own names" c_library_is_alone x86_64 || return
    check "C calls with glibc" c_passes gcc capi/tests/calls.c "$ARCHIVE"
    check "C calls with musl" c_passes musl-gcc -static capi/tests/calls.c "$ARCHIVE"
    check "C library in a shared object" links_into_a_shared_object
    check "C library beside Rust with std" links_beside_rust unwind
    check "C library beside Rust without std" links_beside_rust abort
    for way in "gcc -Icapi" musl-gcc "gcc -nostdlib"; do
        command=$(sed -z 's/\\\n//g' docs/interop.md | grep "^$way ")
        if unshare --uts true 2>/dev/null || unshare --user --uts true 2>/dev/null; then
            check "C example, $way" c_example_runs "$command"
        else
            record "C example, $way" 0 0 1 "this machine allows no UTS namespace"
        fi
    done
}

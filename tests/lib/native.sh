# shellcheck shell=bash
# Mode `native`: what runs on this machine's own kernel.

plan_native() {
    local target
    for target in x86_64 x86; do
        selected $target && job native_suite $target
    done
    if selected x86_64 && unfiltered; then
        job cargo_tests
        job package_checks
        download need_tool valgrind
        job host_checks
        job c_library_checks
        job sandbox_checks
    fi
}

native_suite() {
    local profile label
    for profile in ${PROFILES:-debug release}; do
        label="native $1 $profile"
        built "$label" "$1" "$profile" || continue
        unfiltered && check "$label examples have no libc" examples_are_libc_free
        if [[ $1 == x86 && $("$BIN/suite" --list 2>&1) == *"Exec format error"* ]]; then
            record "$label" 0 0 1 "this kernel runs no 32-bit programs"
        else
            run_suite "$label" "" "" "$BIN/suite" "${FILTERS[@]}"
            unfiltered && [[ $profile == release ]] && check "$label C library" c_library_runs_on "$1"
        fi
    done
}

# libc_free FILE: no interpreter, no shared library, nothing undefined, and nothing of a libc linked in.
libc_free() {
    local elf
    elf=$(readelf --wide --program-headers --dynamic --symbols "$1") || return
    # x86's linker rewrites every call of this function in a program, and leaves only its name.
    elf=${elf// UND ___tls_get_addr/}
    ! grep -E 'INTERP|\(NEEDED\)| UND +[^ ]| _*(libc_|GLIBC|IO_|errno_location)' <<<"$elf" || fail "$1 depends on a libc"
}

examples_are_libc_free() {
    local program
    [[ -x $BIN/uts ]] || fail "no example was built" || return
    while read -r program; do
        libc_free "$program" || return
    done < <(programs)
}

# cargo_test ARG...: counts the tests that cargo ran. native_suite runs the suite, so its wrapper is left out.
cargo_test() {
    local label="native cargo test${*:+ $*}" log status passed failed skipped details=
    log=$(log_of "$label")
    CARGO_TARGET_DIR=$OUT/build/std SILENCE=300 \
        watched cargo test -p bareclone --no-fail-fast "$@" -- --skip libc_free_suite &>"$log"
    status=$?
    read -r passed failed skipped < <(
        awk '/^test result: / { p += $4; f += $6; s += $8 } END { print p + 0, f + 0, s + 0 }' "$log"
    )
    ((failed == 0 && (status || passed == 0))) && failed=1
    ((failed)) && details=$(grep -Ev '\.\.\. ok$|^$' "$log" | tail -n 60)
    record "$label" "$passed" "$failed" "$skipped" "$(grep -o 'ignored, .*' "$log" | sort -u | paste -sd';')" "$details"
}

cargo_tests() {
    cargo_test
    cargo_test --features std
    feature_tests
}

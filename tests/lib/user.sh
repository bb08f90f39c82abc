# shellcheck shell=bash
# Mode `user`: every target under qemu-user.

plan_user() {
    local target
    for target in $(names targets); do
        selected "$target" || continue
        download need_tool "$(qemu_tool user targets "$target")"
        unfiltered && download need_tool gdb-13
        job user_suite "$target"
    done
}

user_suite() {
    local qemu profile label
    qemu=qemu-$(field targets "$1" qemu-)
    # Otherwise a child that is forked while a thread ends can hang in QEMU 7.2: see docs/platforms.md.
    export G_SLICE=always-malloc
    attempt "user $1 set-up" use_tool "$(qemu_tool user targets "$1")" || return
    for profile in ${PROFILES:-debug release}; do
        label="user $1 $profile"
        built "$label" "$1" "$profile" || continue
        run_suite "$label" "" "" "$qemu" "$BIN/suite" --emulated "${FILTERS[@]}"
        check "$label start-up programs" startup_programs_pass "$qemu"
        unfiltered || continue
        check "$label threads example" watched "$qemu" "$BIN/threads"
        [[ $profile == debug ]] && check "$label backtrace" backtrace_ends_at_trampoline "$qemu"
    done
    unfiltered && check "user $1 C library" c_library_runs_on "$1" "$qemu"
    unfiltered && check "user $1 first program" first_program_runs_on "$1" "$qemu"
    [[ $1 == arm ]] && unfiltered && check "user arm on ARMv4T" oldest_arm_runs
}

# child_backtrace QEMU: what gdb shows when the suite's child is in backtrace_probe.
child_backtrace() (
    local socket=$SCRATCH/gdb.$BASHPID emulator
    use_tool gdb-13 || exit
    "$1" -g "$socket" "$BIN/suite" --backtrace 3>&- &
    emulator=$!
    until [[ -S $socket ]]; do
        kill -0 $emulator && sleep 0.1 || exit
    done
    watched gdb-multiarch -nx -batch --data-directory "$CACHE/tools/gdb-13/usr/share/gdb" \
        -iex 'set auto-load off' "$BIN/suite" \
        -ex 'set width 0' -ex 'set backtrace past-main on' -ex 'set backtrace past-entry on' \
        -ex 'set backtrace limit 20' -ex "target remote $socket" -ex 'break backtrace_probe' -ex continue \
        -ex 'echo BEGIN\n' -ex backtrace -ex 'echo END\n' -ex kill
    kill -KILL $emulator 2>/dev/null
    wait $emulator 2>/dev/null
    exit 0
)

# Exactly three frames: the probe, the entry function and the trampoline. Any complaint of gdb's is a fourth line.
backtrace_ends_at_trampoline() {
    local session frames
    session=$(child_backtrace "$1") || return
    echo "$session"
    mapfile -t frames < <(sed -n '/^BEGIN$/,/^END$/ { //d; s/^#[0-9]* *\(0x[0-9a-f]* in \)\?\([^ ]*\) .*/\2/; p }' <<<"$session")
    [[ ${#frames[@]} == 3 && ${frames[0]} == *backtrace_probe && ${frames[1]} != '??' && ${frames[2]#bareclone} == *clone* ]] ||
        fail "the backtrace does not end cleanly at the trampoline"
}

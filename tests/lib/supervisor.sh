# shellcheck shell=bash
# The `supervisor` example, which is a workspace of its own.

lint_supervisor() {
    local manifest=(--manifest-path examples/supervisor/Cargo.toml)
    cargo fmt "${manifest[@]}" --check && cargo clippy "${manifest[@]}" --locked -- -D warnings
}

# build_supervisor CRATE
build_supervisor() (
    folder=$SCRATCH/examples/supervisor
    mkdir -p "$folder" && cp examples/build.rs "$folder/.." && cp -r examples/supervisor/{Cargo.*,src} "$folder" &&
        cd "$folder" && sed -i "s|\"\.\./\.\.\"|\"$1\"|" Cargo.toml || exit
    recipe_cargo build && libc_free "$RECIPES/debug/supervisor"
)

# write_service NAME PROGRAM OPTION SCRIPT [LINE...]
write_service() { printf '%s\n' "run $2" "arg $3" "arg $4" "${@:5}" >"services/$1"; }

# shellcheck disable=SC2016 # the services expand these
write_services() {
    mkdir services && mkfifo never services/fifo || return
    write_service a-stuck sh -c 'echo ran' "input $PWD/never"
    write_service deaf sh -c 'trap "" TERM; echo "child of $PPID, $WORD in $PWD" >&2; exec sleep 600' "env WORD=a=b" "dir /usr"
    write_service polite sh -c 'trap "printf bye; exit 0" TERM; echo ready; while :; do sleep 1 & wait; done'
    write_service crash sh -c 'date +%s%3N; exit 3'
    write_service orphans sh -c 'pid=$(sleep 0.1 >&- & echo $!); while kill -0 $pid 2>&-; do sleep 0.1; done; echo reaped; exec sleep 600'
    write_service server perl -e '$| = 1; open L, "<&=3"; accept C, L; print C "$ENV{LISTEN_FDS} ", $ENV{LISTEN_PID} == $$, "\n"' \
        "listen $PWD/socket"
    write_service unused sh -c 'echo ran' "listen $PWD/unused"
    write_service missing /no/such "" ""
    write_service wrong sh -c 'echo ran' "colour blue"
}

# logged PATTERN: reads the supervisor's output into LOG until some line matches.
logged() {
    local line deadline=$((SECONDS + 60))
    until grep -qx -e "$1" <<<"$LOG"; do
        ((SECONDS < deadline)) && IFS= read -r -t 60 -u "$OUTPUT" line || fail "no '$1' in: $LOG" || return
        LOG+=$line$'\n'
    done
}

# shellcheck disable=SC2016 # perl expands it
ask_server() { says "1 1" perl -MIO::Socket::UNIX -e 'print readline IO::Socket::UNIX->new("socket")'; }

# Each run of `crash` prints the time. A slow machine only makes the gaps longer.
backs_off() {
    awk '$1 == "crash:" { if (runs && $2 - last < 50 * 2 ^ runs) early = 1; last = $2; runs++ }
        END { exit early || runs < 4 }' <<<"$LOG" || fail "it started again too soon: $LOG"
}

supervisor_supervises() (
    in_public_folder "$RECIPES/debug/supervisor" && write_services || exit
    exec {OUTPUT}< <(exec "${ORDINARY[@]}" unshare -rpf --kill-child ./supervisor services 2>&1 3>&-)
    outer=$! LOG=
    trap 'kill -KILL "$outer" 2>/dev/null; rm -rf "$PUBLIC"' EXIT
    logged "deaf: child of 1, a=b in /usr" && logged "polite: ready" && logged "orphans: reaped" &&
        logged "supervisor: wrong is left out: cannot understand 'colour blue'" &&
        logged "supervisor: fifo is left out: .*" &&
        logged "supervisor: missing did not start: exec: no such file.* 200 ms" &&
        logged "supervisor: crash exited with code 3, and rests for 800 ms" && backs_off || exit
    # The server answers once and ends, so the second client waits in the socket for the next run.
    ask_server && ask_server || exit

    read -r pid _ <"/proc/$outer/task/$outer/children"
    kill -TERM "$pid" && logged "polite: bye" && logged "supervisor: polite exited with code 0" &&
        logged "supervisor: a-stuck .*" && logged "supervisor: deaf .*SIGKILL.*" || exit
    wait "$outer" || fail "status $?" || exit
    trap 'rm -rf "$PUBLIC"' EXIT
    echo "$LOG"
    [[ $LOG != *": ran"* ]] || fail "a service ran that should not have"
)

# shellcheck shell=bash
# Runs jobs side by side, one for each core, with downloads alongside.

JOBS=()
DOWNLOADS=()

# job FUNCTION WORD...: plans a job. It records its own results.
job() { JOBS+=("$*"); }

# download FUNCTION WORD...: plans to fill a cache entry early. If that fails, the job that needs it reports why.
download() { DOWNLOADS+=("$*"); }

prefetch() {
    local words
    for words in "${DOWNLOADS[@]}"; do
        $words
    done &>"$LOGS/downloads.log" &
}

prepare() { use_toolchain && cargo fetch; }

# A job that dies, or ends without a result, is a failure.
run_job() {
    local TALLY=$SCRATCH/tally.$BASHPID
    ($1; true) && [[ -s $TALLY ]] && return
    record "$1" 0 1 0 "ended without a result"
}

run_jobs() {
    local words ended cores
    local -A running=()
    cores=$(nproc)
    for words in "${JOBS[@]}"; do
        run_job "$words" </dev/null &
        running[$!]=1
        ((${#running[@]} < cores)) && continue
        wait -n -p ended "${!running[@]}"
        unset "running[${ended-}]"
    done
    wait
}

# kill_below PID: ends all descendants of a process. Each is stopped first, so that it starts no more.
kill_below() {
    local child children
    read -rd '' -a children < <(exec cat /proc/"$1"/task/*/children)
    for child in "${children[@]}"; do
        kill -STOP "$child" && kill_below "$child" && kill -KILL "$child"
    done
    return 0
} 2>/dev/null

# watched COMMAND...: runs a program with default signals and none of our descriptors, and ends it if it hangs.
# The suite gives a test 60 s, so it is never silent for longer.
watched() {
    local silence=${SILENCE:-100} deadline=$((SECONDS + 900)) fifo=$SCRATCH/watched.$BASHPID output pid line status
    # Not a process substitution: a wait for one that is just ending can give 255 in place of its status.
    mkfifo "$fifo" || return
    env --default-signal "$@" &>"$fifo" </dev/null 3>&- &
    pid=$!
    exec {output}<"$fifo"
    rm "$fifo"
    while IFS= read -r -t "$silence" -u "$output" line; status=$?; ((status == 0 && SECONDS < deadline)); do
        printf '%s\n' "${line%$'\r'}"
    done
    exec {output}<&-
    [[ -z $line ]] || printf '%s\n' "$line"
    # read gives 1 at the end of the output, and more than 128 when it times out.
    if ((status != 1)); then
        echo "HUNG: silent for $silence s, or out of time"
        kill_below "$pid"
        kill -KILL "$pid" 2>/dev/null
        return 124
    fi
    wait "$pid"
}

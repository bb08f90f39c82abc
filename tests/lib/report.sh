# shellcheck shell=bash
# Counts results and shows them. Descriptor 3 is the terminal, whatever else is redirected.

OUT=$ROOT/target/run
LOGS=$OUT/logs

start_report() {
    exec 3>&1
    mkdir -p "$LOGS" && SCRATCH=$(mktemp -d) || exit
    TALLY=$SCRATCH/tally.main
    : >"$TALLY"
    trap '{ kill_below $$; wait; } 2>/dev/null; rm -rf "$SCRATCH"' EXIT
    trap 'exit 130' INT TERM HUP
}

finish_report() {
    progress "logs are in ${LOGS#"$ROOT"/}"
    awk '{ p += $1; f += $2; s += $3 }
        END { printf "%d passed, %d failed, %d skipped\n", p, f, s; exit f > 0 }' "$SCRATCH"/tally.*
}

# progress TEXT: the lock keeps the lines of two jobs apart.
progress() {
    { flock 8 && printf '[%2d:%02d] %s\n' $((SECONDS / 60)) $((SECONDS % 60)) "$1" >&3; } 8>"$SCRATCH/terminal"
}

# log_of LABEL
log_of() { echo "$LOGS/${1//[^[:alnum:]_.]/-}.log"; }

# record LABEL PASSED FAILED SKIPPED [NOTE [DETAILS]]
record() {
    local word=ok text
    echo "$2 $3 $4" >>"$TALLY"
    (($2)) || word=skip
    (($3)) && word=FAIL
    printf -v text '%-4s  %s' $word "$1"
    (($2 + $3 + $4 == 1)) || text+=": $2 passed, $3 failed, $4 skipped"
    [[ -z ${5-} ]] || text+=" ($5)"
    [[ -z ${6-} ]] || text+=$'\n'"    ${6//$'\n'/$'\n'    }"
    (($3)) && [[ -e $(log_of "$1") ]] && text+=$'\n'"    log: $(log_of "$1")"
    progress "$text"
}

# excerpt LOG: from the compiler's first error on, or else the end.
excerpt() {
    if grep -q '^error' "$1"; then
        sed -n '/^error/,$p' "$1" | head -n 60
    else
        tail -n 60 "$1"
    fi
}

# attempt LABEL COMMAND...: runs a step with its output in a log. Only a failure is counted.
attempt() {
    "${@:2}" &>"$(log_of "$1")" && return
    record "$1" 0 1 0 "" "$(excerpt "$(log_of "$1")")"
    return 1
}

# check LABEL COMMAND...: the same, as one test.
check() { attempt "$@" && record "$1" 1 0 0; }

# fail MESSAGE: for the right of a ||.
fail() {
    echo "$1" >&2
    return 1
}

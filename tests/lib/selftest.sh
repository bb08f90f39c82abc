# shellcheck shell=bash
# Shows that the driver fails a run that went wrong, with scripts that stand in for the suite.

# verdict_is 'PASSED FAILED SKIPPED' TEXT SCRIPT: SCRIPT runs after the first of two tests has passed.
verdict_is() {
    local log verdict
    log=$(SILENCE=${SILENCE:-60} watched sh -c "printf '%s\n' 'PLAN 2' 'RUN first' 'PASS first (1 ms)' 'RUN second'
        pass() { echo 'PASS second (1 ms)'; echo 'DONE 2 passed, 0 failed, 0 skipped'; }
        skip() { echo \"SKIP second: needs \$1\"; echo 'DONE 1 passed, 0 failed, 1 skipped'; }
        $3")
    verdict=$(judge $? time-namespace 6.9 <<<"$log")
    [[ $verdict == "$1 "*"$2"* ]] || fail "for '$3', expected '$1' and '$2', but got: $verdict"
}

verdicts_are_right() {
    verdict_is '2 0 0' '' pass &&
        verdict_is '1 0 1' 'time-namespace: 1' 'skip time-namespace' &&
        verdict_is '1 0 1' 'linux-6.15: 1' 'skip linux-6.15' &&
        verdict_is '1 1 0' 'should have' 'skip linux-6.9' &&
        verdict_is '1 1 0' 'should have' 'skip namespace' &&
        verdict_is '1 1 0' 'second: why' 'echo FAIL second: why; echo DONE 1 passed, 1 failed, 0 skipped; exit 1' &&
        verdict_is '1 1 0' 'ended early with status 0; last test started: second' true &&
        verdict_is '1 1 0' 'do not match PLAN' 'echo DONE 1 passed, 0 failed, 0 skipped' &&
        verdict_is '1 1 0' 'do not match PLAN' 'echo DONE 2 passed, 0 failed, 0 skipped' &&
        verdict_is '2 1 0' 'exit status 3' 'pass; exit 3' &&
        verdict_is '2 1 0' 'kernel panic' 'pass; echo "[ 1.0] Kernel panic - not syncing"' &&
        SILENCE=3 verdict_is '1 1 0' 'hang; last test started: second' 'sleep 60; pass'
}

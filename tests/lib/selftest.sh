# shellcheck shell=bash
# Shows that the driver fails a run that went wrong, with scripts that stand in for the suite.

# verdict_is 'PASSED FAILED SKIPPED' TEXT SCRIPT: SCRIPT runs after the first of two tests has passed.
verdict_is() {
    local log verdict
    log=$(SILENCE=${SILENCE:-60} watched sh -c "printf '%s\n' 'PLAN 2' 'RUN first' 'PASS first (1 ms)' 'RUN second'
        pass() { echo 'PASS second (1 ms)'; echo 'DONE 2 passed, 0 failed, 0 skipped'; }
        skip() { echo \"SKIP second: needs \$1\"; echo 'DONE 1 passed, 0 failed, 1 skipped'; }
        $3")
    verdict=$(judge $? "${LACKS-time-namespace}" 6.9 <<<"$log")
    [[ $verdict == "$1 "*"$2"* ]] || fail "for '$3', expected '$1' and '$2', but got: $verdict"
}

a_lost_test_is_noticed() {
    local FATES=$SCRATCH/selftest-fates
    verdict_is '1 0 0' '' 'skip time-namespace' || return
    [[ $(no_test_is_lost "$FATES" || echo .) == $'no run can have second\n.' ]] || fail "a lost test went unnoticed" || return
    verdict_is '2 0 0' '' pass && no_test_is_lost "$FATES"
}

verdicts_are_right() {
    verdict_is '2 0 0' '' pass &&
        verdict_is '1 0 0' 'not for this run: time-namespace: 1' 'skip time-namespace' &&
        verdict_is '1 0 0' 'not for this run: linux-6.15: 1' 'skip linux-6.15' &&
        LACKS='' verdict_is '1 0 0' 'not for this run: real-kernel: 1' 'skip real-kernel' &&
        LACKS='' verdict_is '1 0 0' 'not for this run: guest: 1' 'skip guest' &&
        LACKS='' verdict_is '1 0 1' 'needs root: 1' 'skip root' &&
        LACKS='' verdict_is '1 0 1' 'needs linux-6.15: 1' 'skip linux-6.15' &&
        verdict_is '1 1 0' 'should have' 'skip guest' &&
        a_lost_test_is_noticed &&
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

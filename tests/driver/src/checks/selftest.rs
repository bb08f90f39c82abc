//! Shows that the driver fails a run that went wrong, with scripts that stand in for the suite.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::judge::{Fates, Place, judge};
use crate::process::{Session, cmd};

const GUEST: Place = Place::Guest { lacks: "time-namespace", linux: (6, 9) };

const BEGINNING: &str = "printf '%s\\n' 'PLAN 2' 'RUN first' 'PASS first (1 ms)' 'RUN second'
    pass() { echo 'PASS second (1 ms)'; echo 'DONE 2 passed, 0 failed, 0 skipped'; }
    skip() { echo \"SKIP second: needs $1\"; echo 'DONE 1 passed, 0 failed, 1 skipped'; }";

/// Where it runs, what it does after the first of two tests has passed, how many then count as passed, failed and
/// skipped, and what the report says.
#[rustfmt::skip]
const CASES: &[(Place, &str, [usize; 3], &str)] = &[
    (GUEST, "pass", [2, 0, 0], ""),
    (GUEST, "skip time-namespace", [1, 0, 0], "not for this run: time-namespace: 1"),
    (GUEST, "skip linux-6.15", [1, 0, 0], "not for this run: linux-6.15: 1"),
    (Place::Host, "skip real-kernel", [1, 0, 0], "not for this run: real-kernel: 1"),
    (Place::Host, "skip guest", [1, 0, 0], "not for this run: guest: 1"),
    (Place::Host, "skip root", [1, 0, 1], "needs root: 1"),
    (Place::Host, "skip linux-6.15", [1, 0, 1], "needs linux-6.15: 1"),
    (GUEST, "skip guest", [1, 1, 0], "should have"),
    (GUEST, "skip linux-6.9", [1, 1, 0], "should have"),
    (GUEST, "skip namespace", [1, 1, 0], "should have"),
    (GUEST, "echo FAIL second: why; echo DONE 1 passed, 1 failed, 0 skipped; exit 1", [1, 1, 0], "second: why"),
    (GUEST, "true", [1, 1, 0], "ended early with status 0; last test started: second"),
    (GUEST, "kill -KILL $$", [1, 1, 0], "ended early with status 137"),
    (GUEST, "echo DONE 1 passed, 0 failed, 0 skipped", [1, 1, 0], "do not match PLAN"),
    (GUEST, "echo DONE 2 passed, 0 failed, 0 skipped", [1, 1, 0], "do not match PLAN"),
    (GUEST, "pass; exit 3", [2, 1, 0], "exit status 3"),
    (GUEST, "pass; echo '[ 1.0] Kernel panic - not syncing'", [2, 1, 0], "kernel panic"),
    (GUEST, "sleep 600; pass", [1, 1, 0], "hang; last test started: second"),
    (GUEST, "pass; exec sleep 600 >&- 2>&-", [2, 1, 0], "hang"),
];

fn verdict(place: Place, script: &str, fates: &mut Fates) -> Result<([usize; 3], String)> {
    let silence = Duration::from_secs(if script.contains("sleep") { 2 } else { 60 });
    let tally = judge(&Session::start(cmd("sh -c").arg(script))?.finish(silence)?, place, fates);
    Ok(([tally.passed, tally.failed, tally.skipped], tally.note + &tally.details))
}

pub fn verdicts_are_right() -> Result<()> {
    for &(place, script, counts, words) in CASES {
        let got = verdict(place, &format!("{BEGINNING}\n{script}"), &mut Fates::default())?;
        ensure!(
            got.0 == counts && got.1.contains(words),
            "for '{script}', expected {counts:?} and '{words}', but got {got:?}"
        );
    }
    for silent in ["true", "sleep 600"] {
        let got = verdict(GUEST, silent, &mut Fates::default())?;
        ensure!(
            got.0 == [0, 1, 0] && got.1.contains("last test started: none"),
            "a silent guest gave {got:?}"
        );
    }

    let mut fates = Fates::default();
    verdict(GUEST, &format!("{BEGINNING}\nskip time-namespace"), &mut fates)?;
    let is_noticed =
        fates.none_is_lost().is_err_and(|error| error.to_string() == "no run can have second");
    ensure!(is_noticed, "a lost test went unnoticed");
    verdict(GUEST, &format!("{BEGINNING}\npass"), &mut fates)?;
    fates.none_is_lost()
}

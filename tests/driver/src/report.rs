//! Counts results, shows them, and keeps a log for each.

use std::cell::RefCell;
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{LazyLock, Mutex};
use std::time::Instant;

use anyhow::{Result, anyhow};

use crate::paths::out;

/// What came of one check, or of one run of many tests.
#[derive(Default)]
pub struct Tally {
    pub passed: usize,
    pub failed: usize,
    pub skipped: usize,
    /// Why tests were skipped.
    pub note: String,
    /// What went wrong.
    pub details: String,
}

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);
static TOTAL: Mutex<[usize; 3]> = Mutex::new([0; 3]);

thread_local!(static LOG: RefCell<Option<File>> = const { RefCell::new(None) });

pub fn progress(text: &str) {
    let seconds = STARTED.elapsed().as_secs();
    let _ = writeln!(std::io::stdout(), "[{:2}:{:02}] {text}", seconds / 60, seconds % 60);
}

/// Adds a line to the log of the check that this thread is making.
pub fn log(line: &str) {
    LOG.with_borrow_mut(|file| {
        file.as_mut().map(|file| file.write_all(format!("{line}\n").as_bytes()))
    });
}

fn log_of(label: &str) -> PathBuf {
    let name = label.replace(|c: char| !c.is_ascii_alphanumeric() && !"_.".contains(c), "-");
    out("logs").join(name + ".log")
}

pub fn record(label: &str, tally: Tally) {
    let Tally { passed, failed, skipped, note, details } = tally;
    let mut total = TOTAL.lock().unwrap();
    *total = [total[0] + passed, total[1] + failed, total[2] + skipped];
    let word = match (passed, failed) {
        (0, 0) => "skip",
        (_, 0) => "ok",
        _ => "FAIL",
    };
    let mut text = format!("{word:4}  {label}");
    if passed + failed + skipped != 1 {
        let _ = write!(text, ": {passed} passed, {failed} failed, {skipped} skipped");
    }
    if !note.is_empty() {
        let _ = write!(text, " ({note})");
    }
    details.lines().for_each(|line| _ = write!(text, "\n    {line}"));
    if failed > 0 {
        let _ = write!(text, "\n    log: {}", log_of(label).display());
    }
    progress(&text);
}

/// Takes a step with a log of its own. Only a failure is counted, and a panic is one.
pub fn attempt<T>(label: &str, step: impl FnOnce() -> Result<T>) -> Option<T> {
    LazyLock::force(&STARTED);
    let file = fs::create_dir_all(out("logs")).and_then(|()| File::create(log_of(label)));
    let outer = LOG.replace(Some(file.expect("target/run is writable")));
    let result =
        catch_unwind(AssertUnwindSafe(step)).unwrap_or(Err(anyhow!("the driver panicked")));
    LOG.set(outer);
    let fail = |error| Tally { failed: 1, details: format!("{error:#}"), ..Tally::default() };
    result.map_err(|error| record(label, fail(error))).ok()
}

/// The same, as one test. Says whether it passed.
pub fn check(label: &str, test: impl FnOnce() -> Result<()>) -> bool {
    let passed = attempt(label, test).is_some();
    if passed {
        record(label, Tally { passed: 1, ..Tally::default() });
    }
    passed
}

/// A check that is skipped if this machine `lacks` something.
pub fn check_unless(lacks: Option<&str>, label: &str, test: impl FnOnce() -> Result<()>) {
    match lacks {
        Some(why) => record(label, Tally { skipped: 1, note: why.into(), ..Tally::default() }),
        None => _ = check(label, test),
    }
}

/// Runs many tests, which count themselves.
pub fn count(label: &str, tests: impl FnOnce() -> Result<Tally>) {
    if let Some(tally) = attempt(label, tests) {
        record(label, tally);
    }
}

pub fn finish() -> ExitCode {
    let [passed, failed, skipped] = *TOTAL.lock().unwrap();
    progress("logs are in target/run/logs");
    let _ = writeln!(std::io::stdout(), "{passed} passed, {failed} failed, {skipped} skipped");
    u8::from(failed > 0).into()
}

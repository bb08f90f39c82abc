//! Runs the libc-free suite and judges what it printed.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::process::{Ran, Session};
use crate::report::{self, Tally};
use crate::tables::{Guest, Version, version_in};

/// The suite gives a test 60 s, times `SUITE_SCALE`, so it is never silent for longer.
fn silence() -> Duration {
    let scale = std::env::var("SUITE_SCALE").ok().and_then(|scale| scale.parse().ok());
    Duration::from_secs(100) * scale.unwrap_or(1).max(1)
}

/// Where the suite runs, which decides what a skip counts as.
#[derive(Clone, Copy)]
pub enum Place {
    /// A skip counts, unless no machine could give this run what the test needs.
    Host,
    /// A skip for any reason but these is a failure.
    Guest { lacks: &'static str, linux: Version },
}

impl Place {
    pub fn of(guest: &Guest) -> Self {
        Self::Guest { lacks: guest.lacks, linux: guest.linux }
    }

    /// Whether a test that needs `tag` is not for this run.
    fn excuses(self, tag: &str) -> bool {
        match self {
            Self::Host => matches!(tag, "real-kernel" | "guest"),
            Self::Guest { lacks, linux } => {
                lacks.split(',').any(|lack| lack == tag)
                    || tag.starts_with("linux-") && version_in(tag) > Some(linux)
            }
        }
    }
}

/// The tests that some run has tried, and those that some run has left to others.
#[derive(Default)]
pub struct Fates {
    tried: BTreeSet<String>,
    left: BTreeSet<String>,
}

impl Fates {
    pub fn none_is_lost(&self) -> Result<()> {
        let lost: Vec<_> = self.left.difference(&self.tried).map(String::as_str).collect();
        ensure!(lost.is_empty(), "no run can have {}", lost.join(", "));
        Ok(())
    }
}

static FATES: Mutex<Fates> = Mutex::new(Fates { tried: BTreeSet::new(), left: BTreeSet::new() });

pub fn no_test_is_lost() -> Result<()> {
    FATES.lock().unwrap().none_is_lost()
}

pub fn run_suite(label: &str, place: Place, command: impl FnOnce() -> Result<Command>) {
    report::count(label, || {
        let ran = Session::start(&mut command()?)?.finish(silence())?;
        Ok(judge(&ran, place, &mut FATES.lock().unwrap()))
    });
}

pub fn judge(ran: &Ran, place: Place, fates: &mut Fates) -> Tally {
    let mut tally = Tally::default();
    let (mut plan, mut done, mut broken, mut last) = (0, None, None, "none");
    let (mut failures, mut skips, mut said) = (0, 0, String::new());
    let (mut needs, mut left) = (BTreeMap::new(), BTreeMap::new());
    for line in ran.text.lines() {
        let (word, rest) = line.split_once(' ').unwrap_or_default();
        let name = rest.split(' ').next().unwrap_or_default().trim_end_matches(':');
        let tag = rest.rsplit(' ').next().unwrap_or_default();
        let mut problem = None;
        match (word, place) {
            ("PLAN", _) => plan = rest.parse().unwrap_or(plan),
            ("RUN", _) => (last, said) = (name, String::new()),
            ("PASS", _) => tally.passed += 1,
            ("FAIL", _) => (failures, problem) = (failures + 1, Some(format!("{said}{line}"))),
            ("SKIP", _) if place.excuses(tag) => *left.entry(tag).or_default() += 1,
            ("SKIP", Place::Host) => *needs.entry(tag).or_default() += 1,
            ("SKIP", _) => problem = Some(format!("{line}, which this kernel should have")),
            ("DONE", _) => done = Some(rest),
            ("HUNG:", _) => broken = broken.or(Some("hang".to_owned())),
            _ if line.contains("Kernel panic") => broken = Some("kernel panic".into()),
            _ if said.len() < 12_000 => said += &format!("| {line}\n"),
            _ => {}
        }
        skips += usize::from(word == "SKIP");
        match word {
            "SKIP" if place.excuses(tag) => _ = fates.left.insert(name.into()),
            "PASS" | "FAIL" | "SKIP" => _ = fates.tried.insert(name.into()),
            _ => {}
        }
        if let Some(problem) = problem {
            tally.failed += 1;
            tally.details += &(problem + "\n");
        }
    }

    let counted = format!("{} passed, {failures} failed, {skips} skipped", tally.passed);
    let broken = broken.or_else(|| match done {
        None => Some(format!("ended early with status {}", ran.status)),
        Some(_) if plan == 0 => Some("no test was planned".into()),
        Some(done) if done != counted || tally.passed + failures + skips != plan => {
            Some(format!("the results do not match PLAN {plan}"))
        }
        Some(_) => {
            (ran.status != 0 && failures == 0).then(|| format!("exit status {}", ran.status))
        }
    });
    if let Some(broken) = broken {
        tally.failed += 1;
        tally.details += &format!("{broken}; last test started: {last}\n");
        let console = ran.text.lines().skip(ran.text.lines().count().saturating_sub(40));
        tally.details.extend(console.map(|line| format!("| {line}\n")));
    }
    tally.skipped = needs.values().sum();
    tally.note = [list("needs", &needs), list("not for this run:", &left)]
        .into_iter()
        .flatten()
        .collect::<Vec<_>>()
        .join("; ");
    tally
}

fn list(heading: &str, counts: &BTreeMap<&str, usize>) -> Option<String> {
    let items: Vec<_> = counts.iter().map(|(tag, count)| format!("{tag}: {count}")).collect();
    (!items.is_empty()).then(|| format!("{heading} {}", items.join(", ")))
}

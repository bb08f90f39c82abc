//! What runs on this machine's own kernel.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use regex_lite::Regex;

use crate::checks::{capi, elf, hosts, oci, package, sandbox};
use crate::jobs::{Length, Plan};
use crate::judge::{Place, run_suite};
use crate::options::{Profile, options};
use crate::paths::out;
use crate::process::{Run, cmd};
use crate::report::{self, Tally, check, check_unless};
use crate::setup::{rust, tools};
use crate::tables::{Target, host, target};

pub fn plan(plan: &mut Plan) {
    let narrower = target(if host().name == "x86_64" { "x86" } else { "arm" });
    for target in [host(), narrower].into_iter().filter(|target| options().selects(&[target.name]))
    {
        for profile in options().profiles(&[Profile::Debug, Profile::Release]) {
            plan_suite(plan, target, profile);
        }
    }
    if options().selects(&[host().name]) && options().is_unfiltered() {
        plan.download(tools::valgrind);
        plan.job(Length::Long, cargo_tests);
        plan.job(Length::Long, package::checks);
        plan.job(Length::Medium, hosts::checks);
        plan.job(Length::Medium, oci::checks);
        plan.job(Length::Short, capi::checks);
        plan.job(Length::Short, sandbox::checks);
    }
}

pub fn plan_suite(plan: &mut Plan, target: &'static Target, profile: Profile) {
    plan.job(Length::Long, move || {
        let Some(folder) = target.built(profile) else { return };
        let (label, suite) =
            (format!("native {} {}", target.name, profile.name()), folder.join("suite"));
        if options().is_unfiltered() {
            check(&format!("{label} examples have no libc"), || examples_are_libc_free(&folder));
        }
        let tried = Command::new(&suite).arg("--list").output();
        if !target.is_host()
            && tried.is_err_and(|error| error.raw_os_error() == Some(libc::ENOEXEC))
        {
            return check_unless(Some("this kernel runs no 32-bit programs"), &label, || Ok(()));
        }
        run_suite(&label, Place::Host, || {
            let mut command = Command::new(suite);
            command.args(&options().filters);
            Ok(command)
        });
        if options().is_unfiltered() && profile == Profile::Release {
            check(&format!("{label} C library"), || capi::runs_on(target, None));
        }
    });
}

fn examples_are_libc_free(folder: &Path) -> Result<()> {
    ensure!(folder.join("uts").exists(), "no example was built");
    rust::programs(folder)?.iter().try_for_each(|program| elf::libc_free(program))
}

fn cargo_tests() {
    cargo_test("");
    cargo_test("--features tokio");
    cargo_test("-p bareclone-build");
    // The same tests pass whether rustix has descriptor types of its own, or std's by either way.
    for features in ["alloc,rustix", "rustix,rustix/std", "rustix,std"] {
        cargo_test(&format!("--features {features} --test features --test rustix_interop"));
    }
    check("native cargo test shows the suite's tests", suite_is_visible);
}

fn cargo(subcommand: &str, args: &str) -> Command {
    let package = if args.starts_with("-p ") { "" } else { "-p bareclone" };
    let mut cargo = cmd(&format!("cargo {subcommand} {package} {args}"));
    cargo.env("CARGO_TARGET_DIR", out("build/std")).env("CARGO_PROFILE_DEV_DEBUG", "false");
    cargo
}

/// Counts the tests that cargo ran, but for the suite's, which have runs of their own.
fn cargo_test(args: &str) {
    report::count(format!("native cargo test {args}").trim_end(), || {
        let ran = cargo("test --no-fail-fast", args).env("BARECLONE_NO_SUITE", "1").ran()?;
        let mut tally = Tally::default();
        let result =
            Regex::new(r"(?m)^test result: \S+ (\d+) passed; (\d+) failed; (\d+) ignored")?;
        for counts in result.captures_iter(&ran.text) {
            tally.passed += counts[1].parse::<usize>()?;
            tally.failed += counts[2].parse::<usize>()?;
            tally.skipped += counts[3].parse::<usize>()?;
        }
        let mut reasons: Vec<_> = ran
            .text
            .lines()
            .filter_map(|line| {
                Some(line.split_once(" ... ignored")?.1.trim_matches([',', ' ', '(', ')']))
            })
            .collect();
        reasons.sort_unstable();
        reasons.dedup();
        tally.note = reasons.join("; ");
        if tally.failed > 0 || ran.status != 0 || tally.passed == 0 {
            tally.failed = tally.failed.max(1);
            let notable: Vec<_> = ran
                .text
                .lines()
                .filter(|line| !line.is_empty() && !line.ends_with("... ok"))
                .collect();
            tally.details = notable[notable.len().saturating_sub(60)..].join("\n");
        }
        Ok(tally)
    });
}

/// cargo lists each test of the suite, runs one by its name, and shows a skipped one with its reason.
fn suite_is_visible() -> Result<()> {
    let folder = host().built(Profile::Debug).unwrap_or_default();
    let run = |args: &str| {
        cargo("test --test suite", args).env("BARECLONE_SUITE", folder.join("suite")).read()
    };
    let (names, listed) =
        (Command::new(folder.join("suite")).arg("--list").read()?, run("-- --list")?);
    let listed: Vec<_> = listed.lines().filter_map(|line| line.strip_suffix(": test")).collect();
    ensure!(names.lines().eq(listed), "cargo lists other tests than the suite has");
    let one = run(&format!("-- --exact {}", names.lines().next().unwrap_or_default()))?;
    ensure!(one.contains("ok. 1 passed; 0 failed; 0 ignored"), "{one}");
    let skipped = run("conformance::cgroups::")?;
    ensure!(skipped.contains("ignored (needs guest)"), "{skipped}");
    Ok(())
}

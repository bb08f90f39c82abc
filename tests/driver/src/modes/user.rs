//! Every target under qemu-user.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use regex_lite::Regex;

use crate::checks::{capi, first_program, installed, matrix};
use crate::jobs::{Length, Plan};
use crate::judge::{Place, run_suite};
use crate::options::{Profile, options};
use crate::paths;
use crate::process::{Run, Session};
use crate::report::{attempt, check};
use crate::setup::tools;
use crate::tables::{TARGETS, Target};

pub fn plan(plan: &mut Plan) {
    for target in TARGETS.iter().filter(|target| options().selects(&[target.name])) {
        plan.download(|| tools::qemu_user(target));
        if options().is_unfiltered() {
            plan.download(|| tools::gcc(target));
        }
        plan.job(Length::Medium, || {
            for profile in options().profiles(&[Profile::Debug, Profile::Release]) {
                suite(target, profile);
            }
            if options().is_unfiltered() {
                programs(target);
            }
        });
    }
    if options().is_unfiltered() {
        plan.download(tools::gdb);
    }
}

pub fn suite(target: &Target, profile: Profile) {
    let label = format!("user {} {}", target.name, profile.name());
    let (Some(folder), Some(qemu)) =
        (target.built(profile), attempt(&label, || tools::qemu_user(target)))
    else {
        return;
    };
    let emulated = |program: &str| {
        let mut command = Command::new(&qemu);
        // Otherwise a child that is forked while a thread ends can hang in QEMU 7.2: see docs/platforms.md.
        command.env("G_SLICE", "always-malloc").arg(folder.join(program));
        command
    };
    run_suite(&label, Place::Host, || {
        let mut suite = emulated("suite");
        suite.arg("--emulated").args(&options().filters);
        Ok(suite)
    });
    // Under qemu-user, the suite cannot start these itself.
    check(&format!("{label} start-up programs"), || {
        ["startup-pie", "startup-packed", "startup-fixed"]
            .iter()
            .try_for_each(|name| emulated(name).run())
    });
    if options().is_unfiltered() {
        check(&format!("{label} threads example"), || emulated("threads").run());
        check(&format!("{label} runtime example"), || {
            emulated("runtime").ends_with(0, "every list is whole").map(drop)
        });
        check(&format!("{label} thread-local variables"), || {
            emulated("locals").arg("emulated").ends_with(0, "the last of .fini_array").map(drop)
        });
        if profile == Profile::Debug {
            check(&format!("{label} backtrace"), || {
                backtrace_ends_at_trampoline(&qemu, &folder.join("suite"))
            });
        }
    }
}

fn programs(target: &Target) {
    let name = target.name;
    let Some(qemu) = attempt(&format!("user {name} set-up"), || tools::qemu_user(target)) else {
        return;
    };
    check(&format!("user {name} C library"), || capi::runs_on(target, Some(&qemu)));
    check(&format!("user {name} first program"), || {
        first_program::runs_on(target, target.triple, &[qemu.as_ref()])
    });
    matrix::checks(target, &qemu);
    if ["x86_64", "x86", "aarch64"].contains(&name) {
        check(&format!("user {name} C library keeps CET or BTI"), || {
            installed::keeps_the_marks(target, &qemu)
        });
    }
    if name == "arm" {
        check("user arm on ARMv4T", || first_program::runs_on_the_oldest_arm(&qemu));
    }
}

/// gdb shows exactly three frames in a child: the probe, the entry function and the trampoline. Any complaint of
/// its own is a fourth line.
fn backtrace_ends_at_trampoline(qemu: &Path, suite: &Path) -> Result<()> {
    let (mut gdb, socket) = (tools::gdb()?, paths::new_folder()?.join("socket"));
    let mut emulator =
        Session::start(Command::new(qemu).arg("-g").arg(&socket).arg(suite).arg("--backtrace"))?;
    while !socket.exists() {
        ensure!(emulator.child.try_wait()?.is_none(), "QEMU has ended");
        std::thread::sleep(Duration::from_millis(10));
    }
    gdb.args(["-nx", "-batch", "-iex", "set auto-load off"]).arg(suite);
    let script = format!(
        "set width 0; set backtrace past-main on; set backtrace past-entry on; set backtrace limit 20; \
         target remote {}; break backtrace_probe; continue; echo BEGIN\\n; backtrace; echo END\\n; kill",
        socket.display()
    );
    let said = gdb.args(script.split("; ").flat_map(|line| ["-ex", line])).ran()?.text;
    let lines = said
        .split_once("BEGIN\n")
        .and_then(|(_, rest)| rest.split_once("END\n"))
        .context(said.clone())?
        .0;
    let frame = Regex::new(r"^#\d+ *(?:0x[0-9a-f]+ in )?(\S+) .*")?;
    let frames: Vec<_> = lines.lines().map(|line| frame.replace(line, "$1")).collect();
    let is_clean = matches!(&frames[..], [probe, entry, trampoline]
        if probe.ends_with("backtrace_probe") && entry != "??" && trampoline.trim_start_matches("bareclone").contains("clone"));
    ensure!(is_clean, "the backtrace does not end cleanly at the trampoline:\n{lines}");
    Ok(())
}

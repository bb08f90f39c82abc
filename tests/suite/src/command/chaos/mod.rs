//! Seeded spawns whose child is killed, stopped or reaped at each step, beside threads that fork, wait for
//! any child, and take signals. Every call returns, every answer is true, and nothing leaks.
//!
//! One thread spawns. A filter hands the calls of its children to the main thread, which so knows how far
//! each has come, and disturbs it there or a moment later. All run in a PID namespace of their own.

mod company;
mod round;
mod spawner;

use bareclone::{Signal, nr};
use linux_raw_sys::general as k;

use self::round::Round;
use self::spawner::{Fate, Kind, Spawner, Way};
use super::kit::*;
use crate::harness::{self, need};
use crate::support::{self, signals};

tests! {
    spawns_survive_with_sigchld_at_its_default,
    spawns_survive_with_sigchld_ignored,
    spawns_survive_in_legacy_only_mode_with_sigchld_at_its_default,
    spawns_survive_in_legacy_only_mode_with_sigchld_ignored,
}

fn spawns_survive_with_sigchld_at_its_default() {
    run(false, false);
}

fn spawns_survive_with_sigchld_ignored() {
    run(false, true);
}

fn spawns_survive_in_legacy_only_mode_with_sigchld_at_its_default() {
    run(true, false);
}

fn spawns_survive_in_legacy_only_mode_with_sigchld_ignored() {
    run(true, true);
}

#[derive(Clone, Copy, Debug)]
struct Setting {
    is_legacy_only: bool,
    ignores_sigchld: bool,
    /// The options of another thread's wait for any child, if there is one.
    waits_with: Option<u32>,
    /// If not, /proc is of another PID namespace.
    has_proc: bool,
}

fn run(is_legacy_only: bool, ignores_sigchld: bool) {
    need::root();
    need::clone3();
    need::user_namespace();
    need::linux(5, 8);
    let waits =
        [(None, true), (None, false), (Some(0), true), (Some(k::__WALL | k::WUNTRACED), true)];
    for (index, (waits_with, has_proc)) in (0..).zip(waits) {
        let stream = 16 + index + 4 * u64::from(is_legacy_only) + 8 * u64::from(ignores_sigchld);
        let setting = Setting { is_legacy_only, ignores_sigchld, waits_with, has_proc };
        as_init(setting.has_proc, || run_in(setting, stream));
    }
}

fn run_in(setting: Setting, stream: u64) {
    bareclone::set_legacy_only(setting.is_legacy_only);
    if setting.ignores_sigchld {
        signals::set_action(Signal::CHLD, signals::IGNORE);
    }
    let spawner = Spawner::start(setting);
    let company = company::start(setting, spawner.thread);
    // These fill the cache of stacks.
    for subject in [Kind::Plain, Kind::HandedOver, Kind::Hook].map(|kind| (kind, Fate::Runs)) {
        Round::calm(subject, Way::Spawn).play(&spawner, setting).unwrap();
    }
    let holdings = || (support::fs::open_fds(), support::status_field("self", "VmSize"));
    let before = holdings();
    for seed in harness::seeds(stream, 250, 12) {
        let round = Round::generate(&mut seed.random(), &spawner);
        round
            .play(&spawner, setting)
            .unwrap_or_else(|fault| panic!("{fault}: {round:?} with {setting:?}, {seed}"));
    }
    company.stop_forking();
    assert_eq!(holdings(), before, "with {setting:?}");
    // A child that another thread is reaping can still be found for a moment. One that is leaked stays.
    while sys!(nr::WAITID, k::P_ALL, 0, 0, k::WEXITED | k::WNOHANG | k::WNOWAIT | k::__WALL).is_ok()
    {
        sys!(nr::SCHED_YIELD).unwrap();
    }
}

//! What an init needs: reaping any child, adopting orphans, and waiting for signals.

use alloc::format;

use bareclone::process::{self, Builder, Reaped};
use bareclone::{Signal, SignalSet};

use super::tools::*;
use crate::harness::need;
use crate::support::{self, Status, signals};

tests! {
    try_reap_tells_running_children_from_none,
    reap_takes_each_child_once_whatever_its_exit_signal,
    handlers_do_not_end_a_reap,
    only_a_subreaper_adopts_orphans,
    each_signal_has_its_own_bit_of_the_mask,
    block_adds_and_set_mask_replaces,
    a_wait_takes_only_signals_of_the_set,
    handlers_do_not_end_a_wait_for_signals,
    reset_to_default_touches_only_the_set,
}

fn set<const N: usize>(signals: [Signal; N]) -> SignalSet {
    signals.into_iter().collect()
}

fn try_reap_tells_running_children_from_none() {
    assert_eq!((process::try_reap(), process::reap()), (Ok(Reaped::NoChildren), Ok(None)));
    let (child, latch) = held(Builder::new());
    assert_eq!(process::try_reap(), Ok(Reaped::NotYet));
    latch.open();
    until_ended(child.pid());
    let Ok(Reaped::Child(pid, status)) = process::try_reap() else { panic!("not reaped") };
    assert_eq!((pid, status.code()), (child.pid(), Some(7)));
    assert_eq!(process::try_reap(), Ok(Reaped::NoChildren));
}

fn reap_takes_each_child_once_whatever_its_exit_signal() {
    need::real_kernel();
    let made =
        [(1, Some(Signal::CHLD)), (2, Some(Signal::WINCH)), (3, None)].map(|(code, signal)| {
            (code, spawn(Builder::new().exit_signal(signal), move || code).pid())
        });
    let mut reaped = made.map(|_| {
        let (pid, status) = process::reap().unwrap().unwrap();
        (status.code().unwrap(), pid)
    });
    reaped.sort();
    assert_eq!((reaped, process::reap()), (made, Ok(None)));
}

fn handlers_do_not_end_a_reap() {
    let pid = support::fork(interrupter());
    let (reaped, status) = process::reap().unwrap().unwrap();
    assert_eq!((reaped, status.code(), was_interrupted()), (pid, Some(7), true));
}

fn only_a_subreaper_adopts_orphans() {
    need::real_kernel();
    let orphan = |code| support::in_child(|| _ = support::fork(|| code));
    let next = || process::reap().unwrap().map(|(_, status)| status.code().unwrap());
    process::set_subreaper(true).unwrap();
    support::in_child(|| {
        process::set_subreaper(true).unwrap();
        orphan(1);
        assert_eq!(next(), Some(1));
        process::set_subreaper(false).unwrap();
        orphan(2);
        assert_eq!(next(), None);
    });
    assert_eq!([next(), next()], [Some(2), None]);
}

fn each_signal_has_its_own_bit_of_the_mask() {
    // An emulator keeps some signals for itself.
    need::real_kernel();
    for signal in (1..).map_while(Signal::from_raw) {
        let only = set([signal]);
        assert!(only.contains(signal) && !SignalSet::all().without(signal).contains(signal));
        assert_eq!(format!("{only:?}"), format!("{{{signal}}}"));
        if !matches!(signal, Signal::KILL | Signal::STOP) {
            only.set_mask().unwrap();
            assert_eq!(signals::mask(), signals::bit(signal));
            support::kill(process::id(), signal);
            assert_eq!(only.wait(), Ok(signal));
        }
    }
}

fn block_adds_and_set_mask_replaces() {
    let [hup, usr1, usr2] = [Signal::HUP, Signal::USR1, Signal::USR2];
    assert_eq!(set([hup]).block(), Ok(SignalSet::empty()));
    assert_eq!(set([usr1]).block(), Ok(set([hup])));
    assert_eq!(signals::mask(), signals::bit(hup) | signals::bit(usr1));
    assert_eq!(set([usr2]).set_mask(), Ok(set([hup, usr1])));
    assert_eq!(signals::mask(), signals::bit(usr2));
}

fn a_wait_takes_only_signals_of_the_set() {
    let wanted = set([Signal::TERM, Signal::CHLD]);
    wanted.with(Signal::HUP).block().unwrap();
    support::kill(process::id(), Signal::HUP);
    support::kill(process::id(), Signal::TERM);
    assert_eq!(wanted.wait(), Ok(Signal::TERM));
    let pid = support::fork(|| 7);
    assert_eq!((wanted.wait(), support::wait(pid)), (Ok(Signal::CHLD), Status::Exited(7)));
    assert_eq!(set([Signal::HUP]).wait(), Ok(Signal::HUP));
}

fn handlers_do_not_end_a_wait_for_signals() {
    let wanted = set([Signal::CHLD]);
    wanted.block().unwrap();
    let pid = support::fork(interrupter());
    assert_eq!((wanted.wait(), support::wait(pid)), (Ok(Signal::CHLD), Status::Exited(7)));
    assert!(was_interrupted());
}

fn reset_to_default_touches_only_the_set() {
    let all = [Signal::CHLD, Signal::PIPE, Signal::HUP];
    all.iter().for_each(|&signal| signals::set_action(signal, signals::IGNORE));
    set([Signal::CHLD, Signal::PIPE, Signal::KILL]).reset_to_default().unwrap();
    assert_eq!(all.map(signals::action), [signals::DEFAULT, signals::DEFAULT, signals::IGNORE]);
}

//! The program's mask and actions, and the parent-death signal.

use alloc::string::ToString;
use alloc::vec::Vec;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::{
    CloneFlags, Command, Errno, FdMap, IdMap, Pid, Signal, SignalSet, Step, nr, process,
};

use super::kit::*;
use super::supervisor::{self, Reply};
use crate::harness::need;
use crate::support::signals::{self, bit};
use crate::support::{self, Latch, Status, fs, seccomp};

tests! {
    by_default_nothing_is_blocked_and_sigpipe_is_not_ignored,
    the_mask_and_the_defaults_are_as_given,
    sigpipe_stays_ignored_when_it_is_kept,
    the_death_signal_is_armed_under_a_limit_of_no_descriptors,
    the_death_signal_does_not_bring_the_table_along,
    a_handler_of_the_callers_never_runs_in_the_child,
    the_death_signal_fires_when_the_spawning_thread_ends,
    the_death_signal_outlasts_a_change_of_ids,
    the_program_is_not_run_if_the_caller_dies_first,
    the_program_is_not_run_if_the_caller_of_a_new_pid_namespace_dies_first,
}

const LAST: Signal = Signal::from_raw(linux_raw_sys::general::_NSIG as i32 - 1).unwrap();

/// The program's blocked and ignored signals.
fn masks(command: &mut Command<'_>) -> Vec<u128> {
    let seen = answers(command.args(asking(&["status:SigBlk", "status:SigIgn"])));
    seen.iter().map(|mask| u128::from_str_radix(mask, 16).unwrap()).collect()
}

fn ignore_and_block() {
    for signal in [Signal::PIPE, Signal::HUP, LAST] {
        signals::set_action(signal, signals::IGNORE);
    }
    SignalSet::empty().with(Signal::TERM).set_mask().unwrap();
}

fn by_default_nothing_is_blocked_and_sigpipe_is_not_ignored() {
    with_and_without_clone3(|| {
        ignore_and_block();
        assert_eq!(masks(&mut probe(&[])), [0, bit(Signal::HUP) | bit(LAST)]);
        assert_eq!(signals::mask(), bit(Signal::TERM));
        assert_eq!(signals::action(Signal::PIPE), signals::IGNORE);
    });
}

fn the_mask_and_the_defaults_are_as_given() {
    with_and_without_clone3(|| {
        ignore_and_block();
        let (mut command, last) = (probe(&[]), SignalSet::empty().with(LAST));
        command.signal_mask(last.with(Signal::USR1)).default_signals(last);
        assert_eq!(masks(&mut command), [bit(Signal::USR1) | bit(LAST), bit(Signal::HUP)]);
        assert_eq!(masks(command.default_signals(SignalSet::all()))[1], 0);
    });
}

fn a_handler_of_the_callers_never_runs_in_the_child() {
    need::clone3();
    static RAN: AtomicPtr<Latch> = AtomicPtr::new(core::ptr::null_mut());
    extern "C" fn handler(_: i32) {
        unsafe { *RAN.load(SeqCst) }.open();
    }
    let mut ran = Latch::new();
    RAN.store(&raw mut ran, SeqCst);
    signals::handle(Signal::USR1, handler);
    for has_clone3 in [true, false] {
        // The signal comes while the child is in its first system call.
        let subject = || {
            if !has_clone3 {
                seccomp::fail(linux_raw_sys::general::__NR_clone3, Errno::NOSYS);
            }
            supervisor::enter();
            let error = probe(&[]).spawn().unwrap_err();
            // A child that is born with the caller's handlers takes no signal until it has reset them.
            let step = if has_clone3 { Step::Clone } else { Step::Signals };
            assert_eq!((error.step(), error.errno()), (step, Errno::CANCELED));
            assert_eq!(signals::action(Signal::USR1), handler as *const () as usize);
        };
        supervisor::run(subject, |call| {
            if (call.process, call.index) == (1, 0) {
                support::kill(call.pid, Signal::USR1);
            }
            Reply::Allow
        });
        assert!(!ran.is_open());
    }
}

fn the_death_signal_fires_when_the_spawning_thread_ends() {
    let (uid, _) = be_ordinary();
    let ranges = &*alloc::vec![IdMap::new(0, uid as u32, 1)].leak();
    let (reader, _writer) = bareclone::pipe().unwrap();
    let mut plain = probe_by_fd(&["wait"]);
    plain.parent_death_signal(Signal::KILL).fds(alloc::vec![FdMap::new(keep(reader), 0)].leak());
    let init = plain.clone().namespaces(CloneFlags::NEWUSER | CloneFlags::NEWPID).clone();
    let staged = init.clone().uid_map(ranges).clone();
    for command in [plain, init, staged] {
        let pid = in_thread(move || command.spawn().unwrap().pid());
        assert_eq!(support::wait(pid), Status::Killed(Signal::KILL));
    }
}

fn the_death_signal_outlasts_a_change_of_ids() {
    need::root();
    let mut command = probe_by_fd(&["death-signal"]);
    assert_eq!(answer(&command), "0");
    command.parent_death_signal(Signal::USR2).uid(USER).gid(USER);
    assert_eq!(answer(&command), Signal::USR2.as_raw().to_string());
}

fn the_program_is_not_run_if_the_caller_dies_first() {
    need::real_kernel();
    kill_the_caller_before_the_signal_is_armed(CloneFlags::empty());
}

fn the_program_is_not_run_if_the_caller_of_a_new_pid_namespace_dies_first() {
    need::user_namespace();
    kill_the_caller_before_the_signal_is_armed(CloneFlags::NEWUSER | CloneFlags::NEWPID);
}

fn kill_the_caller_before_the_signal_is_armed(kinds: CloneFlags) {
    process::set_subreaper(true).unwrap();
    let mut command = probe(&[]);
    command.namespaces(kinds).parent_death_signal(Signal::KILL);
    let subject = || {
        supervisor::enter();
        drop(command.spawn());
    };
    let (mut caller, mut child) = (None, None::<Pid>);
    let (status, calls) = supervisor::watch(subject, |call| {
        let caller = *caller.get_or_insert(call.pid);
        if call.number == nr::PRCTL {
            supervisor::kill_and_wait(caller);
            child = Some(call.pid);
        }
        Reply::Allow
    });
    assert_eq!(status, Status::Killed(Signal::KILL));
    assert!(calls.iter().all(|call| call.number != nr::EXECVE));
    assert!(!fs::exists(&alloc::format!("/proc/{}", child.unwrap())));
}

fn sigpipe_stays_ignored_when_it_is_kept() {
    with_and_without_clone3(|| {
        ignore_and_block();
        let (mut command, pipe) = (probe(&[]), SignalSet::empty().with(Signal::PIPE));
        assert_ne!(masks(command.keep_sigpipe(true))[1] & bit(Signal::PIPE), 0);
        assert_eq!(masks(command.default_signals(pipe))[1] & bit(Signal::PIPE), 0);
    });
}

fn the_death_signal_is_armed_under_a_limit_of_no_descriptors() {
    use bareclone::{Limit, Resource};
    be_ordinary();
    let limit = alloc::format!("limit:{}", linux_raw_sys::general::RLIMIT_NOFILE);
    let mut command = probe_by_fd(&["death-signal", &limit]);
    command.namespaces(CloneFlags::NEWUSER | CloneFlags::NEWPID);
    for (signal, hard) in [(Signal::KILL, 0), (Signal::TERM, 0), (Signal::TERM, 9)] {
        let limits = [Limit::new(Resource::NOFILE, 0, hard)];
        let command = command.clone().parent_death_signal(signal).limits(&limits).clone();
        for launch in Launch::ALL {
            let expected = [signal.as_raw().to_string(), alloc::format!("[0, {hard}]")];
            assert_eq!(answers_by(launch, &command), expected);
        }
    }
}

fn the_death_signal_does_not_bring_the_table_along() {
    need::clone3();
    be_ordinary();
    let (mut command, new_pid) =
        (probe_by_fd(&["status:FDSize"]), CloneFlags::NEWUSER | CloneFlags::NEWPID);
    while sys!(nr::DUP, 2).unwrap() < 300 {}
    for (signal, kinds) in [(Signal::TERM, CloneFlags::empty()), (Signal::KILL, new_pid)] {
        let size: u32 =
            answer(command.parent_death_signal(signal).namespaces(kinds)).parse().unwrap();
        assert!(size <= 64, "{size} with {kinds:?}");
    }
}

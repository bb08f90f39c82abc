//! Taking signals, and sending them to groups, to any process and to oneself.

use core::time::Duration;

use bareclone::process::{self, Builder};
use bareclone::{CloneFlags, Errno, Pid, Signal, SignalFd, SignalSet, nr, thread};
use linux_raw_sys::{general as k, prctl};

use super::tools::*;
use crate::harness::need;
use crate::support::{self, Latch, Status, fs, signals};

tests! {
    a_signalfd_gives_the_signal_and_its_sender,
    a_signal_from_the_kernel_has_no_sender,
    a_signalfd_read_waits_through_handlers_and_with_no_descriptors_allowed,
    a_signalfd_that_fails_leaves_the_mask,
    a_timed_wait_takes_a_signal_or_runs_out,
    a_group_is_signalled_whole_and_alone,
    a_reaped_leaders_group_is_reached_only_by_pidfd,
    kill_group_spares_a_later_group_with_the_number,
    group_1_never_means_every_process,
    raise_signals_the_calling_thread,
    die_by_overrides_masks_and_actions,
    an_init_that_cannot_die_by_a_signal_exits,
    the_parent_death_signal_is_set_and_cleared,
    signals_are_found_by_name,
}

const USR2: SignalSet = SignalSet::empty().with(Signal::USR2);

fn a_signalfd_gives_the_signal_and_its_sender() {
    let fd = SignalFd::new(USR2).unwrap();
    assert_eq!(signals::mask(), signals::bit(Signal::USR2));
    assert_eq!(sys!(nr::FCNTL, fd.as_fd().as_raw_fd(), k::F_GETFD), Ok(k::FD_CLOEXEC as usize));
    assert_eq!((fd.try_read(), fs::polls_readable(fd.as_fd(), 0)), (Ok(None), false));
    let (own, uid) = (process::id(), sys!(nr::GETUID).unwrap() as u32);
    let sender = support::fork(|| process::kill(own, Signal::USR2).is_err().into());
    assert!(fs::polls_readable(fd.as_fd(), 60));
    let info = fd.try_read().unwrap().unwrap();
    assert_eq!((info.signal(), info.sender()), (Signal::USR2, Some(sender)));
    assert_eq!((info.sender_uid(), fd.try_read()), (Some(uid), Ok(None)));
    assert_eq!(support::wait(sender), Status::Exited(0));
    assert_eq!(process::kill(sender, Signal::CONT), Err(Errno::SRCH));
}

fn a_signal_from_the_kernel_has_no_sender() {
    let fd = SignalFd::new(SignalSet::empty().with(Signal::IO)).unwrap();
    let (reader, writer) = bareclone::pipe().unwrap();
    need::real_kernel();
    sys!(nr::FCNTL, reader.as_raw_fd(), k::F_SETOWN, process::id().as_raw()).unwrap();
    sys!(nr::FCNTL, reader.as_raw_fd(), k::F_SETFL, k::FASYNC).unwrap();
    writer.as_fd().write_all(b"x").unwrap();
    let info = fd.read().unwrap();
    assert_eq!((info.signal(), info.sender(), info.sender_uid()), (Signal::IO, None, None));
}

/// A child that interrupts the caller's sleep three times, and then sends it `SIGUSR2`.
fn interrupt_and_signal() -> Pid {
    let (interrupt, own) = (interrupter(), process::id());
    support::fork(|| {
        interrupt();
        support::kill(own, Signal::USR2);
        0
    })
}

fn a_signalfd_read_waits_through_handlers_and_with_no_descriptors_allowed() {
    let fd = SignalFd::new(USR2).unwrap();
    for limit in [64, 0] {
        let sender = interrupt_and_signal();
        support::set_limit(k::RLIMIT_NOFILE, limit, 64);
        assert_eq!(fd.read().unwrap().signal(), Signal::USR2);
        assert!(was_interrupted());
        support::wait(sender);
    }
}

fn a_signalfd_that_fails_leaves_the_mask() {
    support::set_limit(k::RLIMIT_NOFILE, 0, 0);
    assert_eq!((SignalFd::new(USR2).unwrap_err(), signals::mask()), (Errno::MFILE, 0));
}

fn a_timed_wait_takes_a_signal_or_runs_out() {
    USR2.block().unwrap();
    let (brief, started) = (Duration::from_millis(5), support::now());
    assert_eq!([USR2.wait_timeout(Duration::ZERO), USR2.wait_timeout(brief)], [Ok(None); 2]);
    assert!(support::now() - started >= brief);
    support::kill(process::id(), Signal::USR2);
    assert_eq!(USR2.wait_timeout(Duration::ZERO), Ok(Some(Signal::USR2)));
    let sender = interrupt_and_signal();
    assert_eq!(USR2.wait_timeout(Duration::MAX), Ok(Some(Signal::USR2)));
    assert!(was_interrupted());
    support::wait(sender);
}

/// Puts `leader` in a group of its own, and returns a second member, which exits once the latch is open.
fn make_group(leader: Pid) -> (Pid, Latch) {
    let (member, latch) = held(Builder::new());
    for pid in [leader, member.pid()] {
        sys!(nr::SETPGID, pid.as_raw(), leader.as_raw()).unwrap();
    }
    (member.pid(), latch)
}

fn a_group_is_signalled_whole_and_alone() {
    let (outsider, latch) = held(Builder::new());
    for (flags, by_handle) in
        [(CloneFlags::empty(), true), (CloneFlags::PIDFD, true), (CloneFlags::empty(), false)]
    {
        let (leader, _latch) = held(with(flags));
        assert_eq!(leader.kill_group(Signal::KILL).map_err(Errno::from), Err(Errno::SRCH));
        let (member, _latch) = make_group(leader.pid());
        assert_eq!(process::group_of(member), Ok(Some(leader.pid())));
        let session = Pid::from_raw(sys!(nr::GETSID, 0).unwrap() as i32);
        assert_eq!(process::session_of(member), Ok(session));
        match by_handle {
            true => leader.kill_group(Signal::TERM).unwrap(),
            false => process::kill_group(leader.pid(), Signal::TERM).unwrap(),
        }
        assert_eq!([leader.pid(), member].map(support::wait), [Status::Killed(Signal::TERM); 2]);
    }
    latch.open();
    assert_eq!(support::wait(outsider.pid()), Status::Exited(7));
}

fn a_reaped_leaders_group_is_reached_only_by_pidfd() {
    need::real_kernel();
    for flags in [CloneFlags::empty(), CloneFlags::PIDFD] {
        let (mut leader, latch) = held(with(flags));
        let (member, member_latch) = make_group(leader.pid());
        latch.open();
        leader.wait().unwrap();
        let result = leader.kill_group(Signal::KILL).map_err(Errno::from);
        member_latch.open();
        let expected = match flags == CloneFlags::PIDFD && support::kernel_version() >= (6, 9) {
            true => (Ok(()), Status::Killed(Signal::KILL)),
            false => (Err(Errno::SRCH), Status::Exited(7)),
        };
        assert_eq!((result, support::wait(member)), expected);
    }
}

fn kill_group_spares_a_later_group_with_the_number() {
    need::linux(5, 5);
    as_init(|| {
        for flags in [CloneFlags::empty(), CloneFlags::PIDFD] {
            let mut old = spawn(with(flags), || 0);
            old.wait().unwrap();
            let (heir, latch) = held(Builder::new().set_tid(&[old.pid().as_raw()]));
            sys!(nr::SETPGID, heir.pid().as_raw(), 0).unwrap();
            assert_eq!(old.kill_group(Signal::KILL).map_err(Errno::from), Err(Errno::SRCH));
            latch.open();
            assert_eq!(support::wait(heir.pid()), Status::Exited(7));
        }
    });
}

fn group_1_never_means_every_process() {
    as_init(|| {
        let (outsider, latch) = held(Builder::new());
        assert_eq!(process::group_of(process::id()), Ok(None));
        assert_eq!(process::kill_group(process::id(), Signal::KILL), Err(Errno::INVAL));
        sys!(nr::SETPGID, 0, 0).unwrap();
        for group in [Some(process::id()), None] {
            let (member, _latch) = held(Builder::new());
            process::kill_group(group, Signal::TERM).unwrap();
            assert_eq!(support::wait(member.pid()), Status::Killed(Signal::TERM));
        }
        latch.open();
        assert_eq!(support::wait(outsider.pid()), Status::Exited(7));
    });
}

fn raise_signals_the_calling_thread() {
    need::real_kernel();
    USR2.block().unwrap();
    let pending = start(thread::Builder::new(), || {
        process::raise(Signal::USR2).unwrap();
        u128::from_str_radix(&support::status_field("thread-self", "SigPnd"), 16)
    });
    assert_eq!(pending.join(), Ok(signals::bit(Signal::USR2)));
}

fn die_by_overrides_masks_and_actions() {
    extern "C" fn nothing(_: i32) {}
    signals::handle(Signal::INT, nothing);
    signals::set_action(Signal::TERM, signals::IGNORE);
    SignalSet::all().block().unwrap();
    for signal in [Signal::INT, Signal::TERM, Signal::KILL] {
        assert_eq!(fate_of(|| process::die_by(signal)), Status::Killed(signal));
    }
    for signal in [Signal::STOP, Signal::TSTP, Signal::WINCH] {
        assert_eq!(fate_of(|| process::die_by(signal)), Status::Exited(128 + signal.as_raw()));
    }
}

fn an_init_that_cannot_die_by_a_signal_exits() {
    need::user_namespace();
    let last = Signal::from_raw(k::_NSIG as i32).unwrap();
    for (signal, code) in [(Signal::INT, 130), (last, if k::_NSIG == 64 { 192 } else { 255 })] {
        let init = with(CloneFlags::NEWUSER | CloneFlags::NEWPID);
        assert_eq!(run(init, move || process::die_by(signal)), Some(code));
    }
}

fn the_parent_death_signal_is_set_and_cleared() {
    need::real_kernel();
    for signal in [Some(Signal::USR2), None] {
        let mut number = -1;
        process::set_parent_death_signal(signal).unwrap();
        sys!(nr::PRCTL, prctl::PR_GET_PDEATHSIG, &raw mut number).unwrap();
        assert_eq!(Signal::from_raw(number), signal);
    }
}

fn signals_are_found_by_name() {
    assert_eq!(["SIGTERM", "TERM"].map(Signal::from_name), [Some(Signal::TERM); 2]);
    assert_eq!(Signal::from_name("USR1").map(Signal::as_raw), Some(k::SIGUSR1 as i32));
    assert_eq!(["", "SIG", "term", "15", "SIGSIGTERM"].map(Signal::from_name), [None; 5]);
}

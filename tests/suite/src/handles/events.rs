//! Stops, continues, resource use and wait statuses.

use alloc::string::ToString;
use core::time::Duration;

use bareclone::process::{self, Builder, Event};
use bareclone::{Child, CloneFlags, Errno, ExitStatus, Signal, nr};
use linux_raw_sys::general as k;

use super::tools::*;
use crate::harness::need;
use crate::support::{self, Status};

tests! {
    a_stop_a_continue_and_the_end_are_each_reported_once,
    usage_is_the_childs_own,
    a_status_is_the_kernels_wait_status,
    only_real_wait_statuses_are_decoded,
    the_highest_signals_are_no_success,
    a_handle_can_be_told_what_reap_took,
    a_handle_that_was_told_spares_a_recycled_pid,
}

type Next = fn(&mut Child) -> Option<Event>;

/// Each way to wait for an event, with its twin that does not wait.
const WAYS: [(Next, Next); 2] = [
    (|child| child.wait_event().ok(), |child| child.try_wait_event().unwrap()),
    (|_| process::wait_event().unwrap(), |_| process::try_wait_event().unwrap()),
];

fn a_stop_a_continue_and_the_end_are_each_reported_once() {
    for flags in [CloneFlags::empty(), CloneFlags::PIDFD] {
        for (wait, try_wait) in WAYS {
            let (mut child, latch) = held(with(flags));
            for (signal, text) in
                [(Signal::STOP, "stopped by SIGSTOP"), (Signal::CONT, "continued")]
            {
                assert_eq!(try_wait(&mut child), None);
                support::kill(child.pid(), signal);
                let event = wait(&mut child).unwrap();
                let status = event.status();
                assert_eq!((event.pid(), &*status.to_string()), (child.pid(), text));
                assert_eq!(
                    (status.has_ended(), status.continued()),
                    (false, signal == Signal::CONT)
                );
                assert!(!child.mark_reaped(event.pid(), status));
            }
            latch.open();
            until_ended(child.pid());
            let end = try_wait(&mut child).unwrap().status();
            support::assert_no_children();
            assert_eq!((end.code(), end.has_ended(), wait(&mut child)), (Some(7), true, None));
            child.mark_reaped(child.pid(), end);
            assert_eq!(child.wait(), Ok(end));
        }
    }
}

fn usage_is_the_childs_own() {
    const SIZE: usize = 4 << 20;
    const BUSY: Duration = Duration::from_millis(5);
    for (wait, _) in WAYS {
        let mut child = spawn(Builder::new(), || {
            let memory = support::map(SIZE, k::MAP_SHARED);
            (0..SIZE).step_by(4096).for_each(|at| unsafe { memory.add(at).write_volatile(1) });
            let mut used = [0i64; 2];
            while Duration::new(used[0] as u64, used[1] as u32) < 2 * BUSY {
                sys!(nr::CLOCK_GETTIME, k::CLOCK_PROCESS_CPUTIME_ID, &raw mut used).unwrap();
            }
            0
        });
        let usage = wait(&mut child).unwrap().usage();
        let time = usage.user_time + usage.system_time;
        assert!(time >= BUSY && usage.minor_faults > 0, "{usage:?}");
        // The kernel's count of pages lags by up to some dozens for each CPU.
        assert!((SIZE as u64 / 4..1 << 30).contains(&usage.max_resident_bytes), "{usage:?}");
    }
}

fn a_status_is_the_kernels_wait_status() {
    let (child, latch) = held(Builder::new());
    let next = |pid: bareclone::Pid| {
        let mut raw = 0;
        sys!(nr::WAIT4, pid.as_raw(), &raw mut raw, k::WUNTRACED | k::WCONTINUED).unwrap();
        let status = ExitStatus::from_wait_status(raw).unwrap();
        assert_eq!(status.to_wait_status(), raw);
        status
    };
    support::kill(child.pid(), Signal::STOP);
    assert_eq!(next(child.pid()).stopped_signal(), Some(Signal::STOP));
    support::kill(child.pid(), Signal::CONT);
    assert!(next(child.pid()).continued());
    support::kill(child.pid(), Signal::USR1);
    assert_eq!(next(child.pid()).signal(), Some(Signal::USR1));
    latch.open();
    assert_eq!(next(support::fork(|| 255)).code(), Some(255));
}

fn only_real_wait_statuses_are_decoded() {
    let decode = ExitStatus::from_wait_status;
    assert_eq!(decode(0x8b).unwrap().to_string(), "killed by SIGSEGV (core dumped)");
    // A tracee's stops at a system call and at an exec.
    for raw in [0x857f, 0x4057f] {
        assert_eq!(decode(raw).unwrap().stopped_signal(), Some(Signal::TRAP));
    }
    for raw in [-1, i32::MIN, 0x1_0000, 0x109, 0xfe7f, 0x1_007f, 0x100_057f, 0x1_ffff] {
        assert_eq!(decode(raw), None, "{raw:#x}");
    }
    assert_eq!(decode(0x80).map(|status| status.signal()), Signal::from_raw(128).map(Some));
}

/// On mips these are 127, which looks like a stop, and 128, which looks like the exit code 0.
fn the_highest_signals_are_no_success() {
    need::real_kernel();
    let waits: [fn(&mut Child) -> ExitStatus; 4] = [
        |child| child.wait().unwrap(),
        |child| child.wait_event().unwrap().status(),
        |_| process::reap().unwrap().unwrap().1,
        |_| process::wait_event().unwrap().unwrap().status(),
    ];
    for signal in [k::_NSIG - 1, k::_NSIG].map(|number| Signal::from_raw(number as i32).unwrap()) {
        for flags in [CloneFlags::empty(), CloneFlags::PIDFD] {
            for wait in waits {
                let (mut child, _latch) = held(with(flags));
                support::kill(child.pid(), signal);
                let status = wait(&mut child);
                assert_eq!((status.signal(), status.core_dumped()), (Some(signal), false));
                assert_eq!(ExitStatus::from_wait_status(status.to_wait_status()), Some(status));
            }
        }
    }
}

fn a_handle_can_be_told_what_reap_took() {
    for has_missed_it in [false, true] {
        let ((mut other, latch), mut child) = (held(Builder::new()), spawn(Builder::new(), || 3));
        let (pid, status) = process::reap().unwrap().unwrap();
        if has_missed_it {
            assert_eq!(child.wait().map_err(Errno::from), Err(Errno::CHILD));
        }
        assert!(!other.mark_reaped(pid, status) && child.mark_reaped(pid, status));
        assert!(!child.mark_reaped(pid, ExitStatus::from_wait_status(0).unwrap()));
        assert_eq!((child.wait().unwrap().code(), child.kill(Signal::KILL)), (Some(3), Ok(())));
        latch.open();
        assert_eq!(other.wait().unwrap().code(), Some(7));
    }
}

fn a_handle_that_was_told_spares_a_recycled_pid() {
    need::linux(5, 5);
    as_init(|| {
        let mut old = spawn(Builder::new(), || 3);
        let (pid, status) = process::reap().unwrap().unwrap();
        old.mark_reaped(pid, status);
        let (_heir, latch) = held(Builder::new().set_tid(&[pid.as_raw()]));
        old.kill(Signal::KILL).unwrap();
        latch.open();
        assert_eq!(support::wait(pid), Status::Exited(7));
    });
}

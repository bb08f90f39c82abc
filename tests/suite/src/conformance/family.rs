//! Whose child it is, which signal tells of its end, and who can wait for it.

use core::cell::Cell;
use core::time::Duration;

use bareclone::{CloneArgs, Errno, Pid, Signal, nr, process};
use linux_raw_sys::general as k;

use super::caller::{block, isolate};
use super::child::{BARE_THREAD, accepted, await_end, exec, flags, run, start, without_and_with};
use crate::harness::need;
use crate::support::{self, Call, Latch, Status, process_args, signals, wait, wait4};

tests! {
    legacy_ignores_detached,
    legacy_ignores_a_threads_exit_signal;
    both:
    thread_joins_the_callers_process,
    parent_makes_a_sibling,
    parent_works_with_newpid_and_newuser,
    sigchld_is_sent_and_a_plain_wait_finds_the_child,
    another_signal_is_sent_and_waiting_needs_wclone,
    no_signal_is_sent_and_waiting_needs_wclone,
    exec_resets_the_exit_signal,
    sighand_with_newpid_leaves_sigchld_ignored,
}

const WATCHED: [Signal; 3] = [Signal::CHLD, Signal::USR1, Signal::USR2];

/// Of the watched signals, exactly `signal` has come.
#[track_caller]
fn assert_signalled(signal: Option<Signal>) {
    let came = WATCHED.map(|watched| signals::take(watched, Duration::ZERO));
    assert_eq!(came, WATCHED.map(|watched| Some(watched) == signal));
}

fn thread_joins_the_callers_process(call: Call) {
    need::real_kernel();
    block(&WATCHED);
    let family = || [nr::GETPID, nr::GETPPID].map(|get| sys!(get).unwrap() as i32);
    for (flags, is_set) in without_and_with(flags!(THREAD)) {
        let (seen, looked) = (Cell::new(None), Latch::new());
        let id = start(call, CloneArgs::new(flags | flags!(VM | SIGHAND)), || {
            seen.set(Some((support::gettid(), family())));
            looked.wait();
        });
        let id = id.unwrap();
        let waiting = wait4(id.as_raw(), k::WNOHANG | k::__WALL);
        assert_eq!(waiting, if is_set { Err(Errno::CHILD) } else { Ok(None) });
        looked.open();
        await_end(id);
        let expected = if is_set { family() } else { [id.as_raw(), family()[0]] };
        assert_eq!(seen.get(), Some((id.as_raw(), expected)));
        assert_eq!(wait4(-1, k::__WALL).is_err(), is_set);
        assert_signalled(None);
    }
}

fn legacy_ignores_a_threads_exit_signal() {
    need::real_kernel();
    block(&WATCHED);
    let args = CloneArgs::new(BARE_THREAD).exit_signal(Signal::USR1);
    await_end(start(Call::Clone, args, || {}).unwrap());
    assert_signalled(None);
}

/// The sibling has its maker's exit signal, whichever the legacy call was given.
fn parent_makes_a_sibling(call: Call) {
    need::real_kernel();
    block(&WATCHED);
    let (grandparent, made) = (process::id(), support::shared(Cell::new(None)));
    let asked = (call == Call::Clone).then_some(Signal::USR2);
    for (flags, is_set) in without_and_with(flags!(PARENT)) {
        let maker_reaped = Latch::new();
        run(call, CloneArgs::new(flags!()).exit_signal(Signal::USR1), || {
            let parent = if is_set { grandparent } else { process::id() };
            let child = start(call, CloneArgs::new(flags).exit_signal(asked), || {
                assert_eq!(sys!(nr::GETPPID), Ok(parent.as_raw() as usize));
                if is_set {
                    maker_reaped.wait();
                }
            });
            made.set(child.ok());
            let own = if is_set { Err(Errno::CHILD) } else { Ok(Some(Status::Exited(0))) };
            assert_eq!(wait4(-1, k::__WALL).map(|found| found.map(|(_, status)| status)), own);
        });
        assert_signalled(Some(Signal::USR1));
        if is_set {
            maker_reaped.open();
            assert_eq!(wait(made.get().unwrap()), Status::Exited(0));
            assert_signalled(Some(Signal::USR1));
        }
    }
}

fn parent_works_with_newpid_and_newuser(call: Call) {
    isolate(flags!());
    let made = support::shared(Cell::new(None));
    for flag in [flags!(NEWPID), flags!(NEWUSER)] {
        let args = CloneArgs::new(flag | flags!(PARENT));
        support::in_child(|| made.set(Some(start(call, args, || {}))));
        assert_eq!(made.take().unwrap().map(wait), Ok(Status::Exited(0)));
    }
}

/// Checks which signal the end of a child sends, and which kinds of wait find it.
fn check_end(call: Call, asked: Option<Signal>, body: fn(), sent: Option<Signal>) {
    block(&WATCHED);
    let pid = start(call, CloneArgs::new(flags!()).exit_signal(asked), body).unwrap();
    let is_found = |pid: Pid, how: u32| {
        let mut info = [0u64; 16];
        sys!(nr::WAITID, k::P_PID, pid.as_raw(), &raw mut info, k::WEXITED | k::WNOWAIT | how, 0)
            .inspect_err(|&errno| assert_eq!(errno, Errno::CHILD))
            .is_ok()
    };
    let is_ordinary = sent == Some(Signal::CHLD);
    let found = [k::__WALL, 0, k::__WCLONE].map(|how| is_found(pid, how));
    assert_eq!(found, [true, is_ordinary, !is_ordinary]);
    assert_signalled(sent);
    assert_eq!(wait(pid), Status::Exited(0));
}

fn sigchld_is_sent_and_a_plain_wait_finds_the_child(call: Call) {
    need::real_kernel();
    check_end(call, Some(Signal::CHLD), || {}, Some(Signal::CHLD));
}

fn another_signal_is_sent_and_waiting_needs_wclone(call: Call) {
    need::real_kernel();
    check_end(call, Some(Signal::USR1), || {}, Some(Signal::USR1));
}

fn no_signal_is_sent_and_waiting_needs_wclone(call: Call) {
    need::real_kernel();
    check_end(call, None, || {}, None);
}

fn exec_resets_the_exit_signal(call: Call) {
    need::real_kernel();
    for asked in [None, Some(Signal::USR1)] {
        check_end(call, asked, exec, Some(Signal::CHLD));
    }
}

fn legacy_ignores_detached() {
    need::real_kernel();
    block(&WATCHED);
    for (flags, _) in without_and_with(flags!(DETACHED)) {
        accepted(Call::Clone, process_args(flags));
        assert_signalled(Some(Signal::CHLD));
    }
}

/// A dying init ignores `SIGCHLD`, in the table that it shares.
fn sighand_with_newpid_leaves_sigchld_ignored(call: Call) {
    isolate(flags!());
    for (flags, is_set) in without_and_with(flags!(NEWPID)) {
        accepted(call, CloneArgs::new(flags | flags!(VM | SIGHAND)));
        assert_eq!(signals::action(Signal::CHLD) == signals::IGNORE, is_set);
    }
}

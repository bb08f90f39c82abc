//! `status`, `terminate`, `kill_on_drop`, and a status that something else has taken.

use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use bareclone::{
    Child, Command, Errno, FdMap, Filter, OwnedFd, Signal, SignalSet, Step, nr, pipe, process,
};
use linux_raw_sys::general as k;

use super::kit::*;
use crate::handles::tools::{as_init, start};
use crate::harness::{need, own_path};
use crate::support::{self, Status, fs, seccomp, signals};

tests! {
    status_gives_the_end_or_the_error_of_spawn,
    status_continues_a_child_that_is_stopped_before_its_exec,
    status_needs_no_spare_descriptor,
    a_status_outlasts_an_ignored_sigchld,
    a_status_outlasts_a_reaper,
    terminate_asks_first_and_wakes_a_stopped_child,
    terminate_kills_a_child_that_stays,
    terminate_leaves_nothing_of_a_group,
    terminate_spares_a_group_that_the_child_does_not_lead,
    a_drop_kills_and_reaps_if_it_is_asked_to,
    a_starting_child_can_be_killed,
    a_starting_child_can_be_marked_reaped,
    a_starting_child_that_is_there_is_not_marked_reaped,
    a_drop_spares_a_later_child_with_the_same_pid,
    a_dropped_start_takes_its_group_along_if_it_is_asked_to,
    status_refuses_a_program_that_would_wait_for_its_handle,
}

const LONG: Duration = Duration::from_secs(3600);

fn exiting(code: &'static str) -> Command<'static> {
    need::real_kernel();
    Command::new(own_path()).args(alloc::vec!["--role", "exit", code].leak()).clone()
}

fn status_gives_the_end_or_the_error_of_spawn() {
    with_and_without_clone3(|| {
        let before = fs::open_fds();
        assert_eq!(exiting("7").status().unwrap().code(), Some(7));
        assert_eq!(exiting("127").setsid(true).status().unwrap().code(), Some(127));
        for command in [&Command::new("/no/such"), exiting("0").current_dir("/no/such")] {
            assert_eq!(command.status().unwrap_err(), refusal(command));
        }
        support::assert_no_children();
        assert_eq!(fs::open_fds(), before);
    });
}

fn status_continues_a_child_that_is_stopped_before_its_exec() {
    let run = || {
        assert_eq!(unsafe { exiting("3").pre_exec(&stop_self).status() }.unwrap().code(), Some(3))
    };
    run();
    // Beside another thread, the caller sleeps in another way.
    let latch = support::Latch::new();
    start(Default::default(), move || latch.wait()).detach();
    run();
}

fn status_needs_no_spare_descriptor() {
    let command = exiting("3");
    support::set_limit(k::RLIMIT_NOFILE, 3, 64);
    assert_eq!(command.status().unwrap().code(), Some(3));
}

fn a_status_outlasts_an_ignored_sigchld() {
    need::linux(6, 15);
    signals::set_action(Signal::CHLD, signals::IGNORE);
    for _ in 0..20 {
        assert_eq!(exiting("7").status().unwrap().code(), Some(7));
        for launch in Launch::ALL {
            assert_eq!(launch.of(&exiting("8")).unwrap().wait().unwrap().code(), Some(8));
        }
    }
}

fn a_status_outlasts_a_reaper() {
    need::linux(6, 15);
    let mut child = exiting("9").pidfd(true).spawn().unwrap();
    assert_eq!(support::wait(child.pid()), Status::Exited(9));
    assert_eq!(
        [child.try_wait().unwrap().unwrap().code(), child.wait().unwrap().code()],
        [Some(9); 2]
    );

    extern "C" fn reap(_: i32) {
        let _ = process::try_reap();
    }
    support::in_child(|| {
        signals::handle(Signal::CHLD, reap);
        (0..20).for_each(|_| assert_eq!(exiting("7").status().unwrap().code(), Some(7)));
    });
    start(Default::default(), || {
        loop {
            _ = process::reap()
        }
    })
    .detach();
    (0..20).for_each(|_| assert_eq!(exiting("7").status().unwrap().code(), Some(7)));
}

/// A program that runs until the descriptor is dropped, once it has said that it does.
fn running(options: impl FnOnce(&mut Command<'_>)) -> (Child, OwnedFd) {
    let ((input, end_of_input), (answers, output)) = (pipe().unwrap(), pipe().unwrap());
    let (mut command, maps) =
        (probe(&["pid", "wait"]), [FdMap::new(&input, 0), FdMap::new(&output, 1)]);
    options(command.fds(&maps));
    let child = command.spawn().unwrap();
    answers.as_fd().read(&mut [0; 16]).unwrap();
    (child, end_of_input)
}

fn deaf(command: &mut Command<'_>) {
    command.signal_mask(SignalSet::empty().with(Signal::TERM));
}

/// As the host is, and with no pidfds.
fn with_and_without_pidfds(body: impl Fn()) {
    support::in_child(&body);
    bareclone::set_legacy_only(true);
    body();
}

fn terminate_asks_first_and_wakes_a_stopped_child() {
    need::real_kernel();
    with_and_without_pidfds(|| {
        let (mut child, _input) = running(|_| {});
        child.kill(Signal::STOP).unwrap();
        assert!(child.wait_event().unwrap().status().stopped_signal().is_some());
        for _ in 0..2 {
            assert_eq!(child.terminate(LONG).unwrap().signal(), Some(Signal::TERM));
        }
    });
}

fn terminate_kills_a_child_that_stays() {
    need::real_kernel();
    with_and_without_pidfds(|| {
        let ((mut child, _input), grace, started) =
            (running(deaf), Duration::from_millis(30), support::now());
        assert_eq!(child.terminate(grace).unwrap().signal(), Some(Signal::KILL));
        assert!(support::now() - started >= grace);
    });
}

/// A leader, and a member of its group that does not heed `SIGTERM`.
fn group(options: impl FnOnce(&mut Command<'_>)) -> [(Child, OwnedFd); 2] {
    let leader = running(|command| options(command.process_group(0)));
    let member = running(|command| deaf(command.process_group(leader.0.pid().as_raw())));
    [leader, member]
}

fn terminate_leaves_nothing_of_a_group() {
    need::real_kernel();
    with_and_without_pidfds(|| {
        let [mut leader, member] = group(|_| {});
        assert_eq!(leader.0.terminate(LONG).unwrap().signal(), Some(Signal::TERM));
        assert_eq!(support::wait(member.0.pid()), Status::Killed(Signal::KILL));
    });
}

fn terminate_spares_a_group_that_the_child_does_not_lead() {
    let [(mut leader, input), mut member] = group(|_| {});
    assert_eq!(member.0.terminate(Duration::ZERO).unwrap().signal(), Some(Signal::KILL));
    drop(input);
    assert!(leader.wait().unwrap().success());
}

fn a_drop_kills_and_reaps_if_it_is_asked_to() {
    need::clone3();
    let [leader, member] = group(|command| _ = command.kill_on_drop(true));
    drop(leader.0);
    assert_eq!(support::wait(member.0.pid()), Status::Killed(Signal::KILL));
    support::assert_no_children();

    let (spared, input) = running(|command| _ = command.kill_on_drop(true).kill_on_drop(false));
    let (given_up, other_input) = running(|command| _ = command.kill_on_drop(true));
    let pids = [spared.pid(), given_up.pid()];
    drop((spared, given_up.into_pidfd().unwrap(), input, other_input));
    assert_eq!(pids.map(support::wait), [Status::Exited(0); 2]);

    // One that it may not kill does not hold the drop up.
    let (child, input) = running(|command| _ = command.kill_on_drop(true));
    [nr::KILL, nr::PIDFD_SEND_SIGNAL].into_iter().for_each(|call| seccomp::fail(call, Errno::PERM));
    let pid = child.pid();
    drop((child, input));
    assert_eq!(support::wait(pid), Status::Exited(0));
}

fn a_starting_child_can_be_killed() {
    on_each_host(|| {
        let starting = succeeding().start_held().unwrap();
        starting.kill(Signal::KILL).unwrap();
        assert_eq!(starting.finish().unwrap_err().errno(), Errno::CANCELED);
        support::assert_no_children();
    });
}

fn a_starting_child_can_be_marked_reaped() {
    let mut starting = exiting("5").start().unwrap();
    let (pid, status) = process::reap().unwrap().unwrap();
    assert!(!starting.mark_reaped(process::id(), status) && starting.mark_reaped(pid, status));
    assert_eq!(starting.finish().unwrap().wait().unwrap().code(), Some(5));

    let mut starting = Command::new("/no/such").start().unwrap();
    let (pid, status) = process::reap().unwrap().unwrap();
    assert!(starting.mark_reaped(pid, status));
    assert_eq!(starting.finish().unwrap_err().step(), Step::Exec);
}

fn a_starting_child_that_is_there_is_not_marked_reaped() {
    let (status, mut starting) =
        (exiting("5").status().unwrap(), exiting("6").start_held().unwrap());
    assert!(!starting.mark_reaped(starting.pid(), status));
    assert_eq!(starting.finish().unwrap().wait().unwrap().code(), Some(6));
}

fn a_drop_spares_a_later_child_with_the_same_pid() {
    as_init(|| {
        let first = exiting("0").kill_on_drop(true).spawn().unwrap();
        support::wait(first.pid());
        let pid = [first.pid().as_raw()];
        let (mut second, input) = running(|command| _ = command.set_tid(Vec::from(pid).leak()));
        drop((first, input));
        assert!(second.wait().unwrap().success());
    });
}

fn a_dropped_start_takes_its_group_along_if_it_is_asked_to() {
    need::clone3();
    let (input, _end_of_input) = pipe().unwrap();
    let maps = [FdMap::new(&input, 0)];
    let starting = probe(&["wait"]).fds(&maps).process_group(0).kill_on_drop(true).start().unwrap();
    assert_eq!(starting.wait_timeout(LONG), Ok(true));
    let member = running(|command| _ = command.process_group(starting.pid().as_raw()));
    drop(starting);
    assert_eq!(support::wait(member.0.pid()), Status::Killed(Signal::KILL));
}

fn status_refuses_a_program_that_would_wait_for_its_handle() {
    let listener = [Filter::new(&[0; 8]).listener()];
    for (command, step) in [
        (&*exiting("0").new_terminal(1, 1), Step::Terminal),
        (exiting("0").filters(&listener), Step::Seccomp),
        (exiting("0").traced(true), Step::Trace),
    ] {
        let expected = format!(
            "{step}: the program would wait for whoever has its handle; use spawn (EINVAL)"
        );
        assert_eq!(format!("{}", command.status().unwrap_err()), expected);
    }
    support::assert_no_children();
}

//! Sessions, process groups and terminals.

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use bareclone::{BorrowedFd, Command, Errno, Starting, Step, nr};
use linux_raw_sys::ioctl;

use super::kit::*;
use crate::harness::need;
use crate::support;

tests! {
    the_program_stays_in_the_callers_group_or_leads_a_new_one,
    the_program_enters_another_group,
    a_new_session_takes_a_terminal,
    a_terminal_is_given_up,
    the_program_gets_the_foreground,
    a_failed_spawn_gives_the_foreground_back,
    a_failed_start_leaves_the_foreground_with_a_later_job,
    two_failed_starts_give_the_foreground_back_in_either_order,
    a_terminal_is_not_taken_from_another_session,
}

/// The program's group, session, terminal and that terminal's foreground, with `own` for its own PID.
fn standing(command: &mut Command<'_>) -> Vec<String> {
    let seen = answers(command.args(asking(&["pid", "stat:5", "stat:6", "stat:7", "stat:8"])));
    seen[1..].iter().map(|field| if *field == seen[0] { "own" } else { field }.into()).collect()
}

/// Runs `body` in the leader of a new session, with its terminal, its PID and the terminal's number.
fn in_session(body: impl FnOnce(BorrowedFd<'static>, &str, &str)) {
    need::real_kernel();
    let terminal = terminal();
    support::in_child(|| {
        sys!(nr::SETSID).unwrap();
        sys!(nr::IOCTL, terminal.as_raw_fd(), ioctl::TIOCSCTTY, 0).unwrap();
        body(terminal, &own("pid", ""), &own("stat", "7"));
    });
}

fn the_program_stays_in_the_callers_group_or_leads_a_new_one() {
    in_session(|_, us, tty| {
        assert_eq!(standing(&mut probe(&[])), [us, us, tty, us]);
        assert_eq!(standing(probe(&[]).process_group(0)), ["own", us, tty, us]);
        assert_eq!(standing(probe(&[]).setsid(true)), ["own", "own", "0", "-1"]);
        assert_eq!(standing(probe(&[]).setsid(true).process_group(0)), ["own", "own", "0", "-1"]);
    });
}

fn the_program_enters_another_group() {
    in_session(|terminal, us, tty| {
        let leader = Resident::new(|command| _ = command.process_group(0));
        let (mut command, group) = (probe(&[]), leader.child.pid());
        let name = &*group.to_string();
        assert_eq!(standing(command.process_group(group.as_raw())), [name, us, tty, us]);
        assert_eq!(standing(command.foreground(terminal)), [name, us, tty, name]);
    });
}

fn a_new_session_takes_a_terminal() {
    let (mut command, terminal) = (probe(&[]), terminal());
    let seen = standing(command.setsid(true).controlling_terminal(terminal));
    assert!(seen[2] != "0" && seen[2] != own("stat", "7") && seen[3] == "own", "{seen:?}");
    assert_eq!(standing(command.foreground(terminal)), seen);
    assert_fails(probe(&[]).controlling_terminal(terminal), Step::Terminal, Errno::PERM);
    assert_fails(command.controlling_terminal(keep(open("/"))), Step::Terminal, Errno::NOTTY);
}

fn a_terminal_is_given_up() {
    in_session(|terminal, us, tty| {
        assert_eq!(standing(probe(&[]).give_up_terminal(terminal)), [us, us, "0", "-1"]);
        assert_eq!(own("stat", "7"), tty);
    });
}

fn the_program_gets_the_foreground() {
    in_session(|terminal, us, tty| {
        // The second time, the caller is in the background.
        for _ in 0..2 {
            assert_eq!(standing(probe(&[]).foreground(terminal)), ["own", us, tty, "own"]);
        }
    });
}

fn start_and_fail(command: &Command<'_>) -> Starting {
    let starting = command.start().unwrap();
    assert_eq!(starting.wait_timeout(core::time::Duration::MAX), Ok(true));
    starting
}

fn a_failed_spawn_gives_the_foreground_back() {
    in_session(|terminal, us, _| {
        assert_fails(Command::new("/none").foreground(terminal), Step::Exec, Errno::NOENT);
        assert_eq!(own("stat", "8"), us);
        let other = Resident::new(|command| _ = command.process_group(0));
        let mut joining = Command::new("/none");
        joining.foreground(terminal).process_group(other.child.pid().as_raw());
        assert_eq!(joining.spawn().unwrap_err().errno(), Errno::NOENT);
        assert_eq!(own("stat", "8"), us);
        drop(start_and_fail(&joining));
        assert_eq!(own("stat", "8"), us);
        // Even after the descriptor that the command borrowed is closed.
        let copy = duplicate(terminal, 3);
        let starting = Command::new("/none").foreground(&copy).start().unwrap();
        drop(copy);
        assert_eq!(starting.finish().unwrap_err().errno(), Errno::NOENT);
        assert_eq!(own("stat", "8"), us);
    });
}

fn a_failed_start_leaves_the_foreground_with_a_later_job() {
    in_session(|terminal, us, _| {
        let mut command = Command::new("/none");
        let failed = start_and_fail(command.foreground(terminal));
        let held = command.start_held().unwrap();
        let failed_in_a_group = start_and_fail(command.process_group(us.parse().unwrap()));
        let held_for_a_group = command.start_held().unwrap();
        let job = Resident::new(|command| _ = command.foreground(terminal));
        for starting in [failed_in_a_group, failed, held, held_for_a_group] {
            drop(starting);
            assert_eq!(own("stat", "8"), job.child.pid().to_string());
        }
    });
}

fn two_failed_starts_give_the_foreground_back_in_either_order() {
    in_session(|terminal, us, _| {
        let start = || start_and_fail(Command::new("/none").foreground(terminal));
        for order in [|first, second| [first, second], |first, second| [second, first]] {
            for starting in order(start(), start()) {
                assert_eq!(starting.finish().unwrap_err().errno(), Errno::NOENT);
            }
            assert_eq!(own("stat", "8"), us);
        }
    });
}

fn a_terminal_is_not_taken_from_another_session() {
    in_session(|terminal, _, tty| {
        let mut command = probe(&[]);
        assert_fails(
            command.setsid(true).controlling_terminal(terminal),
            Step::Terminal,
            Errno::PERM,
        );
        assert_eq!(own("stat", "7"), tty);
    });
}

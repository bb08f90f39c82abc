//! `init` and `sandbox` as a shell's jobs, on a terminal. The test plays the shell and its user.

use alloc::vec::Vec;
use core::iter::successors;

use bareclone::{Command, FdMap, OwnedFd, Pid, Signal, SignalSet, nr, process};
use linux_raw_sys::{general as k, ioctl};

use super::{become_ordinary, child_of, expect, foreground, program, until_state};
use crate::command::supervisor::{self, Focus, Reply};
use crate::support::{self, Status, fs};

tests! {
    ctrl_z_suspends_the_job_and_fg_resumes_it,
    a_pid_1_that_is_asleep_gets_to_take_its_ctrl_z,
    a_sigcont_does_not_undo_a_later_stop,
    ctrl_z_and_ctrl_c_reach_the_script_that_runs_the_job,
    ctrl_z_does_not_lock_a_terminal_that_has_no_shell,
    ctrl_c_kills_the_job_by_sigint,
    ctrl_c_counts_if_the_job_sees_the_programs_end_first,
    ctrl_c_reaches_the_program_once,
    a_pager_keeps_the_terminal,
    a_program_in_a_pipeline_can_read_the_terminal,
    a_background_job_stops_to_read_and_fg_lets_it,
    a_job_that_ends_in_the_background_leaves_the_terminal,
}

const CTRL_C: &str = "\x03";
const CTRL_D: &str = "\x04";
const CTRL_Z: &str = "\x1a";

const WRAPPERS: [&str; 5] =
    ["init", "init -g", "sandbox -r", "sandbox -rp init", "sandbox -rp init -g"];
/// Its program is a PID 1, which ignores Ctrl-C.
const BARE_PID_1: &str = "sandbox -rp";

struct Shell {
    master: OwnedFd,
    terminal: OwnedFd,
    words: Vec<&'static str>,
}

/// For each wrapper, runs `body` in the leader of a new session. The job is to run the suite in `role`.
fn with_each(
    wrappers: impl IntoIterator<Item = &'static str>,
    role: &'static str,
    body: impl Fn(&Shell),
) {
    let [init, sandbox, suite] = ["init", "sandbox", "suite"].map(program);
    become_ordinary();
    for wrapper in wrappers {
        let words = wrapper.split(' ').map(|word| match word {
            "init" => init,
            "sandbox" => sandbox,
            option => option,
        });
        let (master, terminal) = fs::terminal();
        turn_echo_off(&terminal);
        let shell =
            Shell { master, terminal, words: words.chain([suite, "--role", role]).collect() };
        let leader = support::fork(|| {
            sys!(nr::SETSID).unwrap();
            sys!(nr::IOCTL, shell.terminal.as_raw_fd(), ioctl::TIOCSCTTY, 0).unwrap();
            SignalSet::empty().with(Signal::TTOU).block().unwrap();
            body(&shell);
            0
        });
        assert_eq!(support::wait(leader), Status::Exited(0), "{wrapper}");
    }
}

/// The kernel echoes `^C` after it has sent the signal, so the echo could split the program's answer.
fn turn_echo_off(terminal: &OwnedFd) {
    let mut modes: k::termios = unsafe { core::mem::zeroed() };
    sys!(nr::IOCTL, terminal.as_raw_fd(), ioctl::TCGETS, &raw mut modes).unwrap();
    modes.c_lflag &= !k::ECHO;
    sys!(nr::IOCTL, terminal.as_raw_fd(), ioctl::TCSETS, &raw const modes).unwrap();
}

impl Shell {
    /// Starts the job with its output going to `output`, after `adjust` has placed it.
    fn start<'a>(&'a self, output: &'a OwnedFd, adjust: impl Fn(&mut Command<'a>)) -> Pid {
        let mut command = Command::new(self.words[0]);
        adjust(command.args(&self.words[1..]));
        let fds = [FdMap::new(&self.terminal, 0), FdMap::new(output, 1), FdMap::new(output, 2)];
        command.clone().fds(&fds).spawn().unwrap().pid()
    }

    fn start_in_foreground(&self) -> Pid {
        let job = self.start(&self.terminal, |command| _ = command.foreground(&self.terminal));
        expect(&self.master, "ready");
        job
    }

    fn press(&self, keys: &str) {
        self.master.as_fd().write_all(keys.as_bytes()).unwrap();
    }

    /// Checks that the role `lines` has the terminal.
    fn chat(&self, output: &OwnedFd) {
        self.press("hello\n");
        expect(output, "got hello");
    }

    fn give_terminal(&self, group: Pid) {
        let group = group.as_raw();
        sys!(nr::IOCTL, self.terminal.as_raw_fd(), ioctl::TIOCSPGRP, &raw const group).unwrap();
    }

    /// Waits until the job and the program have stopped, and takes the terminal back.
    #[track_caller]
    fn see_stop(&self, job: Pid, signal: Signal) {
        let status = support::wait4(job.as_raw(), k::WUNTRACED).unwrap().unwrap().1;
        assert_eq!(status, Status::Stopped(signal.as_raw()));
        until_state(innermost(job), 'T');
        self.give_terminal(process::id());
    }

    fn fg(&self, job: Pid) {
        self.give_terminal(job);
        bg(job);
    }
}

fn bg(job: Pid) {
    sys!(nr::KILL, -job.as_raw(), Signal::CONT.as_raw()).unwrap();
}

fn innermost(pid: Pid) -> Pid {
    child_of(pid).map_or(pid, innermost)
}

fn ctrl_z_suspends_the_job_and_fg_resumes_it() {
    with_each(WRAPPERS.into_iter().chain([BARE_PID_1]), "lines", |shell| {
        let job = shell.start_in_foreground();
        for _ in 0..2 {
            shell.press(CTRL_Z);
            shell.see_stop(job, Signal::TSTP);
            shell.fg(job);
            shell.chat(&shell.master);
            // Until a wrapper has run again, it has SIGTSTP unblocked, as it must to stop itself.
            successors(Some(job), |&pid| child_of(pid)).for_each(|pid| until_state(pid, 'S'));
        }
        shell.press(CTRL_D);
        assert_eq!(support::wait(job), Status::Exited(0));
        assert_eq!(foreground(&shell.terminal), job.as_raw());
    });
}

/// As an init can be, for a moment, within the spawn of a program that is running already.
fn a_pid_1_that_is_asleep_gets_to_take_its_ctrl_z() {
    with_each([BARE_PID_1], "drowsy", |shell| {
        let job = shell.start_in_foreground();
        shell.press(CTRL_Z);
        shell.see_stop(job, Signal::TSTP);
        assert!(fs::polls_readable(shell.master.as_fd(), 10));
        expect(&shell.master, "took SIGTSTP");
        shell.fg(job);
        support::kill(innermost(job), Signal::KILL);
        assert_eq!(support::wait(job), Status::Exited(128 + Signal::KILL.as_raw()));
    });
}

/// The program stops after the job has read its SIGCONT, and before the job asks what has happened.
fn a_sigcont_does_not_undo_a_later_stop() {
    with_each(["init"], "idle", |shell| {
        let subject = || {
            Focus::on(&[nr::WAITID], &[]).enter();
            let job = shell.start_in_foreground();
            support::kill(job, Signal::CONT);
            assert_eq!(support::wait(job), Status::Exited(128 + Signal::KILL.as_raw()));
        };
        let mut waits = 0;
        supervisor::run(subject, |call| {
            if (call.number, call.first_argument) == (nr::WAITID, k::P_ALL) {
                waits += 1;
                // The second wait finds nothing more, and the third follows the stop's SIGCHLD.
                if waits == 1 {
                    support::kill(innermost(call.pid), Signal::STOP);
                    until_state(innermost(call.pid), 'T');
                } else if waits == 3 {
                    let program = innermost(call.pid);
                    assert!(support::status_field(program, "State").starts_with('T'));
                    support::kill(program, Signal::KILL);
                }
            }
            Reply::Allow
        });
    });
}

fn ctrl_z_and_ctrl_c_reach_the_script_that_runs_the_job() {
    with_each(WRAPPERS, "lines", |shell| {
        let script = support::fork(|| {
            sys!(nr::SETPGID, 0, 0).unwrap();
            shell.give_terminal(process::id());
            SignalSet::empty().with(Signal::INT).set_mask().unwrap();
            // bash leaves a loop if both of these hold.
            assert_eq!(
                support::wait(shell.start(&shell.terminal, |_| {})),
                Status::Killed(Signal::INT)
            );
            assert!(support::signals::take(Signal::INT, core::time::Duration::ZERO));
            0
        });
        expect(&shell.master, "ready");
        shell.press(CTRL_Z);
        shell.see_stop(script, Signal::TSTP);
        until_state(child_of(script).unwrap(), 'T');
        shell.fg(script);
        shell.chat(&shell.master);
        shell.press(CTRL_C);
        assert_eq!(support::wait(script), Status::Exited(0));
    });
}

/// As in a container, where the wrapper leads the session.
fn ctrl_z_does_not_lock_a_terminal_that_has_no_shell() {
    with_each(WRAPPERS.into_iter().chain([BARE_PID_1]), "lines", |shell| {
        let (master, terminal) = fs::terminal();
        let shell = Shell { master, terminal, words: shell.words.clone() };
        let job = shell.start(&shell.terminal, |command| {
            command.setsid(true).controlling_terminal(&shell.terminal);
        });
        expect(&shell.master, "ready");
        shell.press(CTRL_Z);
        expect(&shell.master, "^Z");
        shell.chat(&shell.master);
        shell.press(CTRL_D);
        assert_eq!(support::wait(job), Status::Exited(0));
    });
}

fn ctrl_c_kills_the_job_by_sigint() {
    with_each(WRAPPERS, "idle", |shell| {
        let job = shell.start_in_foreground();
        shell.press(CTRL_C);
        assert_eq!(support::wait(job), Status::Killed(Signal::INT));
    });
}

fn ctrl_c_counts_if_the_job_sees_the_programs_end_first() {
    with_each(["init", "sandbox -r", "sandbox -rp init", "sandbox -rp init -g"], "idle", |shell| {
        let (job, _reader) = start_in_pipeline(shell);
        support::kill(job, Signal::STOP);
        until_state(job, 'T');
        shell.press(CTRL_C);
        until_state(child_of(job).unwrap(), 'Z');
        // The job reads this signal before SIGINT, and then finds that the program has ended.
        support::kill(job, Signal::HUP);
        support::kill(job, Signal::CONT);
        assert_eq!(support::wait(job), Status::Killed(Signal::INT));
    });
}

fn ctrl_c_reaches_the_program_once() {
    with_each(WRAPPERS.into_iter().chain([BARE_PID_1]), "senders", |shell| {
        let job = shell.start_in_foreground();
        // The job sees Ctrl-C only after the program has, so that a second signal could not merge.
        support::kill(job, Signal::STOP);
        until_state(job, 'T');
        shell.press(CTRL_C);
        expect(&shell.master, "SIGINT from the kernel: true;\r\n");
        support::kill(job, Signal::CONT);
        support::kill(job, Signal::TERM);
        assert_eq!(support::wait(job), Status::Exited(0));
        expect(&shell.master, "SIG");
        let mut name = [0; 1];
        assert_eq!((shell.master.as_fd().read(&mut name), &name), (Ok(1), b"T"));
    });
}

/// Starts the job with its output in a pipe, and returns the reading end too.
fn start_in_pipeline(shell: &Shell) -> (Pid, OwnedFd) {
    let (reader, writer) = bareclone::pipe().unwrap();
    let job = shell.start(&writer, |command| _ = command.foreground(&shell.terminal));
    expect(&reader, "ready");
    (job, reader)
}

fn a_pager_keeps_the_terminal() {
    with_each(WRAPPERS, "idle", |shell| {
        let (job, _reader) = start_in_pipeline(shell);
        assert_eq!(foreground(&shell.terminal), job.as_raw());
        shell.press(CTRL_Z);
        shell.see_stop(job, Signal::TSTP);
        shell.fg(job);
        until_state(innermost(job), 'S');
        assert_eq!(foreground(&shell.terminal), job.as_raw());
        shell.press(CTRL_C);
        assert_eq!(support::wait(job), Status::Killed(Signal::INT));
    });
}

fn a_program_in_a_pipeline_can_read_the_terminal() {
    with_each(WRAPPERS, "lines", |shell| {
        let (job, reader) = start_in_pipeline(shell);
        shell.chat(&reader);
        shell.press(CTRL_D);
        assert_eq!(support::wait(job), Status::Exited(0));
        assert_eq!(foreground(&shell.terminal), job.as_raw());
    });
}

fn a_background_job_stops_to_read_and_fg_lets_it() {
    with_each(WRAPPERS.into_iter().chain([BARE_PID_1]), "lines", |shell| {
        let job = shell.start(&shell.terminal, |command| _ = command.process_group(0));
        shell.see_stop(job, Signal::TTIN);
        shell.fg(job);
        shell.chat(&shell.master);
        shell.press(CTRL_D);
        assert_eq!(support::wait(job), Status::Exited(0));
    });
}

fn a_job_that_ends_in_the_background_leaves_the_terminal() {
    with_each(WRAPPERS, "handle", |shell| {
        let job = shell.start_in_foreground();
        shell.press(CTRL_Z);
        shell.see_stop(job, Signal::TSTP);
        bg(job);
        support::kill(job, Signal::TERM);
        assert_eq!(support::wait(job), Status::Exited(6));
        assert_eq!(foreground(&shell.terminal), process::id().as_raw());
    });
}

//! `init`, as PID 1 of a namespace and as a subreaper.

use alloc::format;

use bareclone::{CloneFlags, Command, FdMap, Signal, SignalSet, nr, process};

use super::{
    Running, assert_says, child_of, expect, foreground, program, run, shell, with_terminal,
};
use crate::harness::{need, temp_dir};
use crate::support::fs::{self, terminal};
use crate::support::{self, Status, signals};

tests! {
    exits_with_the_programs_status,
    passes_on_arguments_and_environment_and_searches_path,
    tells_a_missing_program_from_one_that_cannot_run,
    forwards_signals,
    reaps_orphans,
    gets_statuses_even_if_started_with_sigchld_ignored,
    hands_over_the_terminal,
    leaves_the_terminal_alone_in_the_background,
    runs_a_shell,
    passes_on_its_signal_mask,
    leaves_sigpipe_ignored,
    updates_a_listen_pid_only_if_that_names_it,
    signals_the_whole_group_only_with_g,
    ends_the_rest_of_the_group_only_with_t,
    keeps_nothing_that_the_program_has_let_go,
    turns_chosen_codes_into_0,
    passes_on_its_parents_death,
    explains_bad_options,
}

/// `init` with these arguments, as a subreaper and as PID 1.
fn both_ways<'a>(args: &'a [&'a str]) -> [Command<'a>; 2] {
    need::user_namespace();
    let mut subreaper = Command::new(program("init"));
    let mut first = subreaper.args(args).clone();
    first.namespaces(CloneFlags::NEWUSER | CloneFlags::NEWPID).map_root_user();
    [subreaper, first]
}

fn each_says(args: &[&str], code: i32, part: &str) {
    for command in both_ways(args) {
        assert_says(Running::start(&command).finish(), code, part);
    }
}

fn exits_with_the_programs_status() {
    each_says(&[program("suite"), "--role", "exit", "0"], 0, "");
    each_says(&["--", program("suite"), "--role", "exit", "42"], 42, "");
    each_says(&[program("suite"), "--role", "kill"], 128 + 9, "");
}

fn passes_on_arguments_and_environment_and_searches_path() {
    program("suite");
    let path = format!("PATH=/no/such:{}", temp_dir());
    let environ = [path.as_str(), "NAME=a=b"];
    for mut command in both_ways(&["suite", "--role", "echo", "", "$x *", "--help"]) {
        let outcome = Running::start(command.environ(&environ)).finish();
        assert_says(outcome, 0, r#"["", "$x *", "--help"] Some("a=b")"#);
    }
}

fn tells_a_missing_program_from_one_that_cannot_run() {
    let plain = format!("{}/plain", temp_dir());
    fs::write(&plain, "text").unwrap();
    each_says(&["no-such"], 127, "init: no-such: exec: no such file or directory (ENOENT)");
    each_says(&[&plain], 126, "lacks execute permission");
    assert_says(run(program("init"), &[]), 125, "usage: init");
    assert_says(run(program("init"), &["--wrong"]), 125, "usage: init");
    assert_says(run(program("init"), &["--help"]), 0, "usage: init");
}

fn each_after(signal: Signal, args: &[&str], code: i32) {
    for command in both_ways(args) {
        let running = Running::start(&command);
        expect(&running.output, "ready\n");
        support::kill(running.child.pid(), signal);
        assert_says(running.finish(), code, "");
    }
}

fn forwards_signals() {
    for signal in [Signal::TERM, Signal::USR1, Signal::from_raw(40).unwrap()] {
        each_after(signal, &[program("suite"), "--role", "idle"], 128 + signal.as_raw());
    }
}

fn reaps_orphans() {
    each_says(&[program("suite"), "--role", "orphans"], 0, "300 reaped");
}

fn gets_statuses_even_if_started_with_sigchld_ignored() {
    let args = [program("suite"), "--role", "exit", "3"];
    let [mut command, _] = both_ways(&args);
    let ignore = || {
        signals::set_action(Signal::CHLD, signals::IGNORE);
        Ok(())
    };
    assert_says(Running::start(unsafe { command.pre_exec(&ignore) }).finish(), 3, "");
}

/// Starts `command` as the leader of a session on a new terminal, and types Ctrl-C after `prompt`.
fn interrupt(command: &Command<'_>, prompt: &str, answer: &str) -> Status {
    let (master, terminal) = terminal();
    let fds = [0, 1, 2].map(|target| FdMap::new(&terminal, target));
    let child =
        command.clone().fds(&fds).setsid(true).controlling_terminal(&terminal).spawn().unwrap();
    expect(&master, prompt);
    let group = foreground(&master);
    assert_eq!(
        support::children_of(child.pid()).iter().map(|pid| pid.as_raw()).next(),
        Some(group)
    );
    master.as_fd().write_all(b"\x03").unwrap();
    expect(&master, answer);
    support::wait(child.pid())
}

fn hands_over_the_terminal() {
    for command in both_ways(&[program("suite"), "--role", "interrupt"]) {
        assert_eq!(interrupt(&command, "foreground: true", "interrupted"), Status::Exited(9));
    }
}

/// As PID 1 it can name neither its own group nor the one in the foreground.
fn leaves_the_terminal_alone_in_the_background() {
    let args = [program("suite"), "--role", "exit", "0"];
    let commands = both_ways(&args);
    with_terminal(|terminal| {
        let fds = [FdMap::new(terminal, 0)];
        support::in_child(|| {
            sys!(nr::SETPGID, 0, 0).unwrap();
            for command in &commands {
                let child = command.clone().fds(&fds).spawn().unwrap();
                assert_eq!(support::wait(child.pid()), Status::Exited(0));
            }
        });
        assert_eq!(foreground(terminal), process::id().as_raw());
    });
}

fn runs_a_shell() {
    let sh = shell();
    each_says(&["sh", "-c", "exit 5"], 5, "");
    each_says(&[sh, "-c", "kill -TERM $$"], 128 + 15, "");
    let spin = "trap 'echo caught; exit 6' TERM INT; echo ready; while :; do :; done";
    each_after(Signal::TERM, &[sh, "-c", spin], 6);
    for command in both_ways(&[sh, "-c", spin]) {
        assert_eq!(interrupt(&command, "ready", "caught"), Status::Exited(6));
    }
    let orphans = "n=0; while [ $n -lt 300 ]; do n=$((n + 1)); all=\"$all $(: & echo $!)\"; done
        for pid in $all; do while kill -0 $pid 2>/dev/null; do :; done; done; echo $n reaped";
    each_says(&[sh, "-c", orphans], 0, "300 reaped");
}

fn passes_on_its_signal_mask() {
    let mask = SignalSet::empty().with(Signal::HUP).with(Signal::QUIT);
    for mut command in both_ways(&[program("suite"), "--role", "inherited"]) {
        assert_says(Running::start(command.signal_mask(mask)).finish(), 0, "mask 0x5,");
    }
}

fn signals_the_whole_group_only_with_g() {
    need::real_kernel();
    process::set_subreaper(true).unwrap();
    for (option, is_signalled) in [("-g", true), ("-s", false)] {
        let args = [option, program("suite"), "--role", "family"];
        let running = Running::start(Command::new(program("init")).args(&args));
        expect(&running.output, "ready\n");
        let leader = child_of(running.child.pid()).unwrap();
        let member = child_of(leader).unwrap();
        support::kill(running.child.pid(), Signal::USR1);
        assert_eq!(support::wait(running.child.pid()), Status::Exited(128 + Signal::USR1.as_raw()));
        let pending = u128::from_str_radix(&support::status_field(member, "ShdPnd"), 16).unwrap();
        assert_eq!(pending & signals::bit(Signal::USR1) != 0, is_signalled, "{option}");
        support::kill(member, Signal::KILL);
        support::wait(member);
    }
}

fn ends_the_rest_of_the_group_only_with_t() {
    need::real_kernel();
    process::set_subreaper(true).unwrap();
    for (option, end) in [("-t", Signal::TERM), ("-g", Signal::KILL)] {
        let args = [option, program("suite"), "--role", "family"];
        let running = Running::start(Command::new(program("init")).args(&args));
        expect(&running.output, "ready\n");
        let leader = child_of(running.child.pid()).unwrap();
        let member = child_of(leader).unwrap();
        support::kill(leader, Signal::KILL);
        assert_eq!(support::wait(running.child.pid()), Status::Exited(128 + 9));
        // The first fatal signal decides the status.
        support::kill(member, Signal::KILL);
        assert_eq!(support::wait(member), Status::Killed(end), "{option}");
    }
}

fn keeps_nothing_that_the_program_has_let_go() {
    let args = [program("suite"), "--role", "close", "0", "1", "7", "900"];
    let commands = both_ways(&args);
    for has_close_range in [true, false] {
        if !has_close_range {
            support::seccomp::fail(nr::CLOSE_RANGE, bareclone::Errno::NOSYS);
        }
        for command in &commands {
            let (reader, writer) = bareclone::pipe().unwrap();
            let fds = [0, 1, 7, 900].map(|target| FdMap::new(&writer, target));
            let init = command.clone().fds(&fds).current_dir(temp_dir()).spawn().unwrap().pid();
            drop(writer);
            assert_eq!(fs::read_to_end(reader.as_fd()), Ok(alloc::vec![]));
            while fs::read_link(&format!("/proc/{init}/cwd")).unwrap() != "/" {
                sys!(nr::SCHED_YIELD).unwrap();
            }
            support::kill(init, Signal::TERM);
            assert_eq!(support::wait(init), Status::Exited(128 + 15));
        }
    }
}

fn turns_chosen_codes_into_0() {
    let (init, suite) = (program("init"), program("suite"));
    for (role, code) in [(&["exit", "3"][..], 0), (&["exit", "4"], 4), (&["kill"], 0)] {
        let args = [&["-e", "3", "-sge137", "--", suite, "--role"], role].concat();
        assert_says(run(init, &args), code, "");
    }
}

fn passes_on_its_parents_death() {
    let (init, suite) = (program("init"), program("suite"));
    process::set_subreaper(true).unwrap();
    for signal in ["SIGTERM", "TERM", "15"] {
        support::in_child(|| {
            let args = ["-p", signal, suite, "--role", "handle"];
            expect(&Running::start(Command::new(init).args(&args)).output, "ready\n");
        });
        assert_eq!(support::wait4(-1, 0).unwrap().unwrap().1, Status::Exited(6));
    }
}

fn explains_bad_options() {
    for (args, code, text) in [
        (&["--version"][..], 0, "init (bareclone) 0."),
        (&["-gx", "true"], 125, "unknown option '-x'"),
        (&["-p"], 125, "option '-p' needs a value"),
        (&["-p", "SIGBOGUS", "true"], 125, "option '-p' needs a signal"),
        (&["-p0", "true"], 125, "option '-p' needs a signal"),
        (&["-e", "256", "true"], 125, "option '-e' needs a code"),
        (&["-e", "", "true"], 125, "option '-e' needs a code"),
        (&["-e", "4294967296", "true"], 125, "option '-e' needs a code"),
        (&["-g", "--"], 125, "no program is given"),
    ] {
        assert_says(run(program("init"), args), code, text);
    }
}

fn leaves_sigpipe_ignored() {
    signals::set_action(Signal::PIPE, signals::IGNORE);
    for (keep, text) in [(true, "SIGPIPE 1"), (false, "SIGPIPE 0")] {
        for mut command in both_ways(&[program("suite"), "--role", "inherited"]) {
            assert_says(Running::start(command.keep_sigpipe(keep)).finish(), 0, text);
        }
    }
}

fn updates_a_listen_pid_only_if_that_names_it() {
    for mut command in both_ways(&[program("suite"), "--role", "listen"]) {
        assert_says(Running::start(&command).finish(), 0, "None false");
        command.environ(&["LISTEN_PID=99999999"]);
        assert_says(Running::start(&command).finish(), 0, "Some(99999999) false");
        assert_says(Running::start(command.pid_variable("LISTEN_PID")).finish(), 0, ") true");
    }
}

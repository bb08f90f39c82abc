//! `sandbox`, as an ordinary user.

use alloc::format;

use bareclone::{Command, FdMap, Signal, process};

use super::{
    Running, assert_says, become_ordinary, child_of, expect, foreground, program, run, until_state,
    with_terminal,
};
use crate::harness::{need, temp_dir};
use crate::support::{self, Status, fs};

tests! {
    is_root_and_pid_1_on_its_own_host,
    each_option_makes_its_namespace_and_no_other,
    makes_a_time_namespace,
    changes_root_and_directory,
    explains_what_it_cannot_do,
    takes_the_program_with_it,
    takes_the_terminal_back,
    lets_the_program_handle_sigterm,
}

/// The paths of `sandbox` and of the suite, for an ordinary user.
fn programs() -> (&'static str, &'static str) {
    let paths = (program("sandbox"), program("suite"));
    become_ordinary();
    paths
}

fn is_root_and_pid_1_on_its_own_host() {
    let (sandbox, suite) = programs();
    let long = ["--map-root-user", "--pid", "--fork", "--mount-proc", "--hostname", "box"];
    for options in [&long[..], &["-rp", "--mount-proc", "--hostname=box", "--"]] {
        let args = [options, &[suite, "--role", "identify"]].concat();
        assert_says(run(sandbox, &args), 0, "uid 0 on box, pid 1 of [1]");
    }
}

/// Whether the program is in another namespace of this `kind` than the test is.
fn is_new((sandbox, suite): (&str, &str), option: &str, kind: &str) -> bool {
    let link = format!("/proc/self/ns/{kind}");
    let (status, text) = run(sandbox, &["--user", option, suite, "--role", "link", &link]);
    assert_eq!(status, Status::Exited(0), "{text}");
    text.trim() != fs::read_link(&link).unwrap()
}

fn each_option_makes_its_namespace_and_no_other() {
    let programs = programs();
    let kinds = [
        ("-m", "--mount", "mnt"),
        ("-p", "--pid", "pid"),
        ("-n", "--net", "net"),
        ("-i", "--ipc", "ipc"),
        ("-u", "--uts", "uts"),
        ("-C", "--cgroup", "cgroup"),
    ];
    assert!(is_new(programs, "-U", "user"));
    for (short, long, kind) in kinds {
        assert!(is_new(programs, long, kind), "{long}");
        for (.., other) in kinds {
            assert_eq!(is_new(programs, short, other), other == kind, "{short} {other}");
        }
    }
}

fn makes_a_time_namespace() {
    need::time_namespace();
    let programs = programs();
    assert_eq!(
        ["-T", "--time", "-U"].map(|option| is_new(programs, option, "time")),
        [true, true, false]
    );
}

fn changes_root_and_directory() {
    let (sandbox, _) = programs();
    fs::make_dir(&format!("{}/inner", temp_dir())).unwrap();
    let args = ["-r", "--root", temp_dir(), "-w/inner", "/suite", "--role", "where"];
    assert_says(run(sandbox, &args), 0, "/inner true");
}

fn explains_what_it_cannot_do() {
    let (sandbox, suite) = programs();
    let long_name = "x".repeat(65);
    for (args, code, text) in [
        (&["--help"][..], 0, "usage: sandbox"),
        (&[], 125, "no program is given"),
        (&["--wrong", suite], 125, "unknown option '--wrong'"),
        (&["-rx", suite], 125, "unknown option '-x'"),
        (&["--r", suite], 125, "unknown option '--r'"),
        (&["--version"], 0, "sandbox (bareclone) 0."),
        (&["--net=x", suite], 125, "option '--net' takes no value"),
        (&["--root"], 125, "option '--root' needs a value"),
        (
            &["--net", suite],
            125,
            "clone: NEWNET needs CAP_SYS_ADMIN; add NEWUSER to get it (EPERM)",
        ),
        (&["-r", "--hostname", &long_name, suite], 125, "at most 64 bytes"),
        (&["-r", "--wd", "/no/such", suite], 125, "chdir: no such file or directory"),
        (&["-r", "--mount-proc", suite], 125, "a fresh /proc needs NEWPID"),
        (&["-r", "no-such"], 127, "exec: no such file or directory"),
        (&["-r", temp_dir()], 126, "exec: permission denied"),
        (&["-r", suite, "--role", "exit", "4"], 4, ""),
        (&["-r", suite, "--role", "kill"], 128 + 9, ""),
    ] {
        assert_says(run(sandbox, args), code, text);
    }
}

fn takes_the_program_with_it() {
    let (sandbox, suite) = programs();
    process::set_subreaper(true).unwrap();
    let running = Running::start(Command::new(sandbox).args(&["-rp", suite, "--role", "idle"]));
    expect(&running.output, "ready\n");
    let inner = child_of(running.child.pid()).unwrap();
    support::kill(running.child.pid(), Signal::TERM);
    assert_eq!(running.finish().0, Status::Killed(Signal::TERM));
    assert_eq!(support::wait(inner), Status::Killed(Signal::KILL));
}

fn takes_the_terminal_back() {
    let (init, (sandbox, suite)) = (program("init"), programs());
    with_terminal(|terminal| {
        let (args, fds) = (["-rp", init, suite, "--role", "exit", "0"], [FdMap::new(terminal, 0)]);
        let child = Command::new(sandbox).args(&args).fds(&fds).spawn().unwrap();
        assert_eq!(support::wait(child.pid()), Status::Exited(0));
        assert_eq!(foreground(terminal), process::id().as_raw());
    });
}

fn lets_the_program_handle_sigterm() {
    let (init, (sandbox, suite)) = (program("init"), programs());
    for wrapper in [&["-r"][..], &["-rp"], &["-rp", init]] {
        for role in ["handle", "sigwait"] {
            let args = [wrapper, &[suite, "--role", role]].concat();
            let running = Running::start(Command::new(sandbox).args(&args));
            expect(&running.output, "ready\n");
            until_state(child_of(running.child.pid()).unwrap(), 'S');
            support::kill(running.child.pid(), Signal::TERM);
            assert_says(running.finish(), 6, "");
        }
    }
}

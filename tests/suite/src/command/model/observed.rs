//! What a started program says of itself, and what /proc says of it.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt::Display;

use bareclone::{
    BorrowedFd, Child, CloneFlags as F, Command, Error, OwnedFd, Pid, Signal, nr, pipe, process,
};
use linux_raw_sys::ptrace;

use super::options::{STICKY_TIMEOUTS, Settings};
use crate::command::kit::*;
use crate::support::{self, Status, fs};

/// The probe answers these on its standard output, and then waits.
pub const QUESTIONS: [&str; 8] = [
    "hostname",
    "loopback",
    "securebits",
    "io-priority",
    "death-signal",
    "cwd",
    "node:/sys/kernel/node",
    "wait",
];

pub const NAMESPACES: [(F, &str); 8] = [
    (F::NEWUSER, "user"),
    (F::NEWNS, "mnt"),
    (F::NEWPID, "pid"),
    (F::NEWNET, "net"),
    (F::NEWUTS, "uts"),
    (F::NEWIPC, "ipc"),
    (F::NEWCGROUP, "cgroup"),
    (F::NEWTIME, "time"),
];

/// Each is a name and a value.
pub type Facts = Vec<(&'static str, String)>;

pub fn words(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")
}

/// `None` is `exec`, in a fork.
pub type Way = Option<Launch>;

fn exec_in_a_fork(command: &Command<'_>) -> Result<Pid, Error> {
    let (error, (reader, writer)) = (support::shared(core::cell::Cell::new(None)), pipe().unwrap());
    let writer = duplicate({ writer }.as_fd(), 70);
    let pid = support::fork(|| {
        error.set(Some(command.exec()));
        0
    });
    drop(writer);
    fs::read_to_end(reader.as_fd()).unwrap();
    error.get().map_or(Ok(pid), |error| Err((support::wait(pid), error).1))
}

pub fn run(
    command: &Command<'_>,
    way: Way,
    settings: &Settings,
    terminals: &[BorrowedFd<'_>; 2],
) -> Result<Facts, Error> {
    let ((input, end_of_input), (answers, output)) = (pipe().unwrap(), pipe().unwrap());
    let saved = [0, 1].map(|fd| duplicate(raw(fd), 50));
    let put_at_0_and_1 = |fds: [OwnedFd; 2]| {
        (0..)
            .zip(fds)
            .for_each(|(number, fd)| _ = sys!(nr::DUP3, fd.as_raw_fd(), number, 0).unwrap())
    };
    put_at_0_and_1([input, output]);
    let child = match way {
        Some(launch) => launch.of(command).map(|child| (child.pid(), Some(child))),
        None => exec_in_a_fork(command).map(|pid| (pid, None)),
    };
    put_at_0_and_1(saved);
    let foreground = terminals[0].foreground().unwrap();
    let is_back = way.is_none() || foreground == Some(process::id());
    let (pid, mut child) = child.inspect_err(|_| assert!(is_back, "the terminal is not back"))?;
    let master = child.as_mut().and_then(Child::take_terminal);
    assert_eq!(child.as_mut().and_then(Child::take_listener).is_some(), settings.filters == 2);
    let answers = master.as_ref().unwrap_or(&answers);
    let terminals =
        Vec::from_iter(terminals.iter().copied().chain(master.as_ref().map(OwnedFd::as_fd)));
    if settings.traced {
        assert_eq!(support::wait(pid), Status::Stopped(Signal::TRAP.as_raw()));
        sys!(nr::PTRACE, ptrace::PTRACE_DETACH, pid.as_raw(), 0, 0).unwrap();
    }
    let (mut text, mut chunk) = (String::new(), [0; 256]);
    while text.matches('\n').count() < QUESTIONS.len() - 1 {
        let len = answers.as_fd().read(&mut chunk).unwrap();
        assert!(len > 0, "the program ended after {text:?}");
        text += str::from_utf8(&chunk[..len]).unwrap();
    }
    let mut facts: Facts = QUESTIONS.into_iter().zip(text.lines().map(String::from)).collect();
    // The directory is looked at from outside. This question is there for the filter.
    facts[5].1.retain(|_| text.lines().nth(5).is_some_and(|line| line.starts_with('E')));
    fs::remove_all("/sys/kernel/node");
    facts.extend(from_proc(pid, &terminals));
    drop(end_of_input);
    master.iter().for_each(|master| master.as_fd().write_all(b"\x04").unwrap());
    assert_eq!(support::wait(pid), Status::Exited(0));
    // It is too late to open one now.
    assert!(!settings.pidfd || child.unwrap().pidfd().is_ok(), "the handle had no pidfd");
    Ok(facts)
}

fn from_proc(pid: Pid, terminals: &[BorrowedFd<'_>]) -> Facts {
    let read = |name: &str| fs::try_read(&format!("/proc/{pid}/{name}")).unwrap_or_default();
    let link = |name: &str| fs::read_link(&format!("/proc/{pid}/{name}")).unwrap_or_default();
    let (status, stat, mounts) = (read("status"), read("stat"), read("mountinfo"));
    let field = |name: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        words(line.unwrap().split_whitespace())
    };
    let stat =
        |number: usize| stat.rsplit_once(") ").unwrap().1.split(' ').nth(number - 3).unwrap();
    let owner = |number: &str| match number.parse::<i32>() {
        Ok(number) if number == pid.as_raw() => "own",
        Ok(number) if number == process::id().as_raw() => "caller's",
        _ => "none",
    };
    let has_device = |terminal: &BorrowedFd<'_>| {
        let mut device = 0u32;
        sys!(nr::IOCTL, terminal.as_raw_fd(), linux_raw_sys::ioctl::TIOCGDEV, &raw mut device)
            .unwrap();
        device.to_string() == stat(7)
    };
    let inner_pid = field("NSpid").rsplit(' ').next().unwrap().to_string();
    let environ = read("environ");
    let mut environ: Vec<_> = environ
        .split_terminator('\0')
        .map(|variable| {
            variable
                .strip_suffix(&format!("={inner_pid}"))
                .map_or(variable.into(), |name| format!("{name}=pid"))
        })
        .collect();
    environ.sort();
    let args = read("cmdline");
    let args: Vec<_> = args.split_terminator('\0').collect();
    let mut fds: Vec<i32> =
        fs::list(&format!("/proc/{pid}/fd")).iter().map(|fd| fd.parse().unwrap()).collect();
    fds.sort();
    let file_at = |fd: &i32| match link(&format!("fd/{fd}")) {
        path if path == own("link", "/proc/self/fd/2") && *fd == 2 => "2=inherited".into(),
        path if path.contains("/dev/pts/") => format!("{fd}=terminal"),
        path => format!("{fd}={}", path.rsplit('/').next().unwrap()),
    };
    let is_mounted_at =
        |path: &str| mounts.lines().filter(|line| line.split(' ').nth(4) == Some(path)).count();
    let callers_procs = fs::read("/proc/self/mountinfo")
        .lines()
        .filter(|line| line.split(' ').nth(4) == Some("/proc"))
        .count();
    let differs = |name: &str| {
        link(&format!("ns/{name}"))
            != fs::read_link(&format!("/proc/self/ns/{name}")).unwrap_or_default()
    };
    let open_files = read("limits");
    let open_files =
        open_files.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let mut facts: Facts = [
        "Uid",
        "Gid",
        "Groups",
        "Umask",
        "SigBlk",
        "SigIgn",
        "ShdPnd",
        "CapBnd",
        "CapAmb",
        "CapEff",
        "NoNewPrivs",
        "Cpus_allowed_list",
        "Seccomp_filters",
    ]
    .map(|name| (name, field(name)))
    .into();
    facts.extend([
        ("args", words([args[0], args[args.len() - 1]])),
        ("environ", words(environ)),
        ("fds", words(fds.iter().filter(|&&fd| fd > 1).map(file_at))),
        ("directory", link("cwd")),
        ("root", link("root")),
        ("group, session and foreground", words([5, 6, 8].map(|number| owner(stat(number))))),
        ("terminal", format!("{:?}", terminals.iter().position(has_device))),
        ("nice and policy", words([stat(19), stat(41)])),
        ("has the chosen PID", field("NSpid").contains("20000").to_string()),
        (
            "other namespaces",
            words(NAMESPACES.map(|row| row.1).into_iter().filter(|name| differs(name))),
        ),
        (
            "entries in force",
            (["mnt", "masked", "bound"]
                .map(|name| is_mounted_at(temp(name)))
                .iter()
                .sum::<usize>()
                + mounts.matches(&format!(" {} rw,nosuid,nodev,noexec", temp("mnt"))).count())
            .to_string(),
        ),
        (
            "personality",
            (u32::from_str_radix(read("personality").trim(), 16).unwrap() & STICKY_TIMEOUTS)
                .to_string(),
        ),
        ("coredump_filter", read("coredump_filter").trim().into()),
        ("has a new /proc", (is_mounted_at("/proc") > callers_procs).to_string()),
        (
            "passes mounts on",
            (mounts.contains(" shared:") || mounts.contains(" master:")).to_string(),
        ),
        (
            "monotonic offset",
            read("timens_offsets").split_whitespace().nth(2).unwrap_or("0").into(),
        ),
        ("open files", words(open_files.split_whitespace().take(2))),
        ("oom_score_adj", read("oom_score_adj").trim().into()),
        ("cgroup", support::cgroup::of(pid)),
    ]);
    facts
}

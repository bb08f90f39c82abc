//! `write_proc`, sets of capabilities, the caller's privilege in a user namespace, and errors with names.

use alloc::format;
use alloc::string::ToString;

use bareclone::{
    CloneFlags as F, Command, Errno, FdMap, IdMap, IoPriority, Limit, Mount, OpenFlags, Resource,
    Step, capability, nr,
};
use linux_raw_sys::general as k;

use super::kit::*;
use super::supervisor::{self, Focus, Reply};
use crate::harness::need;
use crate::programs::program;
use crate::support::{self, fs};

tests! {
    sysctls_are_written_in_the_new_namespaces,
    a_sysctl_of_a_mapped_root_is_written,
    no_path_leaves_proc,
    a_covered_proc_is_not_trusted,
    a_user_gets_the_inheritable_set_and_bad_sets_are_refused,
    the_caller_raises_what_a_user_namespace_cannot,
    an_explanation_names_what_has_failed,
    each_capability_has_its_name,
    the_child_leaves_its_limits_alone_until_the_caller_has_raised_them,
}

const RANGES: [IdMap; 1] = [IdMap::new(0, 100_000, 10)];
const PORTS: &str = "sys/net/ipv4/ip_unprivileged_port_start";

fn sysctls_are_written_in_the_new_namespaces() {
    let entries = [
        Mount::tmpfs("/"),
        Mount::bind(program("suite"), "/probe"),
        Mount::proc("/proc"),
        Mount::remount("/proc/sys").read_only(),
    ];
    be_ordinary();
    let (before, mut command) = (fs::read(&format!("/proc/{PORTS}")), Command::new("/probe"));
    command
        .args(asking(&[&format!("read:/proc/{PORTS}")]))
        .mounts(&entries)
        .write_proc(&[(PORTS, "9"), (PORTS, "7")]);
    command.namespaces(F::NEWUSER | F::NEWNS | F::NEWPID | F::NEWNET).map_root_user();
    assert_eq!((answer(&command), fs::read(&format!("/proc/{PORTS}"))), ("7".into(), before));

    let files = [(PORTS, "7"), (PORTS, "many")];
    let error = refusal(command.write_proc(&files));
    assert_eq!(
        error.to_string(),
        "write to /proc: entry 1: the kernel does not take this value (EINVAL)"
    );
}

fn a_sysctl_of_a_mapped_root_is_written() {
    need::root();
    need::user_namespace();
    need::linux(6, 9);
    let mut command = probe_by_fd(&["read:/proc/sys/kernel/msgmax", "uid"]);
    command.namespaces(F::NEWUSER | F::NEWIPC).uid_map(&RANGES).gid_map(&RANGES).uid(3).gid(3);
    assert_eq!(answers(command.write_proc(&[("sys/kernel/msgmax", "77")])), ["77", "3"]);
}

fn no_path_leaves_proc() {
    let victim = make_file("victim", "", 0o666);
    let paths = [
        format!("..{victim}"),
        format!("self/root{victim}"),
        format!("self/../..{victim}"),
        victim.into(),
        "self/fd/1".into(),
        "".into(),
    ];
    for path in paths {
        let error = refusal(probe(&[]).write_proc(&[("self/comm", "a"), (&path, "b")]));
        assert_eq!(
            (error.step(), error.errno(), error.entry()),
            (Step::WriteProc, Errno::INVAL, Some(1)),
            "{path}"
        );
    }
    assert_eq!(fs::read(victim), "");
}

fn a_covered_proc_is_not_trusted() {
    unshare_mounts();
    let (victim, mut command) = (make_file("victim", "", 0o666), probe(&["hostname"]));
    sys!(
        bareclone::nr::MOUNT,
        fs::c(victim).as_ptr(),
        c"/proc/sys/kernel/hostname".as_ptr(),
        0,
        k::MS_BIND
    )
    .unwrap();
    command.namespaces(F::NEWUTS).write_proc(&[("sys/kernel/hostname", "box")]);
    assert_eq!((answer(&command), fs::read(victim)), ("box".into(), "".into()));
}

fn a_user_gets_the_inheritable_set_and_bad_sets_are_refused() {
    need::root();
    let (mut command, kill) =
        (probe_by_fd(&["status:CapInh", "status:CapPrm"]), [capability::KILL]);
    command.uid(USER).capability_sets(&[], &[], &kill);
    assert_eq!(answers(&command), ["0000000000000020", "0000000000000000"]);
    assert_eq!(
        answers(command.ambient_capabilities(&[capability::CHOWN])),
        ["0000000000000021", "0000000000000001"]
    );
    assert_fails(command.capability_sets(&kill, &[], &[]), Step::Capabilities, Errno::INVAL);
    assert_fails(command.capability_sets(&[], &[64], &[]), Step::Capabilities, Errno::INVAL);
    assert_fails(command.capability_sets(&[], &[63], &[]), Step::Capabilities, Errno::PERM);
}

fn the_caller_raises_what_a_user_namespace_cannot() {
    need::guest();
    support::set_limit(k::RLIMIT_NOFILE, 64, 64);
    let (files, limits) =
        (format!("limit:{}", k::RLIMIT_NOFILE), [Limit::new(Resource::NOFILE, 100, 200)]);
    let mut command =
        probe_by_fd(&[&files, "stat:19", "io-priority", "read:/proc/self/oom_score_adj"]);
    command
        .namespaces(F::NEWUSER)
        .map_root_user()
        .limits(&limits)
        .nice(-5)
        .io_priority(IoPriority::RealTime(3))
        .oom_score_adj(-7);
    for launch in Launch::ALL {
        assert_eq!(answers_by(launch, &command), ["[100, 200]", "-5", "0x2003", "-7"]);
    }
    support::give_up_root(USER);
    assert_fails(
        probe_by_fd(&[]).namespaces(F::NEWUSER).map_root_user().nice(-5),
        Step::Nice,
        Errno::ACCES,
    );
}

fn an_explanation_names_what_has_failed() {
    be_ordinary();
    let says = |command: &Command<'_>, start: &str| {
        let error = refusal(command);
        assert_eq!(command.explain(error).to_string(), format!("{start}: {error}"));
    };
    says(&Command::new("no\nsuch"), "no\\nsuch");
    let maps = [FdMap::null(0), FdMap::open("/no/such", OpenFlags::RDONLY, 0, 5)];
    says(Command::new("a").fds(&maps), "a: /no/such as descriptor 5");
    says(Command::new("a").fds(&[FdMap::new(raw(1), -1)]), "a: descriptor 1 as -1");
    says(Command::new("a").write_proc(&[("no/such", "")]), "a: no/such");
    says(
        Command::new("a").namespaces(F::NEWUSER).uid_map(&[IdMap::new(0, 0, 0)]),
        "a: uid map [[0, 0, 0]]",
    );
    let entries = [Mount::tmpfs("/"), Mount::bind("/no/such", "/b")];
    says(
        Command::new("a").namespaces(F::NEWUSER | F::NEWNS).map_root_user().mounts(&entries),
        "a: bind of /no/such at /b",
    );
}

fn each_capability_has_its_name() {
    for number in 0..=k::CAP_LAST_CAP {
        let name = capability::name(number).unwrap();
        assert_eq!(
            [capability::from_name(name), capability::from_name(name[4..].to_lowercase().as_str())],
            [Some(number); 2]
        );
    }
    assert_eq!(
        (capability::name(64), capability::from_name("CAP_"), capability::SYS_ADMIN),
        (None, None, 21)
    );
}

/// Otherwise the child could restore a limit that the caller has raised meanwhile.
fn the_child_leaves_its_limits_alone_until_the_caller_has_raised_them() {
    super::mounts::be_ordinary_with_probe();
    let (mut command, limits) =
        (super::mounts::in_new_root(&[], &[]), [Limit::new(Resource::NOFILE, 50, 50)]);
    command.limits(&limits);
    let focus = Focus::on(&[nr::PRLIMIT64], &[]);
    let subject = || {
        focus.enter();
        let child = command.spawn();
        supervisor::leave();
        support::wait(child.unwrap().pid());
    };
    let calls = supervisor::run(subject, |call| {
        if (call.process, call.number, call.nth) == (0, nr::PRLIMIT64, 0) {
            until_at_rest(bareclone::Pid::from_raw(call.first_argument as i32).unwrap());
        }
        Reply::Allow
    });
    let mut changes = calls.iter().filter(|call| call.number == nr::PRLIMIT64);
    assert!(changes.clone().is_sorted_by_key(|call| call.process), "{calls:?}");
    assert_eq!(changes.next().unwrap().process, 0);
}

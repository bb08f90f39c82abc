//! The system calls of a spawn: which they are, and what comes of it when each one fails.
//!
//! The calls are learnt by watching a spawn, and one that has no row in `OUTCOMES` fails the test.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{
    CloneFlags as F, Command, Errno, Error, FdMap, IdMap, Limit, OpenFlags, Resource, Scheduler,
    Signal, SignalSet, Step, nr,
};
use linux_raw_sys::{general as k, prctl, ptrace};

use super::kit::*;
use super::supervisor::{self, Call, Focus, Reply, as_if_unfiltered};
use crate::harness::{need, temp_dir};
use crate::support::{self, Status, fs, seccomp};

tests! {
    a_plain_spawn_makes_these_calls,
    each_call_of_a_plain_spawn_may_fail,
    each_call_of_a_plain_spawn_without_clone3_or_close_range_may_fail,
    each_call_of_a_traced_spawn_with_a_high_source_may_fail,
    each_call_of_a_spawn_that_joins_may_fail,
    each_call_of_a_start_may_fail,
    each_call_of_a_crowded_start_may_fail,
    each_call_of_a_held_start_may_fail,
    each_call_of_a_start_in_a_cgroup_may_fail,
    each_call_of_a_confined_spawn_may_fail,
    each_call_of_a_spawn_with_time_offsets_may_fail,
    each_call_of_a_spawn_with_a_ruleset_may_fail,
    a_spawn_needs_no_futex,
}

/// Lists tests that each run as three, since a slow guest needs half the time limit for a whole one.
macro_rules! in_thirds {
    ($($test:ident,)*) => {
        pub const LONG_TESTS: &[crate::harness::Test] = &[$(
            tests!(@one $test, "::1", || $test(|index| index % 3 == 0)),
            tests!(@one $test, "::2", || $test(|index| index % 3 == 1)),
            tests!(@one $test, "::3", || $test(|index| index % 3 == 2)),
        )*];
    };
}

in_thirds! {
    each_call_of_a_rich_spawn_may_fail,
    each_call_of_a_rich_spawn_with_its_own_memory_may_fail,
    each_call_of_a_rich_spawn_without_clone3_may_fail,
    each_call_of_a_rich_staged_spawn_may_fail,
    each_call_of_a_spawn_with_mounts_may_fail,
}

/// Which calls a test makes fail, by a number that each has.
type Share = fn(usize) -> bool;

/// No real call of a spawn gives this.
const FAULT: Errno = Errno::DOM;

/// Calls, the steps that may report their failure, and whether the spawn may succeed all the same.
#[rustfmt::skip]
const OUTCOMES: &[(&[u32], &[Step], bool)] = &[
    (&[k::__NR_clone3, k::__NR_clone], &[Step::Clone, Step::Clone3], false),
    (&[nr::EXECVE, nr::EXECVEAT], &[Step::Exec], false),
    (&[nr::RT_SIGACTION], &[Step::Signals], false),
    (&[nr::RT_SIGPROCMASK], &[Step::Signals, Step::Trace], true),
    (&[nr::MPROTECT], &[Step::Stack], false),
    (&[nr::PIPE2], &[Step::Channel], true),
    (&[nr::SOCKETPAIR, nr::SENDMSG, nr::RECVMSG], &[Step::Channel, Step::Mount], false),
    (&[nr::EPOLL_CREATE1, nr::EPOLL_CTL], &[Step::Channel], false),
    (&[nr::READ, nr::WRITE], &[Step::Channel, Step::IdMap, Step::OomScore, Step::TimeOffsets, Step::Mount], false),
    (&[nr::GETEUID, nr::GETEGID], &[Step::IdMap], true),
    (&[nr::GETRESUID], &[Step::Uid, Step::Capabilities], true),
    (&[nr::OPENAT, k::__NR_openat2], &[Step::IdMap, Step::Open, Step::OomScore, Step::TimeOffsets, Step::Mount, Step::Exec], true),
    (&[k::__NR_pselect6], &[Step::Descriptors], false),
    (&[nr::CLOSE], &[Step::Descriptors, Step::IdMap, Step::Channel, Step::Join, Step::Terminal, Step::Chdir, Step::ParentDeath, Step::Landlock], true),
    (&[nr::FCNTL], &[Step::Descriptors, Step::Exec, Step::Chdir, Step::Join, Step::Terminal, Step::IdMap, Step::Channel, Step::Mount, Step::Landlock, Step::Clone3], false),
    (&[nr::DUP3], &[Step::Descriptors], false),
    (&[nr::CLOSE_RANGE, nr::GETDENTS64, nr::MUNMAP, nr::KILL, nr::SHUTDOWN], &[], true),
    (&[k::__NR_futex, nr::RT_SIGTIMEDWAIT, nr::GETSID, nr::SCHED_YIELD], &[], true),
    (&[nr::UNSHARE], &[Step::Clone, Step::TimeOffsets], true),
    (&[nr::GETTID, nr::PIDFD_GETFD, nr::SETGROUPS, nr::GETGROUPS, nr::GETUID], &[], true),
    (&[nr::GETPID, nr::PIDFD_OPEN], &[Step::ParentDeath, Step::Pidfd, Step::Arguments], true),
    (&[nr::GETPPID], &[Step::ParentDeath, Step::Clone], true),
    (&[nr::PPOLL, nr::CLOCK_GETTIME], &[Step::ParentDeath, Step::Channel, Step::Mount], true),
    (&[nr::SETNS], &[Step::Join, Step::TimeOffsets], true),
    (&[nr::SETSID], &[Step::Setsid], false),
    (&[nr::SETPGID], &[Step::Setpgid], false),
    (&[nr::IOCTL], &[Step::Terminal, Step::Loopback], true),
    (&[nr::GETPGID], &[Step::Terminal], false),
    (&[nr::SETHOSTNAME], &[Step::Hostname], false),
    (&[nr::MOUNT], &[Step::Mount], false),
    (&[nr::PRLIMIT64], &[Step::Limit, Step::Mount], false),
    (&[nr::SETPRIORITY], &[Step::Nice], false),
    (&[nr::SCHED_SETSCHEDULER], &[Step::Scheduler], false),
    (&[nr::CHROOT], &[Step::Chroot, Step::Mount], false),
    (&[nr::CHDIR, nr::FCHDIR], &[Step::Chdir, Step::Mount], false),
    (&[nr::UMASK], &[Step::Umask, Step::Mount], false),
    (&[nr::SETRESGID], &[Step::Gid], false),
    (&[nr::SETRESUID], &[Step::Uid], false),
    (&[nr::CAPGET, nr::CAPSET], &[Step::Capabilities, Step::BoundingSet, Step::Securebits], true),
    (&[nr::OPEN_TREE, nr::MOVE_MOUNT, nr::MOUNT_SETATTR, nr::PIVOT_ROOT, nr::UMOUNT2], &[Step::Mount], false),
    (&[nr::FSOPEN, nr::FSCONFIG, nr::FSMOUNT, nr::MKDIRAT, nr::MKNODAT, nr::SYMLINKAT], &[Step::Mount], false),
    (&[nr::STATX], &[Step::Mount], false),
    (&[nr::GETCWD, nr::READLINKAT, nr::FACCESSAT, k::__NR_pread64], &[Step::Mount], true),
    (&[nr::SOCKET], &[Step::Loopback], false),
    (&[nr::SCHED_SETAFFINITY], &[Step::Affinity], false),
    (&[k::__NR_ioprio_set], &[Step::IoPriority], false),
    (&[nr::LANDLOCK_RESTRICT_SELF], &[Step::Landlock], false),
    (&[nr::SECCOMP], &[Step::Seccomp], false),
    (&[nr::PTRACE], &[Step::Trace], true),
    (&[nr::WAITID, nr::WAIT4], &[Step::Trace, Step::Channel, Step::Exec], true),
];

fn outcomes(call: &Call, mmap: u32) -> (&'static [Step], bool) {
    match (call.number, call.first_argument) {
        // The caller asks this only to explain a refused clone.
        (nr::CAPGET, _) if call.process == 0 => (&[], true),
        // Its questions about the host and about the child have other answers.
        (nr::RT_SIGACTION | nr::SETPGID, _) if call.process == 0 => (&[], true),
        // The child then tries by itself.
        (nr::PRLIMIT64 | nr::SETPRIORITY | nr::SCHED_SETSCHEDULER | k::__NR_ioprio_set, _)
            if call.process == 0 =>
        {
            (&[], true)
        }
        // It does without a copy of its own descriptors, and without an answer to whether it has many.
        (nr::FCNTL, CROWDED_FROM..) if call.process == 0 => (&[Step::Descriptors], true),
        (nr::READ, _) if call.is_waiting() => (&[], true),
        (nr::PRCTL, prctl::PR_GET_SECCOMP | prctl::PR_SME_GET_VL) => (&[], true),
        (nr::PRCTL, prctl::PR_SET_PDEATHSIG) => (&[Step::ParentDeath], false),
        (nr::PRCTL, prctl::PR_SET_NO_NEW_PRIVS) => (&[Step::NoNewPrivs], false),
        (nr::PRCTL, prctl::PR_SET_DUMPABLE) => (&[Step::Join, Step::Seccomp], false),
        (nr::PRCTL, prctl::PR_CAPBSET_DROP) => (&[Step::BoundingSet], true),
        // These read a state back, or narrow the child's access if they fail.
        (
            nr::PRCTL,
            prctl::PR_CAPBSET_READ | prctl::PR_GET_SECUREBITS | prctl::PR_GET_NO_NEW_PRIVS,
        ) => (&[], true),
        (nr::PRCTL, prctl::PR_CAP_AMBIENT) => (&[Step::Capabilities], true),
        (nr::PRCTL, prctl::PR_SET_SECUREBITS) => (&[Step::Securebits], false),
        (nr::PRCTL, _) => (&[Step::Capabilities], false),
        (number, _) if number == mmap => (&[Step::Stack, Step::Channel], false),
        (number, _) => match OUTCOMES.iter().find(|(numbers, ..)| numbers.contains(&number)) {
            Some(&(_, steps, may_succeed)) => (steps, may_succeed),
            None => panic!("no outcome is listed for {call:?}"),
        },
    }
}

/// The number of the call that maps memory, whose name differs by port.
fn mmap_number() -> u32 {
    let subject = || {
        supervisor::enter();
        support::map(1, k::MAP_PRIVATE);
    };
    supervisor::run(subject, |_| Reply::Allow)[0].number
}

fn a_plain_spawn_makes_these_calls() {
    need::clone3();
    need::linux(5, 9);
    let command = probe(&[]);
    let subject = || {
        answers(&command);
        supervisor::enter();
        let child = command.spawn();
        supervisor::leave();
        support::wait(child.unwrap().pid());
    };
    let calls = supervisor::run(subject, as_if_unfiltered);
    let numbers = |process| {
        let own = calls.iter().filter(|call| call.process == process && !call.is_waiting());
        own.map(|call| call.number).collect::<Vec<_>>()
    };
    assert_eq!(numbers(0), [nr::RT_SIGACTION, nr::PRCTL, nr::UNSHARE, k::__NR_clone3]);
    assert_eq!(numbers(1), [nr::CLOSE_RANGE, nr::RT_SIGACTION, nr::RT_SIGPROCMASK, nr::EXECVE]);
    // Only after a sleep in vain, or an answer of "not yet", does the caller make any other call.
    let waits = calls.iter().filter(|call| call.is_waiting()).map(|call| call.number);
    let first = { waits }.find(|&number| number != k::__NR_futex);
    assert!(matches!(first, Some(nr::SETPGID | nr::WAITID)), "{calls:?}");
}

fn a_spawn_needs_no_futex() {
    let (command, gid) = (probe(&["exists:/"]), sys!(nr::GETEGID).unwrap() as u32);
    [k::__NR_futex, nr::FUTEX].into_iter().for_each(|number| seccomp::fail(number, Errno::NOSYS));
    assert_eq!([answer(&command), answer(command.clone().gid(gid))], ["true"; 2]);
}

/// What came of one spawn.
#[derive(Debug)]
struct Trial {
    calls: Vec<Call>,
    /// What the program saw, if it ran.
    result: Result<String, Error>,
}

/// Spawns `command` in a new process, with `victim` made to fail, and checks that nothing is left.
fn trial(launch: Launch, command: &Command<'_>, focus: &Focus, victim: Option<&Call>) -> Trial {
    let (reader, writer) = bareclone::pipe().unwrap();
    let error = support::shared(core::cell::Cell::new(None));
    // If the very call that gives something back is refused, the caller is left with that thing.
    let is_refused = |number| victim.is_some_and(|call| (call.process, call.number) == (0, number));
    let subject = || {
        sys!(nr::DUP3, writer.as_raw_fd(), 1, 0).unwrap();
        let listener = open("/").as_raw_fd();
        let before = Holdings::now();
        focus.enter();
        let result = launch.of(command);
        supervisor::leave();
        sys!(nr::CLOSE, listener).unwrap();
        error.set(result.as_ref().err().copied());
        if let Ok(child) = result {
            while support::wait(child.pid()) != Status::Exited(0) {
                sys!(nr::PTRACE, ptrace::PTRACE_DETACH, child.pid().as_raw(), 0, 0).unwrap();
            }
        }
        if is_refused(nr::WAITID) || is_refused(nr::CLOCK_GETTIME) {
            let _ = support::wait4(-1, k::__WALL);
        }
        support::assert_no_children();
        let after = Holdings::now();
        let (keeps_stack, failed) = (error.get().is_none(), (victim, error.get()));
        assert!(after.fds == before.fds || is_refused(nr::CLOSE), "{failed:?}");
        // A stack is cached once a child has started on it, which with `start` is before any error.
        let may_cache = keeps_stack || launch != Launch::Spawn;
        assert!(after.mapped_size == before.mapped_size || may_cache, "{failed:?}");
        assert!(after.mask == before.mask || keeps_stack && is_refused(nr::RT_SIGPROCMASK));
    };
    let calls = supervisor::run(subject, |call| {
        if victim.is_some_and(|victim| call.repeats(victim)) {
            Reply::Fail(FAULT)
        } else {
            // The library takes fewer shortcuts under a filter, and those must be tried too.
            as_if_unfiltered(call)
        }
    });
    drop(writer);
    let seen = String::from_utf8(fs::read_to_end(reader.as_fd()).unwrap()).unwrap();
    Trial { calls, result: error.get().map_or(Ok(seen), Err) }
}

/// Makes each call of a spawn fail in turn. The spawn must make those in `among_them`.
fn fail_each_call(command: &Command<'_>, among_them: &[u32], share: Share) {
    fail_each_call_of(Launch::Spawn, command, among_them, share);
}

fn fail_each_call_of(launch: Launch, command: &Command<'_>, among_them: &[u32], share: Share) {
    put("stray", 30, 0);
    let mmap = mmap_number();
    let Trial { mut calls, result } = trial(launch, command, &Focus::on_every_call(), None);
    let whole = result.unwrap();
    for number in among_them {
        assert!(calls.iter().any(|call| call.number == *number), "no call {number} in {calls:?}");
    }
    // Of the calls that wait, or that go through each signal or capability, the first stand for all.
    calls.retain(|call| {
        let is_sigpipe = call.first_argument == Signal::PIPE.as_raw() as u32;
        let is_for_each_capability = call.number == nr::PRCTL
            && call.nth > 3
            && [prctl::PR_CAPBSET_READ, prctl::PR_CAPBSET_DROP].contains(&call.first_argument);
        call.nth == 0
            || !call.is_waiting()
                && !is_for_each_capability
                && (call.number != nr::RT_SIGACTION || is_sigpipe)
    });
    // The first clone3 of a spawn into a cgroup is a question, which fails in any case.
    let clones =
        calls.iter().filter(|call| (call.process, call.number) == (0, k::__NR_clone3)).count();
    calls.retain(|call| (call.process, call.number, call.nth, clones) != (0, k::__NR_clone3, 0, 2));
    let is_ours = |call: &&Call| call.number != nr::EXIT && share(call.number as usize + call.nth);
    for victim in calls.iter().filter(is_ours) {
        let (steps, may_succeed) = outcomes(victim, mmap);
        let focus = Focus::on(&[victim.number, nr::PRCTL], &calls);
        let Trial { calls: seen, result } = trial(launch, command, &focus, Some(victim));
        let was_made = seen.iter().any(|call| call.repeats(victim));
        assert!(was_made || victim.is_waiting(), "{victim:?} was not made again");
        let is_right = match &result {
            Ok(seen) => may_succeed && *seen == whole,
            // With no proof that the user stays the same, the kernel's refusal to drop groups stands.
            Err(error) if error.step() == Step::Groups => {
                [nr::GETUID, nr::GETEUID].contains(&victim.number) && error.errno() == Errno::PERM
            }
            Err(error) => steps.contains(&error.step()) && error.errno() == FAULT,
        };
        assert!(is_right, "{victim:?} gave {result:?}, where a whole spawn gives {whole:?}");
    }
}

const PLAIN: [&str; 3] = ["fds:32", "status:SigBlk", "status:SigIgn"];

fn plain() -> Command<'static> {
    support::signals::set_action(Signal::PIPE, support::signals::IGNORE);
    probe(&PLAIN)
}

/// With nearly every option that an ordinary user has, and questions that show each.
fn rich() -> Command<'static> {
    be_ordinary();
    let limit = format!("limit:{}", k::RLIMIT_NOFILE);
    let mut questions = Vec::from(PLAIN);
    questions.extend(["status:Uid", "status:Gid", "status:CapAmb", "status:Umask", "cwd", &limit]);
    questions.extend(["stat:6", "stat:8", "stat:19", "stat:41", "death-signal", "link:/proc/self"]);
    questions.extend(["read:/proc/sys/kernel/hostname", "read:/proc/self/environ"]);
    let (a, b, terminal) = (put("a", 20, 0), put("b", 21, k::O_CLOEXEC), terminal());
    let maps = alloc::vec![
        FdMap::null(0),
        FdMap::new(a, 21),
        FdMap::new(b, 20),
        FdMap::new(put("c", 22, k::O_CLOEXEC), 22),
        FdMap::open("a", OpenFlags::RDONLY, 0, 24),
        FdMap::same_as(24, 25),
        FdMap::close(2),
    ];
    const LIMITS: [Limit; 1] = [Limit::new(Resource::NOFILE, 50, 60)];
    let mut command = probe_by_fd(&questions);
    command.fds(maps.leak()).chroot("/").current_dir_fd(keep(open(temp_dir()))).umask(0o77);
    command.setsid(true).controlling_terminal(terminal).foreground(terminal);
    command.signal_mask(SignalSet::empty().with(Signal::HUP)).parent_death_signal(Signal::KILL);
    command.namespaces(F::NEWUSER | F::NEWNS | F::NEWPID | F::NEWUTS).map_root_user();
    command.extra_environ(&["A=1"]).pid_variable("PID");
    command.hostname("box").mount_proc(true).pidfd(true);
    command.limits(&LIMITS).nice(19).scheduler(Scheduler::Batch);
    command.ambient_capabilities(&[k::CAP_KILL]).no_new_privs(true).clone()
}

fn each_call_of_a_plain_spawn_may_fail() {
    need::clone3();
    fail_each_call(&plain(), &[k::__NR_clone3, nr::CLOSE_RANGE], |_| true);
}

fn each_call_of_a_plain_spawn_without_clone3_or_close_range_may_fail() {
    let command = plain();
    support::set_limit(k::RLIMIT_NOFILE, 64, 64);
    seccomp::fail(k::__NR_clone3, Errno::NOSYS);
    seccomp::fail(nr::CLOSE_RANGE, Errno::NOSYS);
    fail_each_call(&command, &[k::__NR_clone, nr::GETDENTS64], |_| true);
}

fn each_call_of_a_traced_spawn_with_a_high_source_may_fail() {
    need::clone3();
    let (mut command, maps) = (plain(), [FdMap::new(put("high", 900, 0), 7)]);
    command.fds(&maps).traced(true).process_group(0);
    fail_each_call(&command, &[nr::PIDFD_GETFD, nr::PTRACE, nr::SETPGID], |_| true);
}

fn each_call_of_a_rich_spawn_may_fail(share: Share) {
    need::clone3();
    fail_each_call(&rich(), &[k::__NR_clone3, nr::MOUNT, k::__NR_openat2], share);
}

fn each_call_of_a_rich_spawn_with_its_own_memory_may_fail(share: Share) {
    fail_each_call(rich().map_user(5).uid(5).gid(0), &[nr::SETRESUID, nr::MUNMAP], share);
}

fn each_call_of_a_rich_spawn_without_clone3_may_fail(share: Share) {
    let command = rich();
    seccomp::fail(k::__NR_clone3, Errno::NOSYS);
    fail_each_call(&command, &[k::__NR_clone, nr::SOCKETPAIR], share);
}

fn each_call_of_a_rich_staged_spawn_may_fail(share: Share) {
    let mut command = rich();
    let ranges = [IdMap::new(0, sys!(nr::GETEUID).unwrap() as u32, 1)];
    fail_each_call(command.uid_map(&ranges), &[nr::SOCKETPAIR, nr::SENDMSG], share);
}

fn each_call_of_a_spawn_that_joins_may_fail() {
    be_ordinary();
    let resident = Resident::new(|command| {
        command.namespaces(F::NEWUSER | F::NEWPID | F::NEWUTS).map_root_user();
    });
    let questions = ["link:/proc/self/ns/pid", "link:/proc/self/ns/uts", "read:/proc/self/uid_map"];
    let mut command = joining(&resident, &["user", "pid", "uts"], &questions);
    fail_each_call(command.namespaces(F::NEWUSER).map_user(7), &[nr::SETNS, nr::UNSHARE], |_| true);
}

fn each_call_of_a_start_may_fail() {
    fail_each_call_of(Launch::Start, &plain(), &[nr::EPOLL_CTL, nr::SENDMSG], |_| true);
}

fn each_call_of_a_crowded_start_may_fail() {
    need::root();
    let command = plain();
    fill_up_to(300);
    fail_each_call_of(Launch::Start, &command, &[nr::PIDFD_GETFD, nr::RECVMSG], |_| true);
}

fn each_call_of_a_held_start_may_fail() {
    fail_each_call_of(Launch::Hold, &plain(), &[nr::RECVMSG, nr::READ, nr::PIDFD_OPEN], |_| true);
}

fn each_call_of_a_start_in_a_cgroup_may_fail() {
    let cgroup = support::cgroup::Cgroup::new();
    let mut command = probe(&["fds:32", "read:/proc/self/cgroup"]);
    fail_each_call_of(Launch::Start, command.cgroup(cgroup.fd()), &[nr::RECVMSG], |_| true);
}

fn each_call_of_a_spawn_with_mounts_may_fail(share: Share) {
    use bareclone::Mount;
    super::mounts::be_ordinary_with_probe();
    let entries =
        [Mount::bind(make_dir("data", 0o755), "/a/b").read_only(), Mount::symlink("a", "/link")];
    let command =
        super::mounts::in_new_root(&["list:/", "mounts:/", "mode:/", "fds:32", "cwd"], &entries);
    fail_each_call(&command, &[nr::MOVE_MOUNT, nr::PIVOT_ROOT], share);
}

fn each_call_of_a_confined_spawn_may_fail() {
    use super::confinement::{filter, refuse};
    be_ordinary();
    let questions = [
        "loopback",
        "status:CapBnd",
        "securebits",
        "io-priority",
        "cwd",
        "read:/proc/self/oom_score_adj",
    ];
    let (mut command, cpus) = (probe_by_fd(&questions), (0..64).collect::<Vec<_>>());
    command
        .namespaces(F::NEWUSER | F::NEWNET)
        .loopback(true)
        .bounding_capabilities(&[])
        .securebits(1);
    command.cpu_affinity(&cpus).io_priority(bareclone::IoPriority::Idle).oom_score_adj(1000);
    command.seccomp(filter(&[nr::GETCWD], refuse(Errno::RANGE), ptrace::SECCOMP_RET_ALLOW));
    fail_each_call(&command, &[nr::SECCOMP, nr::SOCKET, nr::SCHED_SETAFFINITY], |_| true);
}

fn each_call_of_a_spawn_with_time_offsets_may_fail() {
    need::time_namespace();
    be_ordinary();
    let mut command = probe_by_fd(&["read:/proc/self/timens_offsets"]);
    fail_each_call(
        command.namespaces(F::NEWUSER | F::NEWTIME).time_offsets(1, 2),
        &[nr::SETNS],
        |_| true,
    );
}

fn each_call_of_a_spawn_with_a_ruleset_may_fail() {
    let ruleset = super::confinement::ruleset("/dev");
    let mut command = probe(&[&format!("write:{}", temp("new"))]);
    fail_each_call(command.landlock(&ruleset), &[nr::LANDLOCK_RESTRICT_SELF], |_| true);
}

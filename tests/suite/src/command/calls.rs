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
use super::supervisor::{self, Call, Reply};
use crate::harness::{need, temp_dir};
use crate::support::{self, Status, fs, seccomp};

tests! {
    a_plain_spawn_makes_seven_calls,
    each_call_of_a_plain_spawn_may_fail,
    each_call_of_a_plain_spawn_without_clone3_or_close_range_may_fail,
    each_call_of_a_traced_spawn_with_a_high_source_may_fail,
    each_call_of_a_spawn_that_joins_may_fail,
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
}

/// Which of a process's calls, by index, a test makes fail.
type Share = fn(usize) -> bool;

/// No real call of a spawn gives this.
const FAULT: Errno = Errno::DOM;

/// Calls, the steps that may report their failure, and whether the spawn may succeed all the same.
#[rustfmt::skip]
const OUTCOMES: &[(&[u32], &[Step], bool)] = &[
    (&[k::__NR_clone3, k::__NR_clone], &[Step::Clone], false),
    (&[nr::EXECVE, nr::EXECVEAT], &[Step::Exec], false),
    (&[nr::RT_SIGACTION], &[Step::Signals], false),
    (&[nr::RT_SIGPROCMASK], &[Step::Signals], true),
    (&[nr::MPROTECT], &[Step::Stack], false),
    (&[nr::PIPE2], &[Step::Channel], false),
    (&[nr::READ, nr::WRITE], &[Step::Channel, Step::IdMap], false),
    (&[nr::READLINKAT, nr::GETEUID, nr::GETEGID], &[Step::IdMap], false),
    (&[nr::OPENAT], &[Step::IdMap, Step::Open], true),
    (&[nr::CLOSE], &[Step::Descriptors, Step::IdMap, Step::Channel], true),
    (&[nr::FCNTL], &[Step::Descriptors, Step::Exec, Step::Chdir, Step::Join, Step::Terminal], false),
    (&[nr::DUP3], &[Step::Descriptors], false),
    (&[nr::CLOSE_RANGE, nr::UNSHARE, nr::GETDENTS64, nr::MUNMAP], &[], true),
    (&[nr::GETTID, nr::PIDFD_GETFD, nr::SETGROUPS, nr::GETGROUPS, nr::GETUID], &[], true),
    (&[nr::GETPID, nr::PIDFD_OPEN], &[Step::ParentDeath, Step::Pidfd], true),
    (&[nr::GETPPID], &[Step::ParentDeath, Step::Clone], true),
    (&[nr::PPOLL], &[Step::ParentDeath], false),
    (&[nr::SETNS], &[Step::Join], true),
    (&[nr::SETSID], &[Step::Setsid], false),
    (&[nr::SETPGID], &[Step::Setpgid], false),
    (&[nr::IOCTL], &[Step::Terminal], true),
    (&[nr::GETPGID], &[Step::Terminal], false),
    (&[nr::SETHOSTNAME], &[Step::Hostname], false),
    (&[nr::MOUNT], &[Step::Mount], false),
    (&[nr::PRLIMIT64], &[Step::Limit], false),
    (&[nr::SETPRIORITY], &[Step::Nice], false),
    (&[nr::SCHED_SETSCHEDULER], &[Step::Scheduler], false),
    (&[nr::CHROOT], &[Step::Chroot], false),
    (&[nr::CHDIR, nr::FCHDIR], &[Step::Chdir], false),
    (&[nr::UMASK], &[Step::Umask], false),
    (&[nr::SETRESGID], &[Step::Gid], false),
    (&[nr::SETRESUID], &[Step::Uid], false),
    (&[nr::CAPGET, nr::CAPSET], &[Step::Capabilities], false),
    (&[nr::PTRACE], &[Step::Trace], false),
    (&[nr::WAITID], &[Step::Trace], true),
];

fn outcomes(call: &Call, mmap: u32) -> (&'static [Step], bool) {
    match (call.number, call.first_argument) {
        // The caller asks this only to explain a refused clone.
        (nr::CAPGET, _) if call.process == 0 => (&[], true),
        (nr::PRCTL, prctl::PR_GET_SECCOMP) => (&[], true),
        (nr::PRCTL, prctl::PR_SET_PDEATHSIG) => (&[Step::ParentDeath], false),
        (nr::PRCTL, prctl::PR_SET_NO_NEW_PRIVS) => (&[Step::NoNewPrivs], false),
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

fn a_plain_spawn_makes_seven_calls() {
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
    let calls = supervisor::run(subject, |_| Reply::Allow);
    let expected = [
        (0, nr::RT_SIGPROCMASK),
        (0, k::__NR_clone3),
        (1, nr::CLOSE_RANGE),
        (1, nr::RT_SIGACTION),
        (1, nr::RT_SIGPROCMASK),
        (1, nr::EXECVE),
        (0, nr::RT_SIGPROCMASK),
    ];
    assert_eq!(calls.iter().map(|call| (call.process, call.number)).collect::<Vec<_>>(), expected);
}

/// What came of one spawn.
#[derive(Debug)]
struct Trial {
    calls: Vec<Call>,
    /// What the program saw, if it ran.
    result: Result<String, Error>,
}

/// Spawns `command` in a new process, with `victim` made to fail, and checks that nothing is left.
fn trial(command: &Command<'_>, victim: Option<&Call>) -> Trial {
    let (reader, writer) = bareclone::pipe().unwrap();
    let error = support::shared(core::cell::Cell::new(None));
    // If the very call that gives something back is refused, the caller is left with that thing.
    let is_refused = |number| victim.is_some_and(|call| (call.process, call.number) == (0, number));
    let subject = || {
        sys!(nr::DUP3, writer.as_raw_fd(), 1, 0).unwrap();
        let listener = open("/").as_raw_fd();
        let before = Holdings::now();
        supervisor::enter();
        let result = command.spawn();
        supervisor::leave();
        sys!(nr::CLOSE, listener).unwrap();
        error.set(result.as_ref().err().copied());
        if let Ok(child) = result {
            while support::wait(child.pid()) != Status::Exited(0) {
                sys!(nr::PTRACE, ptrace::PTRACE_DETACH, child.pid().as_raw(), 0, 0).unwrap();
            }
        }
        if is_refused(nr::WAITID) {
            let _ = support::wait4(-1, k::__WALL);
        }
        support::assert_no_children();
        let after = Holdings::now();
        let (keeps_stack, failed) = (error.get().is_none(), (victim, error.get()));
        assert!(after.fds == before.fds || is_refused(nr::CLOSE), "{failed:?}");
        assert!(after.mapped_size == before.mapped_size || keeps_stack, "{failed:?}");
        assert!(after.mask == before.mask || keeps_stack && is_refused(nr::RT_SIGPROCMASK));
    };
    let calls = supervisor::run(subject, |call| {
        if victim.is_some_and(|victim| (victim.process, victim.index) == (call.process, call.index))
        {
            assert_eq!(victim.unwrap().number, call.number);
            Reply::Fail(FAULT)
        } else if (call.number, call.first_argument) == (nr::PRCTL, prctl::PR_GET_SECCOMP) {
            // The library takes fewer shortcuts under a filter, and those must be tried too.
            Reply::Return(0)
        } else {
            Reply::Allow
        }
    });
    drop(writer);
    let seen = String::from_utf8(fs::read_to_end(reader.as_fd()).unwrap()).unwrap();
    Trial { calls, result: error.get().map_or(Ok(seen), Err) }
}

/// Makes each call of a spawn fail in turn. The spawn must make those in `among_them`.
fn fail_each_call(command: &Command<'_>, among_them: &[u32], share: Share) {
    put("stray", 30, 0);
    let (mmap, Trial { mut calls, result }) = (mmap_number(), trial(command, None));
    let whole = result.unwrap();
    for number in among_them {
        assert!(calls.iter().any(|call| call.number == *number), "no call {number} in {calls:?}");
    }
    // Of the calls that ask about each signal in turn, the first stands for all.
    calls.dedup_by(|call, previous| {
        [call, previous].iter().all(|call| {
            call.number == nr::RT_SIGACTION && call.first_argument != Signal::PIPE.as_raw() as u32
        })
    });
    for victim in calls.iter().filter(|call| call.number != nr::EXIT && share(call.index)) {
        let (steps, may_succeed) = outcomes(victim, mmap);
        let result = trial(command, Some(victim)).result;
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
    questions.push("read:/proc/sys/kernel/hostname");
    let (a, b, terminal) = (put("a", 20, 0), put("b", 21, k::O_CLOEXEC), terminal());
    let maps = alloc::vec![
        FdMap::null(0),
        FdMap::new(a, 21),
        FdMap::new(b, 20),
        FdMap::new(put("c", 22, k::O_CLOEXEC), 22),
        FdMap::open("a", OpenFlags::RDONLY, 0, 24),
        FdMap::close(2),
    ];
    const LIMITS: [Limit; 1] = [Limit::new(Resource::NOFILE, 50, 60)];
    let mut command = probe_by_fd(&questions);
    command.fds(maps.leak()).chroot("/").current_dir_fd(keep(open(temp_dir()))).umask(0o77);
    command.setsid(true).controlling_terminal(terminal).foreground(terminal);
    command.signal_mask(SignalSet::empty().with(Signal::HUP)).parent_death_signal(Signal::KILL);
    command.namespaces(F::NEWUSER | F::NEWNS | F::NEWPID | F::NEWUTS).map_root_user();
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
    fail_each_call(&command, &[k::__NR_clone, nr::PIPE2, nr::GETDENTS64], |_| true);
}

fn each_call_of_a_traced_spawn_with_a_high_source_may_fail() {
    need::clone3();
    let (mut command, maps) = (plain(), [FdMap::new(put("high", 900, 0), 7)]);
    command.fds(&maps).traced(true).process_group(0);
    fail_each_call(&command, &[nr::PIDFD_GETFD, nr::PTRACE, nr::SETPGID], |_| true);
}

fn each_call_of_a_rich_spawn_may_fail(share: Share) {
    need::clone3();
    fail_each_call(&rich(), &[k::__NR_clone3, nr::MOUNT, nr::PPOLL], share);
}

fn each_call_of_a_rich_spawn_with_its_own_memory_may_fail(share: Share) {
    fail_each_call(rich().map_user(5).uid(5).gid(0), &[nr::SETRESUID, nr::MUNMAP], share);
}

fn each_call_of_a_rich_spawn_without_clone3_may_fail(share: Share) {
    let command = rich();
    seccomp::fail(k::__NR_clone3, Errno::NOSYS);
    fail_each_call(&command, &[k::__NR_clone, nr::PIPE2], share);
}

fn each_call_of_a_rich_staged_spawn_may_fail(share: Share) {
    let mut command = rich();
    let ranges = [IdMap::new(0, sys!(nr::GETEUID).unwrap() as u32, 1)];
    fail_each_call(command.uid_map(&ranges), &[nr::READLINKAT, nr::WAITID], share);
}

fn each_call_of_a_spawn_that_joins_may_fail() {
    be_ordinary();
    let resident = Resident::new(|command| {
        command.namespaces(F::NEWUSER | F::NEWPID | F::NEWUTS).map_root_user();
    });
    let kinds = [(F::NEWUSER, "user"), (F::NEWPID, "pid"), (F::NEWUTS, "uts")];
    let questions = kinds.map(|(_, name)| &*format!("link:/proc/self/ns/{name}").leak());
    let mut command = probe_by_fd(&questions);
    for (kind, name) in kinds {
        command.join_namespaces(keep(open(&resident.namespace_path(name))), kind);
    }
    fail_each_call(&command, &[nr::SETNS], |_| true);
}

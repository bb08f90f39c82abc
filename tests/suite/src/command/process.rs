//! The directories, resources and PID of the program, the hook before it, and tracing it.

use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::cell::Cell;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::{
    CloneFlags, Errno, FdMap, IdMap, Limit, Resource, Scheduler, Signal, SignalSet, Step, nr,
};
use linux_raw_sys::{general as k, ptrace};

use super::kit::*;
use crate::harness::{need, temp_dir};
use crate::support::cgroup::Cgroup;
use crate::support::{self, Status, fs, seccomp, signals};

tests! {
    the_directory_and_umask_are_the_childs_alone,
    the_root_confines_the_program_and_its_paths,
    limits_are_set_in_the_child_alone,
    the_nice_value_is_absolute,
    each_ordinary_policy_is_set,
    a_real_time_policy_is_set_before_root_is_given_up,
    the_program_starts_in_its_cgroup,
    the_program_never_runs_outside_its_cgroup,
    set_tid_chooses_the_pid,
    the_hook_runs_last_and_its_error_comes_back,
    the_hooks_stack_is_large_and_guarded,
    a_child_killed_before_exec_is_an_error,
    a_traced_program_stops_before_it_runs,
    a_handler_that_reaps_runs_only_once_a_tracee_has_its_mask,
}

fn the_directory_and_umask_are_the_childs_alone() {
    let ours = || [own("cwd", ""), own("status", "Umask")];
    let (before, mut command) = (ours(), probe(&["cwd", "status:Umask"]));
    assert_eq!(answers(&command), before);
    assert_eq!(answers(command.current_dir("/dev").umask(0o123)), ["/dev", "0123"]);
    assert_eq!(answers(command.current_dir_fd(keep(open("/proc")))), ["/proc", "0123"]);
    assert_eq!(ours(), before);
}

fn the_root_confines_the_program_and_its_paths() {
    make_dir("inner", 0o755);
    let mut command = probe_in_temp_root(&["cwd", "exists:/inner", "exists:/proc", "fds:1"]);
    let null = [FdMap::null(0)];
    assert_eq!(answers(command.fds(&null)), ["/", "true", "false", "0=?"]);
    assert_eq!(answers(command.current_dir("/inner"))[0], "/inner");
    assert_fails(probe(&[]).chroot(temp_dir()), Step::Exec, Errno::NOENT);
}

fn limits_are_set_in_the_child_alone() {
    use Resource as R;
    // A value for each, so that two resources cannot be confused.
    let resources = [
        (R::AS, k::RLIMIT_AS, 1 << 30),
        (R::CPU, k::RLIMIT_CPU, 100),
        (R::DATA, k::RLIMIT_DATA, 1 << 29),
        (R::FSIZE, k::RLIMIT_FSIZE, 1 << 28),
        (R::LOCKS, k::RLIMIT_LOCKS, 101),
        (R::MEMLOCK, k::RLIMIT_MEMLOCK, 102),
        (R::MSGQUEUE, k::RLIMIT_MSGQUEUE, 103),
        (R::NOFILE, k::RLIMIT_NOFILE, 104),
        (R::NPROC, k::RLIMIT_NPROC, 105),
        (R::RSS, k::RLIMIT_RSS, 106),
        (R::RTTIME, k::RLIMIT_RTTIME, 107),
        (R::SIGPENDING, k::RLIMIT_SIGPENDING, 108),
        (R::STACK, k::RLIMIT_STACK, 1 << 20),
    ];
    let ours = || resources.map(|(_, number, _)| own("limit", &number.to_string()));
    let before = ours();
    let limits = resources.map(|(resource, _, value)| Limit::new(resource, value, value + 1));
    let questions = resources.map(|(_, number, _)| &*format!("limit:{number}").leak());
    let expected = resources.map(|(.., value)| format!("[{value}, {}]", value + 1));
    assert_eq!(answers(probe(&questions).limits(&limits)), expected);
    assert_eq!(ours(), before);
}

fn the_nice_value_is_absolute() {
    sys!(nr::SETPRIORITY, k::PRIO_PROCESS, 0, 17).unwrap();
    assert_eq!(answer(probe(&["stat:19"]).nice(18)), "18");
    assert_eq!(own("stat", "19"), "17");
}

const POLICY: [&str; 2] = ["stat:41", "stat:40"];

fn each_ordinary_policy_is_set() {
    sys!(nr::SCHED_SETSCHEDULER, 0, k::SCHED_BATCH, &0i32 as *const i32).unwrap();
    let policies = [(Scheduler::Other, "0"), (Scheduler::Batch, "3"), (Scheduler::Idle, "5")];
    for (scheduler, number) in policies {
        assert_eq!(answers(probe(&POLICY).scheduler(scheduler)), [number, "0"]);
    }
    assert_fails(probe(&[]).scheduler(Scheduler::Fifo(0)), Step::Scheduler, Errno::INVAL);
}

fn a_real_time_policy_is_set_before_root_is_given_up() {
    need::guest();
    let mut command = probe(&[POLICY[0], POLICY[1], "stat:19"]);
    command.uid(USER).nice(-5);
    assert_eq!(answers(command.scheduler(Scheduler::Fifo(7))), ["1", "7", "-5"]);
    assert_eq!(answers(command.scheduler(Scheduler::RoundRobin(9))), ["2", "9", "-5"]);
}

fn the_program_starts_in_its_cgroup() {
    let (cgroup, ranges) = (Cgroup::new(), [IdMap::new(0, 0, 10)]);
    let mut command = probe(&["read:/proc/self/cgroup"]);
    let expected = format!("0::{}", cgroup.name());
    assert_eq!(answer(command.cgroup(cgroup.fd())), expected);
    assert_eq!(answer(command.namespaces(CloneFlags::NEWUSER).uid_map(&ranges)), expected);
}

fn the_program_never_runs_outside_its_cgroup() {
    let (cgroup, folder) = (Cgroup::new(), open("/"));
    assert_fails(probe(&[]).cgroup(&folder), Step::Clone3, Errno::BADF);
    cgroup.write("pids.max", "0");
    assert_fails(probe(&[]).cgroup(cgroup.fd()), Step::Clone3, Errno::AGAIN);
    seccomp::fail(k::__NR_clone3, Errno::NOSYS);
    let text = "clone3: INTO_CGROUP needs clone3, which is not available";
    assert_says(probe(&[]).cgroup(cgroup.fd()), Step::Clone3, Errno::NOSYS, text);
}

fn set_tid_chooses_the_pid() {
    need::root();
    need::clone3();
    unshare(CloneFlags::NEWPID);
    support::in_child(|| {
        assert_eq!(answer(probe(&["pid"]).set_tid(&[77])), "77");
        let nested =
            answer(probe(&["status:NSpid"]).namespaces(CloneFlags::NEWPID).set_tid(&[1, 42]));
        assert!(nested.ends_with(" 42 1"), "{nested}");
        assert_fails(probe(&[]).set_tid(&[1]), Step::Clone3, Errno::EXIST);
    });
}

fn the_hook_runs_last_and_its_error_comes_back() {
    let enter = || sys!(nr::CHDIR, c"self".as_ptr()).and(sys!(nr::DUP3, 9, 8, 0)).map(drop);
    let (maps, mut command) = ([FdMap::null(9)], probe(&["cwd", "link:/proc/self/fd/8"]));
    let seen = answers(unsafe { command.current_dir("/proc").fds(&maps).pre_exec(&enter) });
    assert!(seen[0].starts_with("/proc/") && seen[1] == "/dev/null", "{seen:?}");
    let text = "hook: argument outside the domain";
    assert_says(unsafe { command.pre_exec(&|| Err(Errno::DOM)) }, Step::Hook, Errno::DOM, text);
}

fn the_hooks_stack_is_large_and_guarded() {
    let place = support::shared(AtomicUsize::new(0));
    let note_place = || {
        place.store(core::hint::black_box(&Cell::new(0u8)).as_ptr() as usize, SeqCst);
        Ok(())
    };
    answers(&unsafe { probe(&[]).pre_exec(&note_place).clone() });
    // The stack is kept for the next spawn, so it is still among this process's mappings.
    let (place, maps) = (place.load(SeqCst), fs::read("/proc/self/maps"));
    let number = |text: &str| usize::from_str_radix(text, 16).unwrap();
    let fields = maps.lines().map(|line| line.split([' ', '-']).collect::<Vec<_>>());
    let mut starts = fields.map(|fields| (number(fields[0]), number(fields[1]), fields[2]));
    let (_, guard_end, _) =
        starts.rfind(|&(_, end, access)| end <= place && access.is_empty()).unwrap();
    assert!((1000 << 10..1 << 20).contains(&(place - guard_end)), "{place:#x}\n{maps}");
}

fn a_child_killed_before_exec_is_an_error() {
    let die = || sys!(nr::KILL, sys!(nr::GETPID)?, k::SIGKILL).map(drop);
    let text = "hook: the child was killed before it reached exec";
    with_and_without_clone3(|| {
        assert_says(
            &unsafe { probe(&[]).pre_exec(&die).clone() },
            Step::Hook,
            Errno::CANCELED,
            text,
        );
    });
}

fn a_traced_program_stops_before_it_runs() {
    // A signal that is pending before the exec must not stop the child while its tracer is suspended.
    let raise = || sys!(nr::KILL, sys!(nr::GETPID)?, k::SIGWINCH).map(drop);
    let mask = SignalSet::empty().with(Signal::WINCH);
    with_and_without_clone3(|| {
        let mut command = probe(&[]);
        let child = unsafe { command.pre_exec(&raise) }.traced(true).signal_mask(mask).spawn();
        let pid = child.unwrap().pid();
        assert_eq!(support::wait(pid), Status::Stopped(Signal::TRAP.as_raw()));
        assert_eq!(support::status_field(pid, "TracerPid"), own("status", "Pid"));
        let blocked = u128::from_str_radix(&support::status_field(pid, "SigBlk"), 16);
        assert_eq!(blocked, Ok(signals::bit(Signal::WINCH)));
        sys!(nr::PTRACE, ptrace::PTRACE_CONT, pid.as_raw(), 0, 0).unwrap();
        assert_eq!(support::wait(pid), Status::Exited(0));
    });
}

fn a_handler_that_reaps_runs_only_once_a_tracee_has_its_mask() {
    extern "C" fn resume_tracee(_: i32) {
        if let Ok(Some((pid, Status::Stopped(_)))) = support::wait4(-1, k::WNOHANG) {
            assert!(support::status_field(pid, "SigBlk").bytes().all(|digit| digit == b'0'));
            support::kill(pid, Signal::KILL);
        }
    }
    let command = probe(&[]).traced(true).clone();
    for _ in 0..10 {
        signals::handle(Signal::CHLD, resume_tracee);
        let pid = command.spawn().unwrap().pid();
        signals::set_action(Signal::CHLD, signals::DEFAULT);
        let _ = sys!(nr::KILL, pid.as_raw(), k::SIGKILL);
        while support::wait4(-1, 0).is_ok() {}
    }
}

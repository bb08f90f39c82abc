//! Others stop or kill the child, or fork beside it, and the caller keeps control.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicI32, AtomicU32};

use bareclone::{CloneFlags as F, Command, Errno, FdMap, Signal, nr, process, thread};
use linux_raw_sys::general as k;

use super::kit::*;
use super::supervisor::{self, Call, Focus, Reply};
use crate::harness::need;
use crate::support::cgroup::Cgroup;
use crate::support::{self, Latch, Status, fs, seccomp, signals};

tests! {
    a_child_that_is_stopped_once_goes_on,
    a_child_that_is_kept_stopped_is_given_up,
    a_child_goes_on_though_another_thread_consumed_its_stop,
    a_job_that_spawns_stops_and_continues,
    a_handler_runs_while_a_spawn_waits,
    a_signal_ends_a_child_that_waits_for_a_path,
    another_threads_fork_holds_up_nothing,
    a_kill_at_any_call_of_a_joining_spawn_leaves_nothing,
    a_stop_at_any_call_of_a_joining_spawn_is_overcome,
    a_cgroup_that_is_out_of_memory_spares_the_caller,
}

/// With the caller's memory, and with its own.
fn both_kinds() -> [Command<'static>; 2] {
    [succeeding(), succeeding().gid(sys!(nr::GETEGID).unwrap() as u32).clone()]
}

fn a_child_that_is_stopped_once_goes_on() {
    on_each_host(|| {
        for (mut command, launch) in both_kinds().into_iter().zip([Launch::Spawn, Launch::Start]) {
            for launch in [Launch::Spawn, launch] {
                let child = launch.of(unsafe { command.pre_exec(&stop_self) }).unwrap();
                assert_eq!(support::wait(child.pid()), Status::Exited(0));
            }
        }
    });
}

fn a_child_that_is_kept_stopped_is_given_up() {
    let keep_stopped = || loop {
        stop_self()?;
    };
    for mut command in both_kinds() {
        let text = "hook: the child was stopped again and again before it reached exec";
        assert_says(
            unsafe { command.pre_exec(&keep_stopped) },
            bareclone::Step::Hook,
            Errno::CANCELED,
            text,
        );
    }
}

fn a_child_goes_on_though_another_thread_consumed_its_stop() {
    let mut command = probe(&[]);
    let subject = || {
        supervisor::enter();
        let child = unsafe { command.pre_exec(&stop_self) }.spawn().unwrap();
        assert_eq!(support::wait(child.pid()), Status::Exited(0));
    };
    // Each wait finds nothing. No sleep takes any time, so that the test does not.
    supervisor::run(subject, |call| match call.number {
        nr::WAITID | k::__NR_futex => Reply::Return(0),
        _ => Reply::Allow,
    });
}

fn a_job_that_spawns_stops_and_continues() {
    need::real_kernel();
    let [shared, own] = both_kinds();
    for command in [&shared, shared.clone().process_group(0), own.clone().process_group(0)] {
        let (spawns, done) = (support::shared(AtomicI32::new(0)), Latch::new());
        let job = support::fork(|| {
            sys!(nr::SETPGID, 0, 0).unwrap();
            while !done.is_open() {
                let pid = command.spawn().unwrap().pid();
                // The program itself may have been stopped with the job, and is no longer in it.
                support::kill(pid, Signal::KILL);
                support::wait(pid);
                spawns.fetch_add(1, SeqCst);
                sys!(nr::FUTEX, spawns.as_ptr(), k::FUTEX_WAKE, 1).unwrap();
            }
            0
        });
        for round in 0..12 {
            support::wait_while(spawns, spawns.load(SeqCst));
            // A different moment of the next spawn each time.
            (0..round * 4).for_each(|_| _ = sys!(nr::SCHED_YIELD));
            sys!(nr::KILL, -job.as_raw(), k::SIGTSTP).unwrap();
            let stop = support::wait4(job.as_raw(), k::WUNTRACED).unwrap();
            assert_eq!(stop, Some((job, Status::Stopped(Signal::TSTP.as_raw()))));
            sys!(nr::KILL, -job.as_raw(), k::SIGCONT).unwrap();
        }
        done.open();
        assert_eq!(support::wait(job), Status::Exited(0));
    }
}

fn a_handler_runs_while_a_spawn_waits() {
    extern "C" fn handler(_: i32) {
        unblock(temp("fifo"));
    }
    need::real_kernel();
    let command = waiting_for(make_fifo("fifo"));
    signals::handle(Signal::USR1, handler);
    let (me, subject) = (AtomicI32::new(0), || {
        supervisor::enter();
        assert_eq!(support::wait(command.spawn().unwrap().pid()), Status::Exited(0));
    });
    supervisor::run(subject, |call| {
        match (call.process, call.number) {
            (0, _) => me.store(call.pid.as_raw(), SeqCst),
            (1, nr::OPENAT) => _ = sys!(nr::KILL, me.load(SeqCst), k::SIGUSR1).unwrap(),
            _ => {}
        }
        Reply::Allow
    });
}

fn a_signal_ends_a_child_that_waits_for_a_path() {
    let starting = waiting_for(make_fifo("fifo")).start().unwrap();
    support::kill(starting.pid(), Signal::TERM);
    assert_eq!(starting.finish().unwrap_err().errno(), Errno::CANCELED);
}

/// The fork comes when the caller has opened all that it is going to, and lives until the end.
fn another_threads_fork_holds_up_nothing() {
    let (reader, _writer) = bareclone::pipe().unwrap();
    let (mut command, maps) = (probe(&["wait"]), [FdMap::new(&reader, 0)]);
    command.fds(&maps).gid(sys!(nr::GETEGID).unwrap() as u32);
    for (launch, has_clone3) in
        [(Launch::Spawn, false), (Launch::Start, false), (Launch::Start, true)]
    {
        let [now, forked] = [(); 2].map(|()| Latch::new());
        let subject = || {
            let fork = move || {
                now.wait();
                let pid = support::fork(|| {
                    Latch::new().wait();
                    0
                });
                forked.open();
                pid
            };
            let forker = unsafe { thread::Builder::new().spawn(fork) }.unwrap();
            if !has_clone3 {
                seccomp::fail(k::__NR_clone3, Errno::NOSYS);
                answers(&probe(&[]));
            }
            supervisor::enter();
            let child = if launch == Launch::Spawn {
                command.spawn()
            } else {
                let starting = command.start().unwrap();
                assert!(fs::polls_readable(starting.as_fd(), 60));
                starting.finish()
            };
            supervisor::leave();
            for pid in [child.unwrap().pid(), forker.join()] {
                support::kill(pid, Signal::KILL);
                assert_eq!(support::wait(pid), Status::Killed(Signal::KILL));
            }
        };
        supervisor::run(subject, |call| {
            if [k::__NR_clone, k::__NR_clone3].contains(&call.number) {
                now.open();
                forked.wait();
            }
            Reply::Allow
        });
    }
}

/// Spawns once for each call of the intermediate process and of the child, with `interfere` at that call.
fn at_each_call(
    interfere: impl Fn(&Call),
    check: impl Fn(Result<Status, bareclone::Error>, &Call),
) {
    be_ordinary();
    let resident =
        Resident::new(|command| _ = command.namespaces(F::NEWUSER | F::NEWPID).map_root_user());
    let mut command = joining(&resident, &["user", "pid"], &[]);
    command.share_memory(true);
    let run = |focus: Focus, victim: Option<&Call>| {
        let subject = || {
            focus.enter();
            let result = command.spawn().map(|child| support::wait(child.pid()));
            supervisor::leave();
            support::assert_no_children();
            victim.inspect(|victim| check(result, victim));
        };
        supervisor::run(subject, |call| {
            if victim.is_some_and(|victim| call.repeats(victim)) {
                interfere(call);
            }
            Reply::Allow
        })
    };
    let calls = run(Focus::on_every_call(), None);
    assert!(calls.iter().any(|call| call.process == 2));
    for victim in calls.iter().filter(|call| call.process != 0 && call.nth < 2) {
        let seen = run(Focus::on(&[victim.number], &calls), Some(victim));
        assert!(seen.iter().any(|call| call.repeats(victim)), "{victim:?} was not made again");
    }
}

fn a_kill_at_any_call_of_a_joining_spawn_leaves_nothing() {
    let errors = support::shared(AtomicU32::new(0));
    let check = |result: Result<Status, bareclone::Error>, victim: &Call| match result {
        // The intermediate process had done its work, or the child was at its exec.
        Ok(status) => assert!(matches!(status, Status::Exited(0) | Status::Killed(Signal::KILL))),
        Err(error) => {
            assert_eq!(error.errno(), Errno::CANCELED, "{victim:?}: {error}");
            errors.fetch_add(1, SeqCst);
        }
    };
    at_each_call(|call| supervisor::kill_and_wait(call.pid), check);
    assert!(errors.load(SeqCst) > 10);
}

fn a_stop_at_any_call_of_a_joining_spawn_is_overcome() {
    // A stop at the exec could take effect after it, and would then be the program's own affair.
    let stop =
        |call: &Call| (call.number != nr::EXECVEAT).then(|| support::kill(call.pid, Signal::STOP));
    at_each_call(
        |call| _ = stop(call),
        |result, victim| assert_eq!(result, Ok(Status::Exited(0)), "{victim:?}"),
    );
}

/// The OOM killer ends every process that shares its victim's memory.
fn a_cgroup_that_is_out_of_memory_spares_the_caller() {
    let cgroup = Cgroup::new();
    fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory").unwrap();
    cgroup.write("memory.max", "0");
    let mut command = probe(&[]);
    let held = command.start_held().unwrap();
    cgroup.write("cgroup.procs", &alloc::format!("{}", held.pid()));
    // The kill can come before the exec is past returning, or after.
    let results = [held.finish(), command.cgroup(cgroup.fd()).spawn(), Launch::Start.of(&command)];
    for child in results.into_iter().flatten() {
        assert_ne!(support::wait(child.pid()), Status::Exited(0));
    }
    assert!(!cgroup.read("memory.events").contains("oom_kill 0"));
    assert_eq!(support::children_of(process::id()), []);
}

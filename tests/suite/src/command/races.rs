//! What a spawn leaves true of its caller and its child, in cases that take a particular moment or host.

use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use bareclone::{
    CloneFlags as F, Command, Errno, FdMap, Pid, Signal, SignalSet, Stack, Step, nr, process,
    thread,
};
use linux_raw_sys::general as k;

use super::kit::*;
use super::supervisor::{self, Focus, Reply};
use crate::harness::need;
use crate::support::cgroup::Cgroup;
use crate::support::{self, Latch, Status, fs, seccomp};

tests! {
    a_stack_is_freed_though_the_kernel_lost_its_write,
    the_program_has_left_the_callers_memory_beside_a_busy_thread,
    a_record_lock_outlasts_a_spawn,
    a_spawn_keeps_nothing_at_0_1_or_2,
    a_log_line_is_no_go,
    a_slow_child_gets_no_sigcont,
    a_program_that_starts_a_session_gets_no_sigcont_from_status,
    a_child_that_was_continued_passes_no_sigcont_on,
    without_proc_a_consumed_stop_is_overcome,
    a_path_reaches_only_the_descriptor_that_it_names,
    a_spawn_with_its_own_memory_or_session_needs_no_free_descriptor,
    a_filter_that_answers_for_the_kernel_is_not_believed,
    a_hook_that_execs_is_ended,
    a_hook_may_close_every_other_descriptor,
    a_spawn_may_fill_the_childs_table,
    a_frozen_child_of_spawn_holds_no_descriptor_of_the_callers,
    set_tid_may_name_the_next_pid_beside_an_intermediate_process,
}

/// The kernel can lose its write of `CHILD_CLEARTID`. Each of these children does without it.
fn a_stack_is_freed_though_the_kernel_lost_its_write() {
    need::clone3();
    let forget = || sys!(nr::SET_TID_ADDRESS, 0).map(drop);
    let forgetful = || {
        let builder = process::Builder::new().flags(F::VM).stack(Stack::new(1 << 20).unwrap());
        unsafe { builder.spawn(move || forget().is_err().into()) }.unwrap()
    };
    let ends: [&dyn Fn(); 5] = [
        &|| _ = support::wait(unsafe { succeeding().pre_exec(&forget).spawn() }.unwrap().pid()),
        &|| _ = unsafe { Command::new("/no/such").pre_exec(&forget).spawn() }.unwrap_err(),
        &|| assert!(forgetful().wait().unwrap().success()),
        &|| _ = support::wait(forgetful().pid()),
        &|| {
            let pid = forgetful().pid();
            support::wait(pid);
            // This sweeps up the stack of the handle that was dropped.
            unsafe { process::Builder::new().spawn(|| 0) }.unwrap().wait().unwrap();
        },
    ];
    // The first fills the cache of stacks.
    ends[0]();
    for (index, end) in ends.into_iter().enumerate() {
        let before = support::status_field("self", "VmSize");
        end();
        assert_eq!(support::status_field("self", "VmSize"), before, "{index}");
    }
}

/// A thread in `mprotect` holds the lock that an exec needs after it has woken the caller.
fn the_program_has_left_the_callers_memory_beside_a_busy_thread() {
    need::real_kernel();
    const SIZE: usize = 16 << 20;
    let (memory, done) =
        (support::map(SIZE, k::MAP_SHARED | k::MAP_POPULATE) as usize, Latch::new());
    let protect = move || {
        while !done.is_open() {
            [k::PROT_READ, k::PROT_READ | k::PROT_WRITE]
                .into_iter()
                .for_each(|rights| _ = sys!(nr::MPROTECT, memory, SIZE, rights).unwrap());
        }
    };
    let busy = unsafe { thread::Builder::new().spawn(protect) }.unwrap();
    let before = own("read", "/proc/self/oom_score_adj");
    for round in 0..18 {
        let child = Launch::ALL[round % 3]
            .of(probe(&[]).share_memory(true).setsid(round % 4 == 3))
            .unwrap();
        // The kernel gives the score to all that share the memory. `kcmp` would wait for the exec.
        let _ = fs::write(&format!("/proc/{}/oom_score_adj", child.pid()), "987");
        assert_eq!(own("read", "/proc/self/oom_score_adj"), before, "round {round}");
        support::wait(child.pid());
    }
    done.open();
    busy.join();
}

fn a_record_lock_outlasts_a_spawn() {
    need::real_kernel();
    #[cfg(target_pointer_width = "32")]
    const CALLS: [u32; 2] = [k::__NR_fcntl64, k::F_SETLK64];
    #[cfg(target_pointer_width = "64")]
    const CALLS: [u32; 2] = [k::__NR_fcntl, k::F_SETLK];
    let lock = |fd: i32, request: u32| {
        let mut lock = k::flock64 { l_type: k::F_WRLCK as i16, ..unsafe { core::mem::zeroed() } };
        sys!(CALLS[0], fd, request, &raw mut lock).unwrap();
        lock.l_type as u32
    };
    FdMap::reserve_low_numbers(2).unwrap();
    let terminal = terminal();
    support::in_child(|| {
        sys!(nr::SETSID).unwrap();
        sys!(nr::IOCTL, terminal.as_raw_fd(), linux_raw_sys::ioctl::TIOCSCTTY, 0).unwrap();
        let (file, (_reader, writer)) = (
            fs::open(make_file("lock", "", 0o644), k::O_RDWR).unwrap(),
            bareclone::pipe().unwrap(),
        );
        let files = [file.as_fd(), writer.as_fd(), terminal].map(|fd| keep(duplicate(fd, 800)));
        let maps = [FdMap::new(files[0], 5), FdMap::new(files[1], 6)];
        files.iter().for_each(|fd| _ = lock(fd.as_raw_fd(), CALLS[1]));
        for launch in Launch::ALL {
            support::wait(launch.of(probe(&[]).fds(&maps).foreground(terminal)).unwrap().pid());
            assert_eq!(
                files.map(|fd| lock(fd.as_raw_fd(), k::F_OFD_GETLK)),
                [k::F_WRLCK; 3],
                "{launch:?}"
            );
        }
    });
}

fn is_a_closing_pidfd(fdinfo: &str, of: Pid) -> bool {
    let field = |name| fdinfo.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    let flags = u32::from_str_radix(field("flags:").unwrap(), 8).unwrap();
    flags & k::O_CLOEXEC != 0 && field("Pid:") == Some(&format!("{of}"))
}

fn a_spawn_keeps_nothing_at_0_1_or_2() {
    need::root();
    let (plain, pid_namespace) = (probe(&[]), open("/proc/self/ns/pid"));
    let commands = [
        plain.clone().pidfd(true).clone(),
        plain.clone().setsid(true).parent_death_signal(Signal::KILL).clone(),
        plain.clone().join_namespaces(&pid_namespace, F::NEWPID).pidfd(true).clone(),
    ];
    let are_closed =
        |pid: Pid| (0..3).all(|fd| fs::read_link(&format!("/proc/{pid}/fd/{fd}")).is_err());
    for (command, has_clone3) in
        commands.iter().flat_map(|command| [(command, true), (command, false)])
    {
        let subject = || {
            (!has_clone3).then(seccomp::refuse_pidfds_at_the_clone);
            Focus::on(&[nr::EXECVE], &[]).enter();
            (0..3).for_each(|fd| _ = sys!(nr::CLOSE, fd));
            let held = command.start_held().unwrap();
            assert!(are_closed(process::id()));
            for child in [
                held.finish().unwrap(),
                command.spawn().unwrap(),
                Launch::Start.of(command).unwrap(),
            ] {
                child.pidfd().unwrap();
                assert!(are_closed(process::id()));
                support::wait(child.pid());
            }
        };
        supervisor::run(subject, |call| {
            // The kernel puts a pidfd at the lowest free number, and the child may copy the caller's table
            // before the caller has moved it. The child never uses that copy, and the exec closes it.
            let is_clear = |fd| match fs::try_read(&format!("/proc/{}/fdinfo/{fd}", call.pid)) {
                Ok(info) => is_a_closing_pidfd(&info, call.pid),
                Err(errno) => errno == Errno::NOENT,
            };
            assert!(call.number != nr::EXECVE || (0..3).all(is_clear));
            Reply::Allow
        });
    }
}

/// Another thread's line can come in the moment before the socket is moved.
fn a_log_line_is_no_go() {
    need::real_kernel();
    let before = fs::open_fds();
    let held = probe(&[]).start_held().unwrap();
    let is_socket = |fd: &i32| {
        !before.contains(fd) && own("link", &format!("/proc/self/fd/{fd}")).starts_with("socket:")
    };
    let socket = fs::open_fds().into_iter().find(is_socket).unwrap();
    for line in ["a log line\n", "\u{1}", "\u{1}\0\0\0"] {
        raw(socket).write_all(line.as_bytes()).unwrap();
    }
    assert_eq!(held.wait_timeout(Duration::from_millis(100)), Ok(false));
    assert_eq!(support::wait(held.finish().unwrap().pid()), Status::Exited(0));
}

fn blocking_sigcont() -> Command<'static> {
    probe(&["status:ShdPnd"]).signal_mask(SignalSet::empty().with(Signal::CONT)).clone()
}

fn is_none_pending(set: &str) -> bool {
    set.bytes().all(|digit| digit == b'0')
}

fn a_slow_child_gets_no_sigcont() {
    need::real_kernel();
    let fifo = make_fifo("fifo");
    let starting =
        waiting_for(fifo).signal_mask(SignalSet::empty().with(Signal::CONT)).start().unwrap();
    assert_eq!(starting.wait_timeout(Duration::from_millis(2200)), Ok(false));
    assert!(is_none_pending(&support::status_field(starting.pid(), "ShdPnd")));
}

fn a_program_that_starts_a_session_gets_no_sigcont_from_status() {
    // Then neither `setpgid` nor the /proc of another PID namespace shows its exec.
    as_init(false, || {
        let ((input, end_of_input), (answers, output)) =
            (bareclone::pipe().unwrap(), bareclone::pipe().unwrap());
        let (maps, leave) =
            ([FdMap::new(&input, 0), FdMap::new(&output, 1)], || sys!(nr::SETSID).map(drop));
        let timer = support::fork(|| {
            SignalSet::empty().wait_timeout(Duration::from_millis(1300)).map_or(1, |_| 0)
        });
        drop(end_of_input);
        let mut command = probe(&["wait", "status:ShdPnd"]);
        command.fds(&maps).signal_mask(SignalSet::empty().with(Signal::CONT));
        assert!(unsafe { command.pre_exec(&leave) }.status().unwrap().success());
        let mut text = [0; 64];
        let len = answers.as_fd().read(&mut text).unwrap();
        assert!(len > 8 && is_none_pending(str::from_utf8(&text[..len]).unwrap().trim()));
        support::wait(timer);
    });
}

fn a_child_that_was_continued_passes_no_sigcont_on() {
    for launch in Launch::ALL {
        assert!(is_none_pending(
            &answers_by(launch, &unsafe { blocking_sigcont().pre_exec(&stop_self).clone() })[0]
        ));
    }
}

fn without_proc_a_consumed_stop_is_overcome() {
    // The /proc of another PID namespace is as good as none.
    as_init(false, || {
        let (reader, writer) = bareclone::pipe().unwrap();
        let maps = [FdMap::new(&writer, 1)];
        let starting =
            unsafe { blocking_sigcont().fds(&maps).pre_exec(&stop_self).start() }.unwrap();
        assert_eq!(
            process::wait_event().unwrap().unwrap().status().stopped_signal(),
            Some(Signal::STOP)
        );
        assert_eq!(support::wait(starting.finish().unwrap().pid()), Status::Exited(0));
        drop(writer);
        assert!(is_none_pending(
            str::from_utf8(&fs::read_to_end(reader.as_fd()).unwrap()).unwrap().trim()
        ));
    });
}

fn a_path_reaches_only_the_descriptor_that_it_names() {
    need::root();
    let [named, _other] = [20, 21].map(|fd| duplicate(open("/").as_fd(), fd));
    link("/proc/self/fd/21", temp("link"));
    let (path, maps) = (
        format!("/proc/self/fd/{}", named.as_raw_fd()),
        [FdMap::open(temp("link"), bareclone::OpenFlags::RDONLY, 0, 5)],
    );
    let mut command = probe_by_fd(&[]);
    command.inherit_fds(true).uid(USER).current_dir(&*path);
    Launch::ALL.into_iter().for_each(|launch| _ = answers_by(launch, &command));
    assert_fails(command.fds(&maps), Step::Open, Errno::NOENT);
}

fn a_spawn_with_its_own_memory_or_session_needs_no_free_descriptor() {
    need::clone3();
    let commands = [
        probe(&[]).setsid(true).clone(),
        probe(&[]).gid(sys!(nr::GETEGID).unwrap() as u32).setsid(true).clone(),
    ];
    support::set_limit(k::RLIMIT_NOFILE, 64, 64);
    while sys!(nr::DUP, 2).is_ok() {}
    for mut command in commands {
        assert_eq!(support::wait(command.spawn().unwrap().pid()), Status::Exited(0));
        assert_eq!(command.current_dir("/none").spawn().unwrap_err().step(), Step::Chdir);
    }
}

fn a_filter_that_answers_for_the_kernel_is_not_believed() {
    let (command, fifo) = (probe(&["exists:/"]), make_fifo("fifo"));
    let lies = [Errno::ACCES, Errno::PERM, Errno::NOSYS].map(|errno| (nr::SETPGID, errno));
    for (call, errno) in lies.into_iter().chain([(nr::READLINKAT, Errno::NOENT)]) {
        support::in_child(|| {
            seccomp::fail(call, errno);
            assert_eq!(answer(&command), "true");
            assert_fails(&Command::new("/no/such"), Step::Exec, Errno::NOENT);
            assert_eq!(
                waiting_for(fifo).start().unwrap().wait_timeout(Duration::from_millis(30)),
                Ok(false)
            );
        });
    }
}

/// It would skip the steps that come after it.
fn a_hook_that_execs_is_ended() {
    need::real_kernel();
    let (path, (reader, _writer)) = (fs::c(crate::harness::own_path()), bareclone::pipe().unwrap());
    let exec = || {
        let argv = [path.as_ptr(), c"--probe".as_ptr(), c"wait".as_ptr(), core::ptr::null()];
        sys!(nr::EXECVE, path.as_ptr(), argv.as_ptr(), 0).map(drop)
    };
    let maps = [FdMap::new(&reader, 0)];
    for setsid in [false, true] {
        let command =
            unsafe { probe(&[]).fds(&maps).setsid(setsid).traced(true).pre_exec(&exec).clone() };
        as_init(false, || assert_fails(&command, Step::Hook, Errno::CANCELED));
    }
}

/// To the hook, the child of `spawn` has no other descriptors than those of the command.
fn a_hook_may_close_every_other_descriptor() {
    need::linux(5, 9);
    let gid = sys!(nr::GETEGID).unwrap() as u32;
    let close_and_stop = || sys!(nr::CLOSE_RANGE, 3, u32::MAX, 0).and_then(|_| stop_self());
    for mut command in [probe(&[]), probe(&[]).setsid(true).clone(), probe(&[]).gid(gid).clone()] {
        assert_eq!(
            support::wait(unsafe { command.pre_exec(&close_and_stop) }.spawn().unwrap().pid()),
            Status::Exited(0)
        );
    }
}

fn a_spawn_may_fill_the_childs_table() {
    need::clone3();
    let maps: Vec<_> = (3..16).map(|target| FdMap::new(raw(2), target)).collect();
    let command = probe(&[]).setsid(true).fds(&maps).clone();
    sys!(nr::CLOSE_RANGE, 3, u32::MAX, 0).unwrap();
    support::set_limit(k::RLIMIT_NOFILE, 16, 16);
    assert_eq!(support::wait(command.spawn().unwrap().pid()), Status::Exited(0));
}

fn a_frozen_child_of_spawn_holds_no_descriptor_of_the_callers() {
    let cgroup = Cgroup::new();
    put("secret", 20, k::O_CLOEXEC);
    for (inherit, set_tid) in [(false, &[][..]), (true, &[]), (false, &[20000])] {
        cgroup.write("cgroup.freeze", "1");
        let mut command = probe(&[]);
        command.cgroup(cgroup.fd()).inherit_fds(inherit).set_tid(set_tid);
        let spawner = support::fork(|| {
            (support::wait(command.spawn().unwrap().pid()) != Status::Exited(0)).into()
        });
        while cgroup.read("cgroup.procs").is_empty() {
            sys!(nr::SCHED_YIELD).unwrap();
        }
        let folder = format!("/proc/{}/fd", cgroup.read("cgroup.procs"));
        let files: Vec<_> =
            fs::list(&folder).iter().map(|fd| own("link", &format!("{folder}/{fd}"))).collect();
        cgroup.write("cgroup.freeze", "0");
        assert_eq!(support::wait(spawner), Status::Exited(0));
        assert!(!files.iter().any(|file| file == temp("secret")), "{files:?}");
    }
}

fn set_tid_may_name_the_next_pid_beside_an_intermediate_process() {
    need::clone3();
    as_init(true, || {
        let own_namespace = open("/proc/self/ns/pid");
        assert_eq!(
            answer(probe(&["pid"]).join_namespaces(&own_namespace, F::NEWPID).set_tid(&[2])),
            "2"
        );
    });
}

//! `start`, `start_held`, and their handle.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::time::Duration;

use bareclone::{
    CloneFlags as F, Command, Errno, FdMap, IdMap, Limit, OpenFlags, Resource, Signal, Step, nr,
    pipe, process,
};
use linux_raw_sys::{general as k, ptrace};

use super::kit::*;
use crate::harness::{need, own_path, temp_dir};
use crate::support::cgroup::{self, Cgroup};
use crate::support::{self, Latch, Status, fs};

tests! {
    start_returns_before_a_fifo_is_open,
    the_handle_is_ready_when_the_child_has_failed_or_is_killed,
    dropping_the_handle_ends_the_child_and_leaves_nothing,
    dropping_the_handle_of_a_reaped_child_reaches_no_stranger,
    a_forgotten_handle_needs_nothing_that_the_command_borrowed,
    memory_is_shared_as_by_spawn,
    a_hook_keeps_what_it_borrows,
    a_started_program_can_be_traced,
    a_stopped_child_goes_on_when_it_is_asked_after,
    a_stopped_child_goes_on_though_another_wait_consumed_its_stop,
    a_stop_of_the_callers_job_stays_with_that_job,
    a_start_in_a_cgroup_spares_a_pending_pid_namespace,
    a_held_child_is_in_its_namespaces_and_has_only_its_own_descriptors,
    a_held_child_is_mapped_from_outside,
    a_held_child_is_put_in_a_cgroup_without_clone3,
    a_held_child_waits_under_every_host,
    a_held_child_that_fails_early_is_an_error_at_once,
    a_held_child_ends_with_its_caller_and_not_with_a_thread,
    an_init_goes_on_while_a_child_is_frozen,
}

const SOON: Duration = Duration::from_millis(2);
const LONG: Duration = Duration::from_secs(50);

fn start_returns_before_a_fifo_is_open() {
    let fifo = make_fifo("fifo");
    let command = waiting_for(fifo);
    on_each_host(|| {
        let starting = command.start().unwrap();
        assert_eq!([starting.is_ready(), starting.wait_timeout(SOON)], [Ok(false); 2]);
        assert!(!fs::polls_readable(starting.as_fd(), 0));
        unblock(fifo);
        assert!(fs::polls_readable(starting.as_fd(), 60));
        assert_eq!([starting.is_ready(), starting.wait_timeout(Duration::MAX)], [Ok(true); 2]);
        let (pid, child) = (starting.pid(), starting.finish().unwrap());
        assert_eq!((child.pid(), support::wait(pid)), (pid, Status::Exited(0)));
    });
}

fn the_handle_is_ready_when_the_child_has_failed_or_is_killed() {
    let blocked = waiting_for(make_fifo("fifo"));
    on_each_host(|| {
        let (failing, killed) =
            (Command::new("/no/such").start().unwrap(), blocked.start().unwrap());
        support::kill(killed.pid(), Signal::KILL);
        for (starting, errno) in [(failing, Errno::NOENT), (killed, Errno::CANCELED)] {
            assert_eq!(starting.wait_timeout(LONG), Ok(true));
            assert_eq!(starting.finish().unwrap_err().errno(), errno);
        }
        support::assert_no_children();
    });
}

fn dropping_the_handle_ends_the_child_and_leaves_nothing() {
    let (blocked, running) = (waiting_for(make_fifo("fifo")), succeeding());
    let drop_each = || {
        let execed = running.start().unwrap();
        assert_eq!(execed.wait_timeout(LONG), Ok(true));
        let stopped = blocked.start().unwrap();
        support::kill(stopped.pid(), Signal::STOP);
        drop([execed, stopped, blocked.start().unwrap(), blocked.start_held().unwrap()]);
        support::assert_no_children();
    };
    on_each_host(|| {
        // The first round fills the cache of stacks.
        drop_each();
        let before = Holdings::now();
        drop_each();
        assert_eq!(Holdings::now(), before);
    });
}

fn dropping_the_handle_of_a_reaped_child_reaches_no_stranger() {
    need::root();
    need::clone3();
    unshare(F::NEWPID);
    support::in_child(|| {
        let starting = Command::new("/no/such").start().unwrap();
        let pid = process::reap().unwrap().unwrap().0;
        let _stranger =
            Resident::new(|command| _ = command.set_tid(alloc::vec![pid.as_raw()].leak()));
        assert_eq!(starting.finish().unwrap_err().errno(), Errno::NOENT);
    });
}

fn a_forgotten_handle_needs_nothing_that_the_command_borrowed() {
    need::real_kernel();
    const SIZE: usize = 64 << 10;
    let (memory, used) = (support::map(SIZE, k::MAP_PRIVATE), core::cell::Cell::new(0));
    let put = |bytes: *const u8, len: usize| unsafe {
        let place = memory.add(used.replace(used.get() + len.next_multiple_of(8)));
        place.copy_from(bytes, len);
        place
    };
    macro_rules! list {
        ($($item:expr),*) => {{
            let items = [$($item),*];
            let place = put(items.as_ptr().cast(), size_of_val(&items));
            unsafe { core::slice::from_raw_parts(place.cast(), items.len()) }
        }};
    }
    let text = |text: &str| unsafe {
        core::ffi::CStr::from_ptr(put(fs::c(text).as_ptr().cast(), text.len() + 1).cast())
    };

    let (fifo, (reader, writer)) = (make_fifo("fifo"), pipe().unwrap());
    link(own_path(), temp("tool"));
    let questions = ["--probe", "read:/proc/self/environ", "cwd", "fds:9"];
    let args: &[&core::ffi::CStr] =
        list![text(questions[0]), text(questions[1]), text(questions[2]), text(questions[3])];
    let environ: &[&[u8]] = list![text("A=1").to_bytes()];
    let extra: &[&core::ffi::CStr] = list![text("B=2")];
    let maps: &[FdMap<'_>] = list![
        FdMap::open(text(fifo), OpenFlags::RDONLY, 0, 0),
        FdMap::new(&writer, 1),
        FdMap::open(text("/dev/zero"), OpenFlags::RDONLY, 0, 2)
    ];
    let limits: &[Limit] = list![Limit::new(Resource::CORE, 0, 0)];
    let mut command = Command::new(text("tool"));
    command
        .search_path(text(temp_dir()))
        .current_dir(text("/dev"))
        .args(args)
        .fds(maps)
        .limits(limits);
    command.environ(environ).extra_environ(extra).pid_variable(text("PID")).share_memory(true);

    // The first has taken no step when the memory goes, and the second is forgotten.
    let (mut held, started) = (command.start_held().unwrap(), command.start().unwrap());
    let pids = [held.pid(), started.pid()];
    assert!(pids.into_iter().all(shares_memory_with));
    core::mem::forget(started);
    sys!(nr::MUNMAP, memory, SIZE).unwrap();
    drop(writer);
    held.release().unwrap();
    let _unblocks_both = fs::open(fifo, k::O_RDWR | k::O_CLOEXEC).unwrap();
    let output = String::from_utf8(fs::read_to_end(reader.as_fd()).unwrap()).unwrap();
    let mut lines: Vec<_> = output.lines().map(String::from).collect();
    let mut expected = pids
        .map(|pid| [format!("A=1,B=2,PID={pid},"), "/dev".into(), "0=fifo 1=pipe 2=zero".into()])
        .concat();
    lines.sort();
    expected.sort();
    assert_eq!(lines, expected);
    held.finish().map(drop).unwrap();
    assert_eq!(pids.map(support::wait), [Status::Exited(0); 2]);
}

fn memory_is_shared_as_by_spawn() {
    let (mut command, gid) = (waiting_for(make_fifo("fifo")), sys!(nr::GETEGID).unwrap() as u32);
    with_and_without_clone3(|| assert!(shares_memory_with(command.start().unwrap().pid())));
    assert!(!shares_memory_with(command.gid(gid).start().unwrap().pid()));
}

fn a_hook_keeps_what_it_borrows() {
    let mut errno = Errno::DOM;
    let place = &raw mut errno as usize;
    let hook = || Err(unsafe { (place as *const Errno).read_volatile() });
    let mut starting =
        unsafe { succeeding().share_memory(true).pre_exec(&hook).start_held() }.unwrap();
    unsafe { (place as *mut Errno).write_volatile(Errno::RANGE) };
    starting.release().unwrap();
    assert_eq!(starting.finish().unwrap_err().errno(), Errno::DOM);
}

fn a_started_program_can_be_traced() {
    let starting = probe(&[]).traced(true).start().unwrap();
    // As an init's wait for any child would, this consumes the notification of the trap first.
    assert_eq!(support::wait(starting.pid()), Status::Stopped(Signal::TRAP.as_raw()));
    let pid = starting.finish().unwrap().pid();
    assert!(support::status_field(pid, "SigBlk").bytes().all(|digit| digit == b'0'));
    sys!(nr::PTRACE, ptrace::PTRACE_CONT, pid.as_raw(), 0, 0).unwrap();
    assert_eq!(support::wait(pid), Status::Exited(0));
}

/// The files in the temporary folder that the process has open.
fn temp_files_of(pid: bareclone::Pid) -> Vec<String> {
    let links = fs::list(&format!("/proc/{pid}/fd")).into_iter();
    let paths = links.filter_map(|fd| fs::read_link(&format!("/proc/{pid}/fd/{fd}")).ok());
    paths.filter_map(|path| Some(path.strip_prefix(temp_dir())?.into())).collect()
}

fn a_held_child_is_in_its_namespaces_and_has_only_its_own_descriptors() {
    need::root();
    let resident = Resident::new(|command| _ = command.namespaces(F::NEWNET));
    let (_, _, maps) = (
        put("secret", 20, k::O_CLOEXEC),
        put("stray", 21, 0),
        [FdMap::new(put("given", 22, k::O_CLOEXEC), 5)],
    );
    let namespace =
        |pid: &dyn core::fmt::Display, name| own("link", &format!("/proc/{pid}/ns/{name}"));
    with_and_without_clone3(|| {
        for (created, inherit) in [(F::empty(), false), (F::NEWUTS, false), (F::empty(), true)] {
            let mut command = joining(&resident, &["net"], &[]);
            let held =
                command.namespaces(created).inherit_fds(inherit).fds(&maps).start_held().unwrap();
            assert_eq!(temp_files_of(held.pid()), ["/given", "/stray"][..1 + usize::from(inherit)]);
            assert_eq!(namespace(&held.pid(), "net"), namespace(&resident.child.pid(), "net"));
            assert_eq!(
                namespace(&held.pid(), "uts") == namespace(&"self", "uts"),
                created.is_empty()
            );
            assert_eq!(support::wait(held.finish().unwrap().pid()), Status::Exited(0));
        }
    });
}

fn a_held_child_is_mapped_from_outside() {
    need::root();
    let (reader, writer) = pipe().unwrap();
    let (mut command, maps) = (probe_by_fd(&["status:Uid"]), [FdMap::new(&writer, 1)]);
    let mut held = command.namespaces(F::NEWUSER).uid(7).gid(7).fds(&maps).start_held().unwrap();
    for file in ["uid_map", "gid_map"] {
        fs::write(&format!("/proc/{}/{file}", held.pid()), "0 100000 10").unwrap();
    }
    // A second release does nothing.
    assert_eq!([held.release(), held.release()], [Ok(()); 2]);
    assert_eq!(support::wait(held.finish().unwrap().pid()), Status::Exited(0));
    drop(writer);
    assert_eq!(fs::read_to_end(reader.as_fd()).unwrap(), b"7 7 7 7\n");
}

fn a_held_child_is_put_in_a_cgroup_without_clone3() {
    let cgroup = Cgroup::new();
    bareclone::set_legacy_only(true);
    let held = probe(&[]).start_held().unwrap();
    cgroup.write("cgroup.procs", &held.pid().to_string());
    assert_eq!(cgroup::of(held.pid()), cgroup.name());
    assert_eq!(support::wait(held.finish().unwrap().pid()), Status::Exited(0));
}

fn a_held_child_waits_under_every_host() {
    let maps = [FdMap::open(temp("made"), OpenFlags::CREAT, 0o644, 5)];
    for legacy_only in [false, true] {
        bareclone::set_legacy_only(legacy_only);
        let mut held = succeeding().fds(&maps).start_held().unwrap();
        assert_eq!((held.wait_timeout(SOON), fs::exists(temp("made"))), (Ok(false), false));
        held.release().unwrap();
        assert_eq!((held.wait_timeout(LONG), fs::exists(temp("made"))), (Ok(true), true));
        assert_eq!(support::wait(held.finish().unwrap().pid()), Status::Exited(0));
        fs::remove_all(temp("made"));
    }
}

fn a_held_child_that_fails_early_is_an_error_at_once() {
    let error = succeeding().join_namespaces(&open("/"), F::NEWNET).start_held().unwrap_err();
    assert_eq!((error.step(), error.errno()), (Step::Join, Errno::INVAL));
    support::assert_no_children();
}

fn a_held_child_ends_with_its_caller_and_not_with_a_thread() {
    need::user_namespace();
    let held = in_thread(|| probe(&[]).start_held().unwrap());
    assert_eq!(support::wait(held.finish().unwrap().pid()), Status::Exited(0));

    process::set_subreaper(true).unwrap();
    let pids = support::shared(core::cell::Cell::new(None));
    for (kinds, legacy_only) in
        [(F::empty(), false), (F::NEWUSER | F::NEWPID, false), (F::empty(), true)]
    {
        let done = Latch::new();
        support::in_child(|| {
            bareclone::set_legacy_only(legacy_only);
            let held = probe(&[]).namespaces(kinds).start_held().unwrap();
            // A fork keeps the caller's descriptors open. Only a pidfd sees past that.
            let fork = support::fork(|| {
                (!legacy_only).then(|| done.wait());
                0
            });
            pids.set(Some((held.pid(), fork)));
            core::mem::forget(held);
        });
        let (held, fork) = pids.get().unwrap();
        assert_eq!(support::wait(held), Status::Exited(127));
        done.open();
        support::wait(fork);
    }
}

fn an_init_goes_on_while_a_child_is_frozen() {
    let cgroup = Cgroup::new();
    unshare(F::NEWPID);
    support::in_child(|| {
        assert_eq!(process::id().as_raw(), 1);
        cgroup.write("cgroup.freeze", "1");
        let (reader, writer) = pipe().unwrap();
        const RANGES: [IdMap; 1] = [IdMap::new(0, 0, 10)];
        let (other, mut frozen) = (probe(&[]), probe(&[]));
        let to_kill = frozen.cgroup(cgroup.fd()).start().unwrap();
        let to_thaw = frozen.namespaces(F::NEWUSER).uid_map(&RANGES).start().unwrap();
        let held = frozen.start_held().unwrap();
        // No frozen child has a descriptor of ours.
        drop(writer);
        assert_eq!(reader.as_fd().read(&mut [0]), Ok(0));
        for _ in 0..100 {
            let child = Launch::Start.of(&other).unwrap();
            let (pid, status) = process::reap().unwrap().unwrap();
            assert!(pid == child.pid() && status.success());
        }
        assert_eq!([to_kill.is_ready(), to_thaw.is_ready()], [Ok(false); 2]);
        drop(to_kill);
        cgroup.write("cgroup.freeze", "0");
        for starting in [to_thaw, held] {
            assert_eq!(support::wait(starting.finish().unwrap().pid()), Status::Exited(0));
        }
        support::assert_no_children();
    });
}

fn a_stopped_child_goes_on_when_it_is_asked_after() {
    let mut held = succeeding().start_held().unwrap();
    support::kill(held.pid(), Signal::STOP);
    held.release().unwrap();
    while !held.is_ready().unwrap() {
        sys!(nr::SCHED_YIELD).unwrap();
    }
    assert_eq!(support::wait(held.finish().unwrap().pid()), Status::Exited(0));
}

fn a_stopped_child_goes_on_though_another_wait_consumed_its_stop() {
    let starting = unsafe { probe(&[]).pre_exec(&stop_self).start() }.unwrap();
    let event = process::wait_event().unwrap().unwrap();
    assert_eq!(event.status().stopped_signal(), Some(Signal::STOP));
    // An event loop asks now and then, and never waits.
    while !starting.is_ready().unwrap() {
        sys!(nr::PPOLL, 0, 0, [0i64, 50_000_000].as_mut_ptr()).unwrap();
    }
    assert_eq!(support::wait(starting.finish().unwrap().pid()), Status::Exited(0));
}

fn a_stop_of_the_callers_job_stays_with_that_job() {
    let mut held = probe(&[]).process_group(0).start_held().unwrap();
    support::kill(held.pid(), Signal::TSTP);
    held.release().unwrap();
    assert!(fs::polls_readable(held.as_fd(), 60));
    assert_eq!(support::wait(held.finish().unwrap().pid()), Status::Exited(0));
}

fn a_start_in_a_cgroup_spares_a_pending_pid_namespace() {
    let cgroup = Cgroup::new();
    unshare(F::NEWPID);
    assert_eq!(answers_by(Launch::Start, probe(&["pid"]).cgroup(cgroup.fd())), ["1"]);
}

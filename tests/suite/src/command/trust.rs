//! What the child enters, and what it reports, is not trusted.

use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;

use bareclone::{CloneFlags as F, Command, Errno, FdMap, IdMap, OpenFlags, Step, nr, process};
use linux_raw_sys::general as k;

use super::kit::*;
use super::supervisor::{self, Reply};
use crate::harness::need;
use crate::support::{self, Status, fs, seccomp, signals};

tests! {
    a_containers_root_cannot_read_the_child_at_any_call,
    hiding_the_child_in_a_pid_namespace_leaves_the_caller_dumpable,
    null_is_the_callers_whatever_is_joined,
    strays_are_closed_whatever_proc_is_joined,
    a_fake_proc_of_the_callers_is_seen_through,
    no_link_leads_the_child_to_a_descriptor_of_the_callers,
    no_link_in_a_foreign_tree_leads_to_the_callers_program_or_memory,
    a_path_that_names_a_descriptor_outright_reaches_it,
    id_maps_go_through_the_callers_proc,
    no_link_leads_the_child_to_the_callers_proc,
    a_scribbled_report_does_no_harm,
    a_pidfd_is_there_whoever_reaps_the_child,
}

fn a_containers_root_cannot_read_the_child_at_any_call() {
    be_ordinary();
    let resident =
        Resident::new(|command| _ = command.namespaces(F::NEWUSER | F::NEWPID).map_root_user());
    let user = open(&resident.namespace_path("user"));
    let root_can_read = |pid| {
        let spy = support::fork(|| {
            sys!(nr::SETNS, user.as_raw_fd(), 0).unwrap();
            let opens = |file| fs::open(&format!("/proc/{pid}/{file}"), 0).is_ok();
            ["mem", "environ", "fd/2"].into_iter().any(opens).into()
        });
        support::wait(spy) != Status::Exited(0)
    };
    assert!(root_can_read(resident.child.pid()));
    let mut command = joining(&resident, &["user", "pid"], &[]);
    command.uid(0).gid(0);
    for command in [
        &command,
        command.clone().share_memory(true),
        command.clone().namespaces(F::NEWUSER).map_root_user(),
        &joining(&resident, &["user"], &[]),
    ] {
        let subject = || {
            supervisor::enter();
            assert_eq!(support::wait(command.spawn().unwrap().pid()), Status::Exited(0));
        };
        let (mut has_joined, mut looks) = (false, 0);
        supervisor::run(subject, |call| {
            if has_joined && call.process != 0 && call.number != nr::RT_SIGACTION {
                assert!(!root_can_read(call.pid), "at {call:?}");
                looks += 1;
            }
            has_joined |= call.number == nr::SETNS;
            Reply::Allow
        });
        assert!(looks >= 3);
    }
}

fn hiding_the_child_in_a_pid_namespace_leaves_the_caller_dumpable() {
    need::root();
    let resident = Resident::new(|command| _ = command.namespaces(F::NEWPID));
    answers(&joining(&resident, &["pid"], &[]));
    assert!(is_dumpable());
}

fn null_is_the_callers_whatever_is_joined() {
    need::root();
    put("secret", 9, k::O_CLOEXEC);
    let mut command = joining_mounts(&["fds:1"], || {
        fs::mount("tmpfs", "/dev", 0).unwrap();
        link("/proc/self/fd/9", "/dev/null");
    });
    let maps = [FdMap::null(0), FdMap::new(put("high", 20, 0), 5)];
    command.fds(&maps).uid(USER);
    with_and_without_clone3(|| assert_eq!(answer(&command), "0=null"));
}

fn fake_proc() {
    fs::mount("tmpfs", "/proc", 0).unwrap();
    ["/proc/thread-self", "/proc/thread-self/fd"]
        .into_iter()
        .for_each(|path| fs::make_dir(path).unwrap());
}

fn strays_are_closed_whatever_proc_is_joined() {
    need::root();
    let command = joining_mounts(&["fds:64"], fake_proc);
    put("stray", 40, 0);
    bareclone::set_legacy_only(true);
    assert_eq!(answer(&command), "0=? 1=? 2=?");
}

fn a_fake_proc_of_the_callers_is_seen_through() {
    unshare_mounts();
    fake_proc();
    put("stray", 40, 0);
    support::set_limit(k::RLIMIT_NOFILE, 64, 64);
    bareclone::set_legacy_only(true);
    assert_eq!(answer(&probe(&["fds:64"])), "0=? 1=? 2=?");
}

/// The new user can plant links, and /proc/self/fd opens whatever the child still holds.
fn no_link_leads_the_child_to_a_descriptor_of_the_callers() {
    need::root();
    make_dir("closed", 0o700);
    let (folder, file) =
        (open(make_dir("closed/folder", 0o755)), open(make_file("closed/file", "", 0o644)));
    let (folder, file) = (duplicate(folder.as_fd(), 20), duplicate(file.as_fd(), 20));
    sys!(nr::DUP3, file.as_raw_fd(), 0, k::O_CLOEXEC).unwrap();
    for fd in [folder.as_raw_fd(), file.as_raw_fd(), 0] {
        link(&format!("/proc/self/fd/{fd}"), temp(fd));
    }
    let through = |fd: i32| temp(fd);
    for inherit in [false, true] {
        let mut command = probe_by_fd(&[]);
        command.uid(USER).gid(USER).inherit_fds(inherit);
        assert_fails(
            command.clone().current_dir(through(folder.as_raw_fd())),
            Step::Chdir,
            Errno::NOENT,
        );
        // Onto another number, and onto the very one that the caller has it at.
        for (source, target) in
            [(file.as_raw_fd(), 30), (file.as_raw_fd(), file.as_raw_fd()), (0, 30)]
        {
            let maps = [FdMap::open(through(source), OpenFlags::RDONLY, 0, target)];
            assert_fails(command.clone().fds(&maps), Step::Open, Errno::NOENT);
        }
    }
}

fn no_link_in_a_foreign_tree_leads_to_the_callers_program_or_memory() {
    need::root();
    need::linux(5, 6);
    let joined = joining_mounts(&["wait"], || {});
    link("/proc/self/exe", temp("program"));
    link("/proc/self/mem", temp("memory"));
    for mut command in [joined, probe_by_fd(&["wait"]).chroot("/").clone()] {
        let maps = [FdMap::open(temp("program"), OpenFlags::RDONLY, 0, 5)];
        assert_fails(command.clone().fds(&maps), Step::Open, Errno::LOOP);

        let (reader, writer) = bareclone::pipe().unwrap();
        let maps = alloc::vec![
            FdMap::new(keep(reader), 0),
            FdMap::open(temp("memory"), OpenFlags::RDONLY, 0, 5)
        ];
        let child = command.fds(maps.leak()).share_memory(true).pidfd(true).spawn().unwrap();
        let memory = sys!(nr::PIDFD_GETFD, child.pidfd().unwrap().as_raw_fd(), 5, 0).unwrap();
        // Address 0 of memory that is in use is an error. The exec lets the caller go on before it
        // drops the child's old memory; the caller's own memory would stay in use for ever.
        while raw(memory as i32).read(&mut [0]) == Err(Errno::IO) {
            sys!(nr::SCHED_YIELD).unwrap();
        }
        assert_eq!(raw(memory as i32).read(&mut [0]), Ok(0));
        drop(writer);
        assert_eq!(support::wait(child.pid()), Status::Exited(0));
    }
}

fn a_path_that_names_a_descriptor_outright_reaches_it() {
    need::root();
    let (program, root) = (open("/proc/self/exe"), open("/"));
    let [program, root] = [&program, &root].map(|fd| format!("/proc/self/fd/{}", fd.as_raw_fd()));
    for launch in [Launch::Spawn, Launch::Start] {
        answers_by(launch, Command::new(&*program).args(asking(&[])).inherit_fds(true).gid(0));
        answers_by(launch, probe(&[]).inherit_fds(true).chroot(&*root));
    }
}

fn id_maps_go_through_the_callers_proc() {
    need::root();
    let mut command = joining_mounts(&["uid"], fake_proc);
    command.namespaces(F::NEWUSER);
    const RANGES: [IdMap; 1] = [IdMap::new(7, 0, 10)];
    with_and_without_clone3(|| {
        assert_eq!(answer(command.clone().map_user(5)), "5");
        assert_eq!(answer(command.clone().uid_map(&RANGES)), "7");
    });
}

/// The child takes that folder along for its id maps. As its directory, it would be a way out.
fn no_link_leads_the_child_to_the_callers_proc() {
    need::root();
    let mut command = joining_mounts(&[], || {});
    command.namespaces(F::NEWUSER).map_user(5);
    answers(&command);
    for fd in 3..32 {
        link(&format!("/proc/self/fd/{fd}"), temp(fd));
        let result = command.clone().current_dir(temp(fd)).spawn().map(drop);
        assert_eq!(result.map_err(|error| error.step()), Err(Step::Chdir), "{fd}");
    }
}

fn shared_pages() -> Vec<usize> {
    let maps = fs::read("/proc/self/maps");
    let shared = maps.lines().filter(|line| line.contains(" rw-s "));
    shared.map(|line| usize::from_str_radix(line.split('-').next().unwrap(), 16).unwrap()).collect()
}

fn a_scribbled_report_does_no_harm() {
    need::real_kernel();
    let bystander = Resident::new(|_| {});
    let (known, gid) = (shared_pages(), sys!(nr::GETEGID).unwrap() as u32);
    for word in [0, -1, 0x7f7f_7f7f, bystander.child.pid().as_raw()] {
        let scribble = || {
            let report = shared_pages().into_iter().find(|page| !known.contains(page)).unwrap();
            unsafe { (report as *mut [i32; 32]).write_volatile([word; 32]) };
            process::exit(0)
        };
        for launch in [Launch::Spawn, Launch::Start] {
            let command = unsafe { probe(&[]).gid(gid).pre_exec(&scribble).clone() };
            match launch.of(&command) {
                Ok(child) => assert_eq!(support::wait(child.pid()), Status::Exited(0)),
                Err(error) => assert!(error.to_string().ends_with(&format!("({})", error.errno()))),
            }
            assert_eq!(support::children_of(process::id()), [bystander.child.pid()]);
        }
    }
}

/// With `SIGCHLD` ignored the kernel reaps at once, and with the filter no pidfd can be opened late.
fn a_pidfd_is_there_whoever_reaps_the_child() {
    need::clone3();
    let ranges = [IdMap::new(0, be_ordinary().0 as u32, 1)];
    let resident =
        Resident::new(|command| _ = command.namespaces(F::NEWUSER | F::NEWPID).map_root_user());
    let mapped = probe_by_fd(&[]).namespaces(F::NEWUSER).uid_map(&ranges).clone();
    let commands = [mapped, joining(&resident, &["user", "pid"], &[])];
    with_and_without_clone3(|| {
        signals::set_action(bareclone::Signal::CHLD, signals::IGNORE);
        if sys!(k::__NR_clone3, 0, 0) == Err(Errno::INVAL) {
            seccomp::fail(nr::PIDFD_OPEN, Errno::NOSYS);
        }
        for command in &commands {
            let child = command.clone().pidfd(true).spawn().unwrap();
            support::until_children_are_released();
            assert!(fs::polls_readable(child.pidfd().unwrap(), 0));
            assert_eq!(child.kill(bareclone::Signal::KILL).unwrap_err().errno(), Errno::SRCH);
        }
    });
}

//! Each guard, with each call that it uses refused: the program sees the guard, or the spawn fails.
//!
//! The calls are learnt by watching a spawn. A refusal can bring out the calls of a fallback, and those are
//! then refused as well.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::Cell;

use bareclone::{
    CloneFlags as F, Command, Errno, Error, FdMap, Filter, Limit, Mount, OpenFlags, Resource,
    Signal, SignalSet, nr,
};
use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::SECCOMP_RET_ALLOW;

use super::confinement::{filter, refuse, ruleset};
use super::escapes::{image, with_a_foreign_source};
use super::kit::*;
use super::supervisor::{self, Call, Focus, Reply};
use crate::harness::{Host, host, need};
use crate::programs::program;
use crate::support::{self, Status, capabilities, fs, signals};

tests! {
    strays_are_closed,
    close_on_exec_descriptors_are_out_of_reach,
    the_ids_change_and_groups_and_capabilities_go,
    the_capability_sets_are_as_asked,
    no_new_privs_and_the_filter_are_on,
    the_ruleset_binds,
    new_namespaces_have_their_maps_and_pass_no_mounts,
    namespaces_are_joined,
    limits_and_signals_are_set,
    no_directory_is_outside_the_root,
    no_file_is_outside_the_root,
    no_program_is_outside_the_root,
    a_root_without_capabilities_is_handed_no_file,
    a_read_only_bind_is_so_throughout,
    the_old_root_is_gone,
    the_callers_devices_cannot_be_changed,
    what_the_list_hides_stays_hidden,
    a_source_is_the_callers_after_a_join,
    masks_files_and_remounts_hold,
    the_root_is_read_only_with_what_came_with_it,
    a_descriptors_bind_is_read_only_and_passes_nothing_out,
    files_of_proc_are_written,
    root_has_only_the_given_sets,
    each_filter_is_on_and_no_capability_is_left,
}

/// A system call. For `prctl` it may be one request.
type Refusal = (u32, Option<u32>);

struct Guard<'a> {
    command: &'a Command<'a>,
    /// What the program answers, or `None` if the guard is that the spawn fails.
    expected: Option<&'a [&'a str]>,
    trials: Cell<usize>,
}

impl Guard<'_> {
    /// Returns what the spawn's new processes have called, if `is_watched`.
    fn try_with(&self, refused: &[Refusal], errno: Errno, is_watched: bool) -> Vec<Refusal> {
        let (reader, writer) = bareclone::pipe().unwrap();
        let error = support::shared(Cell::new(None::<Error>));
        let numbers: Vec<_> = refused.iter().map(|refusal| refusal.0).collect();
        let focus = if is_watched { Focus::on_every_call() } else { Focus::on(&numbers, &[]) };
        let subject = || {
            sys!(nr::DUP3, writer.as_raw_fd(), 1, 0).unwrap();
            focus.enter();
            let result = self.command.spawn();
            supervisor::leave();
            match result {
                Ok(child) => assert_eq!(support::wait(child.pid()), Status::Exited(0)),
                Err(failure) => error.set(Some(failure)),
            }
        };
        let is_refused = |call: &Call| {
            refused.iter().any(|&(number, request)| {
                number == call.number
                    && request.is_none_or(|request| request == call.first_argument)
            })
        };
        let calls = supervisor::run(subject, |call| {
            if is_refused(call) { Reply::Fail(errno) } else { Reply::Allow }
        });
        drop(writer);
        let seen = String::from_utf8(fs::read_to_end(reader.as_fd()).unwrap()).unwrap();
        match error.get() {
            Some(error) => assert!(!refused.is_empty() || self.expected.is_none(), "{error}"),
            None => assert_eq!(
                Some(&seen.lines().collect::<Vec<_>>()[..]),
                self.expected,
                "with {errno} for {refused:?}"
            ),
        }
        let is_exec = |call: &&Call| [nr::EXECVE, nr::EXECVEAT, nr::EXIT].contains(&call.number);
        let own = calls
            .iter()
            .filter(|call| call.process != 0 || call.number == k::__NR_clone3)
            .take_while(|call| !is_exec(call));
        let mut used: Vec<_> = own
            .flat_map(|call| {
                [
                    (call.number, None),
                    (call.number, (call.number == nr::PRCTL).then_some(call.first_argument)),
                ]
            })
            .collect();
        used.sort();
        used.dedup();
        used
    }

    /// Refuses each of `used` that is not `known`, on top of `refused`.
    fn explore(&self, refused: &[Refusal], known: &[Refusal], used: &[Refusal]) {
        // The guests are slow, and so all but the oldest try a sample.
        let step =
            if host() == Host::Guest && support::kernel_version() >= (6, 0) { 16 } else { 1 };
        for &call in used.iter().filter(|call| !known.contains(call)) {
            let refused = [refused, &[call]].concat();
            for errno in [Errno::NOSYS, Errno::PERM, Errno::INVAL] {
                if self.trials.replace(self.trials.get() + 1).is_multiple_of(step) {
                    let more = self.try_with(&refused, errno, errno == Errno::NOSYS);
                    if errno == Errno::NOSYS {
                        self.explore(&refused, &[known, used].concat(), &more);
                    }
                }
            }
        }
    }
}

/// The calls in `among_them` must be refused on the way.
#[track_caller]
fn assert_holds(command: &Command<'_>, expected: Option<&[&str]>, among_them: &[u32]) {
    let guard = Guard { command, expected, trials: Cell::new(0) };
    let used = guard.try_with(&[], Errno::NOSYS, true);
    assert!(among_them.iter().all(|&number| used.contains(&(number, None))), "{used:?}");
    guard.explore(&[], &[], &used);
}

const NONE: &str = "0000000000000000";

fn strays_are_closed() {
    need::clone3();
    let _ = (put("low", 30, 0), put("high", 300, 0));
    support::set_limit(k::RLIMIT_NOFILE, 64, 64);
    let maps = [FdMap::null(0), FdMap::null(2)];
    assert_holds(
        probe(&["fds:320"]).setsid(true).fds(&maps),
        Some(&["0=null 1=pipe 2=null"]),
        &[nr::CLOSE_RANGE],
    );
}

fn close_on_exec_descriptors_are_out_of_reach() {
    need::root();
    let _folder = duplicate(open("/").as_fd(), 300);
    support::set_limit(k::RLIMIT_NOFILE, 64, 64);
    link("/proc/self/fd/300", temp("link"));
    assert_holds(
        probe_by_fd(&[]).inherit_fds(true).uid(USER).current_dir(temp("link")),
        None,
        &[nr::GETDENTS64],
    );
}

fn the_ids_change_and_groups_and_capabilities_go() {
    need::root();
    sys!(nr::SETGROUPS, 1, [7u32].as_ptr()).unwrap();
    capabilities::make_ambient(k::CAP_KILL);
    let mut command = probe_by_fd(&[
        "status:Uid",
        "status:Gid",
        "status:Groups",
        "status:CapPrm",
        "status:CapInh",
    ]);
    assert_holds(
        command.uid(5).gid(6),
        Some(&["5 5 5 5", "6 6 6 6", "", NONE, NONE]),
        &[nr::SETGROUPS, nr::CAPSET],
    );
}

fn the_capability_sets_are_as_asked() {
    need::root();
    capabilities::make_ambient(k::CAP_SYS_ADMIN);
    let mut command =
        probe_by_fd(&["status:CapBnd", "status:CapPrm", "status:CapInh", "securebits"]);
    command
        .bounding_capabilities(&[k::CAP_KILL])
        .ambient_capabilities(&[k::CAP_KILL])
        .securebits(1);
    let only_kill = "0000000000000020";
    assert_holds(&command, Some(&[only_kill, only_kill, only_kill, "1"]), &[nr::PRCTL]);
}

fn no_new_privs_and_the_filter_are_on() {
    need::root();
    let mut command = probe(&["status:NoNewPrivs", "cwd"]);
    command.seccomp(filter(&[nr::GETCWD], refuse(Errno::DOM), SECCOMP_RET_ALLOW));
    assert_holds(&command, Some(&["1", "EDOM"]), &[nr::SECCOMP]);
}

fn the_ruleset_binds() {
    let ruleset = ruleset("/dev");
    assert_holds(
        probe(&[&format!("node:{}", temp("new"))]).landlock(&ruleset),
        Some(&["EACCES"]),
        &[nr::LANDLOCK_RESTRICT_SELF],
    );
}

fn new_namespaces_have_their_maps_and_pass_no_mounts() {
    unshare_mounts();
    need::user_namespace();
    fs::mount("none", "/", k::MS_REC | k::MS_SHARED).unwrap();
    let mut command = probe_by_fd(&[
        "read:/proc/self/uid_map",
        "read:/proc/self/setgroups",
        "hostname",
        "link:/proc/self",
        "shares",
    ]);
    command
        .namespaces(F::NEWUSER | F::NEWNS | F::NEWPID | F::NEWUTS)
        .map_root_user()
        .hostname("box")
        .mount_proc(true);
    assert_holds(&command, Some(&["0 0 1", "deny", "box", "1", "false"]), &[nr::MOUNT]);
}

fn namespaces_are_joined() {
    be_ordinary();
    let resident = Resident::new(|command| {
        _ = command
            .namespaces(F::NEWUSER | F::NEWPID | F::NEWUTS)
            .map_root_user()
            .hostname("joined")
    });
    let pid_namespace = own("link", &resident.namespace_path("pid"));
    let command =
        joining(&resident, &["user", "pid", "uts"], &["uid", "hostname", "link:/proc/self/ns/pid"]);
    assert_holds(&command, Some(&["0", "joined", &pid_namespace]), &[nr::SETNS]);
}

fn limits_and_signals_are_set() {
    signals::set_action(Signal::PIPE, signals::IGNORE);
    let (files, none) = (format!("limit:{}", k::RLIMIT_NOFILE), own("status", "SigBlk"));
    let (mut command, limits) = (
        probe(&[&files, "death-signal", "status:SigIgn", "status:SigBlk", "status:Umask"]),
        [Limit::new(Resource::NOFILE, 8, 9)],
    );
    command
        .limits(&limits)
        .parent_death_signal(Signal::KILL)
        .signal_mask(SignalSet::empty())
        .umask(0o77);
    assert_holds(&command, Some(&["[8, 9]", "9", &none, &none, "0077"]), &[nr::PRLIMIT64]);
}

fn no_directory_is_outside_the_root() {
    assert_holds(image(&[]).current_dir("/out"), None, &[k::__NR_openat2]);
}

fn no_file_is_outside_the_root() {
    let maps = [FdMap::open("/out/secret", OpenFlags::RDONLY, 0, 0)];
    assert_holds(image(&[]).fds(&maps), None, &[k::__NR_openat2]);
}

fn no_program_is_outside_the_root() {
    image(&[]);
    assert_holds(
        Command::new("/self").args(asking(&[])).chroot(temp("root")),
        None,
        &[k::__NR_openat2],
    );
}

fn a_root_without_capabilities_is_handed_no_file() {
    need::root();
    let maps = [FdMap::open(make_file("closed", "", 0), OpenFlags::RDONLY, 0, 0)];
    assert_holds(probe_by_fd(&[]).bounding_capabilities(&[]).fds(&maps), None, &[nr::CAPSET]);
}

fn with_mounts(questions: &[&str], entries: &[Mount<'static>]) -> Command<'static> {
    probe_by_fd(questions).namespaces(F::NEWNS).mounts(entries.to_vec().leak()).clone()
}

fn a_read_only_bind_is_so_throughout() {
    unshare_mounts();
    let top = make_dir("top", 0o755);
    fs::mount("tmpfs", make_dir("top/below", 0o755), 0).unwrap();
    let questions = [&*format!("node:{top}/new"), &format!("node:{top}/below/new")];
    assert_holds(
        &with_mounts(&questions, &[Mount::bind(top, top).read_only()]),
        Some(&["EROFS"; 2]),
        &[nr::MOUNT_SETATTR],
    );
}

fn the_old_root_is_gone() {
    unshare_mounts();
    let entries =
        [Mount::tmpfs("/"), Mount::bind(program("suite"), "/probe"), Mount::proc("/proc")];
    let mut command = Command::new("/probe");
    command.args(asking(&["list:/", "escape"])).namespaces(F::NEWNS).mounts(&entries);
    assert_holds(&command, Some(&["probe proc"; 2]), &[nr::PIVOT_ROOT]);
}

fn the_callers_devices_cannot_be_changed() {
    unshare_mounts();
    let dev = make_dir("dev", 0o755);
    let questions = [&*format!("chmod:{dev}/null"), &format!("write:{dev}/null")];
    assert_holds(
        &with_mounts(&questions, &[Mount::dev(dev)]),
        Some(&["EROFS", "written"]),
        &[nr::MOUNT_SETATTR],
    );
}

fn what_the_list_hides_stays_hidden() {
    unshare_mounts();
    let mut command = with_mounts(
        &["read:/proc/version", "link:/proc/self"],
        &[Mount::bind("/dev/null", "/proc/version")],
    );
    assert_holds(
        command.namespaces(F::NEWNS | F::NEWPID).mount_proc(true),
        Some(&["", "1"]),
        &[nr::FSMOUNT],
    );
}

fn a_source_is_the_callers_after_a_join() {
    assert_holds(&with_a_foreign_source(), Some(&["callers"; 2]), &[nr::OPEN_TREE]);
}

fn masks_files_and_remounts_hold() {
    unshare_mounts();
    let (folder, first, second) = (
        make_dir("folder", 0o755),
        make_file("first", "secret", 0o666),
        make_file("second", "secret", 0o666),
    );
    let (given, fixed) = (make_file("given", "old", 0o666), make_dir("fixed", 0o777));
    make_file("folder/secret", "", 0o666);
    let entries = [
        Mount::mask(folder),
        Mount::mask(first),
        Mount::mask(second),
        Mount::file(given, "new").read_only(),
        Mount::remount(fixed).read_only(),
    ];
    let questions = [
        ("list", folder),
        ("read", first),
        ("write", second),
        ("read", given),
        ("write", given),
        ("write", temp("fixed/new")),
    ];
    let questions = questions.map(|(kind, path)| &*format!("{kind}:{path}").leak());
    assert_holds(
        &with_mounts(&questions, &entries),
        Some(&["", "", "EROFS", "new", "EROFS", "EROFS"]),
        &[nr::UMOUNT2],
    );
}

fn the_root_is_read_only_with_what_came_with_it() {
    unshare_mounts();
    let root = make_dir("root", 0o755);
    fs::mount("tmpfs", make_dir("root/below", 0o755), 0).unwrap();
    let entries = [
        Mount::bind(root, "/"),
        Mount::bind(program("suite"), "/probe"),
        Mount::tmpfs("/tmp"),
        Mount::remount("/").read_only(),
    ];
    let mut command = Command::new("/probe");
    command
        .args(asking(&["write:/new", "write:/below/new", "write:/tmp/new"]))
        .namespaces(F::NEWNS)
        .mounts(&entries);
    assert_holds(&command, Some(&["EROFS", "EROFS", "written"]), &[nr::MOUNT]);
}

fn a_descriptors_bind_is_read_only_and_passes_nothing_out() {
    unshare_mounts();
    fs::mount("none", "/", k::MS_REC | k::MS_SHARED).unwrap();
    let (source, target) = (keep(open(make_dir("source", 0o777))), make_dir("target", 0o755));
    let command = with_mounts(
        &[&format!("write:{target}/new"), "shares"],
        &[Mount::from_fd(source, target).read_only()],
    );
    assert_holds(&command, Some(&["EROFS", "false"]), &[nr::MOVE_MOUNT]);
}

fn files_of_proc_are_written() {
    need::root();
    let mut command = probe(&["hostname"]);
    command.namespaces(F::NEWUTS).write_proc(&[("sys/kernel/hostname", "box")]);
    assert_holds(&command, Some(&["box"]), &[nr::WRITE]);
}

fn root_has_only_the_given_sets() {
    need::root();
    let mut command = probe_by_fd(&["status:CapPrm", "status:CapEff", "status:CapInh"]);
    command.capability_sets(&[k::CAP_KILL], &[k::CAP_KILL], &[]);
    assert_holds(&command, Some(&["0000000000000020", "0000000000000020", NONE]), &[nr::CAPSET]);
}

fn each_filter_is_on_and_no_capability_is_left() {
    need::root();
    let refusing = |call, errno| Filter::new(filter(&[call], refuse(errno), SECCOMP_RET_ALLOW));
    let filters = [refusing(nr::GETCWD, Errno::DOM), refusing(nr::SOCKET, Errno::RANGE)];
    let mut command = probe_by_fd(&["status:NoNewPrivs", "status:CapPrm", "cwd", "loopback"]);
    command.filters(&filters).uid(USER).no_new_privs(false);
    assert_holds(&command, Some(&["0", NONE, "EDOM", "ERANGE"]), &[nr::SECCOMP]);
}

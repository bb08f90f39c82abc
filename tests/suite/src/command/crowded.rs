//! `start` in a caller with many descriptors, whose child is born sharing the caller's table.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{
    CloneFlags as F, Command, Errno, FdMap, OpenFlags, OwnedFd, Signal, Starting, nr, pipe,
};
use linux_raw_sys::{general as k, prctl};

use super::kit::*;
use super::supervisor::{self, Reply};
use crate::handles::tools::until;
use crate::harness::{need, temp_dir};
use crate::support::{self, Status, fs, seccomp};

tests! {
    the_caller_may_close_everything_once_start_has_returned,
    a_child_that_may_fetch_copies_no_more_than_a_spawns,
    starts_in_flight_do_not_copy_each_others_descriptors,
    start_returns_before_a_fifo_is_open,
    a_child_that_is_held_up_before_it_has_a_table_is_replaced,
    a_child_that_is_killed_before_it_has_a_table_is_an_error,
    the_init_of_a_pending_pid_namespace_is_neither_awaited_nor_given_up,
    a_child_keeps_no_copy_of_what_it_has_fetched,
    four_spare_descriptors_are_enough,
}

/// Leaves the child no right to take a descriptor from this process.
fn forbid_fetching() {
    support::give_up_root(USER);
    sys!(nr::PRCTL, prctl::PR_SET_DUMPABLE, 0).unwrap();
}

/// Runs `body` where a child may fetch, where it is refused that, and where it does not try.
fn in_each_crowd(body: impl Fn()) {
    need::clone3();
    fs::chmod(temp_dir(), 0o777);
    for prepare in [|| (), forbid_fetching, || seccomp::fail(nr::PIDFD_GETFD, Errno::PERM)] {
        support::in_child(|| {
            prepare();
            fill_up_to(600);
            // The first start finds out what the host allows, and the second relies on it.
            body();
            body();
        });
    }
}

fn output_of(starting: Starting, reader: &OwnedFd) -> String {
    assert!(fs::polls_readable(starting.as_fd(), 60));
    assert_eq!(support::wait(starting.finish().unwrap().pid()), Status::Exited(0));
    String::from_utf8(fs::read_to_end(reader.as_fd()).unwrap()).unwrap()
}

fn the_caller_may_close_everything_once_start_has_returned() {
    let (given, folder) = (make_file("given", "", 0o644), make_dir("folder", 0o755));
    let probe = probe_by_fd(&["fds:1000", "cwd"]);
    in_each_crowd(|| {
        let ((reader, writer), file, directory) = (pipe().unwrap(), open(given), open(folder));
        let maps = [FdMap::null(0), FdMap::new(&writer, 1), FdMap::close(2), FdMap::new(&file, 3)];
        let starting = probe.clone().fds(&maps).current_dir_fd(&directory).start().unwrap();
        drop([writer, file, directory]);
        let _successors = ["/"; 8].map(open);
        assert_eq!(output_of(starting, &reader), format!("0=null 1=pipe 3=given\n{folder}\n"));
    });
}

/// Starts `count` children that stay in flight. Returns how many entries the table of the last has room for.
fn last_table_size(command: &Command<'_>, count: usize) -> u32 {
    let in_flight: Vec<_> = (0..count).map(|_| command.start().unwrap()).collect();
    support::status_field(in_flight[count - 1].pid(), "FDSize").parse().unwrap()
}

fn a_child_that_may_fetch_copies_no_more_than_a_spawns() {
    need::root();
    let command = waiting_for(make_fifo("fifo"));
    fill_up_to(600);
    assert!(last_table_size(&command, 1) <= 64);
}

fn starts_in_flight_do_not_copy_each_others_descriptors() {
    let command = waiting_for(make_fifo("fifo"));
    forbid_fetching();
    fill_up_to(500);
    // Three descriptors each would take the table past 512.
    assert_eq!(last_table_size(&command, 10), 512);
}

fn start_returns_before_a_fifo_is_open() {
    let fifo = make_fifo("fifo");
    let command = waiting_for(fifo);
    in_each_crowd(|| {
        let before = fs::open_fds();
        let starting = command.start().unwrap();
        assert!(!fs::polls_readable(starting.as_fd(), 0));
        unblock(fifo);
        assert!(fs::polls_readable(starting.as_fd(), 60));
        assert!(starting.finish().unwrap().wait().unwrap().success());
        assert_eq!(fs::open_fds(), before);
    });
}

/// Holds the first child at its first call for good, and has `act` take it. Returns how many children were made.
fn at_the_first_call(act: impl Fn(&supervisor::Call), subject: impl FnOnce(&Command<'_>)) -> usize {
    let command = probe(&[]);
    fill_up_to(300);
    let subject = || {
        supervisor::enter();
        subject(&command);
        support::assert_no_children();
    };
    let calls = supervisor::run(subject, |call| {
        if (call.process, call.index) == (1, 0) {
            assert_eq!(call.number, nr::CLOSE_RANGE);
            act(call);
            return Reply::Hold;
        }
        Reply::Allow
    });
    calls.iter().map(|call| call.process).max().unwrap()
}

fn a_child_that_is_held_up_before_it_has_a_table_is_replaced() {
    let subject = |command: &Command<'_>| {
        assert_eq!(support::wait(Launch::Start.of(command).unwrap().pid()), Status::Exited(0));
    };
    assert_eq!(at_the_first_call(|_| (), subject), 2);
}

fn a_child_that_is_killed_before_it_has_a_table_is_an_error() {
    let subject = |command: &Command<'_>| {
        let before = fs::open_fds();
        assert_eq!(Launch::Start.of(command).unwrap_err().errno(), Errno::CANCELED);
        assert_eq!(fs::open_fds(), before);
    };
    assert_eq!(at_the_first_call(|call| support::kill(call.pid, Signal::KILL), subject), 1);
}

/// The namespace could have no other process after that one.
fn the_init_of_a_pending_pid_namespace_is_neither_awaited_nor_given_up() {
    need::root();
    let command = probe(&[]);
    fill_up_to(300);
    let subject = || {
        unshare(F::NEWPID);
        supervisor::enter();
        drop(command.start().unwrap());
    };
    supervisor::run(subject, |call| if call.process == 1 { Reply::Hold } else { Reply::Allow });
    unshare(F::NEWPID);
    [nr::CLOSE_RANGE, nr::UNSHARE].into_iter().for_each(|call| seccomp::fail(call, Errno::PERM));
    assert_eq!(support::wait(Launch::Start.of(&command).unwrap().pid()), Status::Exited(0));
}

fn a_child_keeps_no_copy_of_what_it_has_fetched() {
    let (fifo, given, folder) =
        (make_fifo("fifo"), make_file("given", "", 0o644), make_dir("folder", 0o755));
    let mut command = succeeding();
    fill_up_to(600);
    let maps = [FdMap::open(fifo, OpenFlags::RDONLY, 0, 0), FdMap::new(keep(open(given)), 9)];
    let starting = command.fds(&maps).current_dir_fd(keep(open(folder))).start().unwrap();
    let link =
        |name: &str| super::probe::answer("link", &format!("/proc/{}/{name}", starting.pid()));
    until(|| link("cwd").is_ok_and(|directory| directory == folder));
    until_at_rest(starting.pid());
    let files = (0..64).filter_map(|fd| Some((fd, link(&format!("fd/{fd}")).ok()?)));
    let ours: Vec<_> = files.filter(|(_, file)| [given, folder].contains(&&**file)).collect();
    assert_eq!(ours, [(9, given.into())]);
}

/// With a filter the child cannot fetch, and its table is as full as the caller's.
fn four_spare_descriptors_are_enough() {
    let (mut command, source) = (probe_by_fd(&[]), put("source", 299, k::O_CLOEXEC));
    // The child needs a number for a copy of each of the two that it is lent.
    command.current_dir_fd(keep(open("/")));
    seccomp::fail(nr::PIDFD_GETFD, Errno::PERM);
    fill_up_to(295);
    support::set_limit(k::RLIMIT_NOFILE, 300, 300);
    let maps = [FdMap::new(source, 3)];
    assert_eq!(
        support::wait(Launch::Start.of(command.fds(&maps)).unwrap().pid()),
        Status::Exited(0)
    );
}

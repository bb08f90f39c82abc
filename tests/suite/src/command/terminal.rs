//! `new_terminal`, and the caller's terminal in a new /dev.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{CloneFlags as F, Command, Errno, FdMap, IdMap, Mount, OpenFlags, Step, nr};
use linux_raw_sys::ioctl;

use super::kit::*;
use crate::harness::need;
use crate::programs::program;
use crate::support::{self, Status};

tests! {
    it_is_the_controlling_terminal_and_the_standard_three,
    it_belongs_to_the_programs_user,
    it_comes_from_the_programs_own_tree,
    a_tree_without_one_gets_the_callers_and_is_not_trusted,
    nothing_would_read_it_in_status,
    the_callers_terminal_is_the_console_of_a_new_dev,
}

/// What the program writes to its terminal, whose size is checked.
fn said(launch: Launch, command: &mut Command<'_>) -> Vec<String> {
    let mut child = launch.of(command.new_terminal(24, 80)).unwrap();
    let (master, mut size) = (child.take_terminal().unwrap(), [0u16; 4]);
    sys!(nr::IOCTL, master.as_raw_fd(), ioctl::TIOCGWINSZ, &raw mut size).unwrap();
    assert!(size == [24, 80, 0, 0] && child.take_terminal().is_none());
    let (mut text, mut chunk) = (String::new(), [0; 256]);
    // The first `EIO` can overtake the last output.
    while let Ok(len @ 1..) =
        master.as_fd().read(&mut chunk).or_else(|_| master.as_fd().read(&mut chunk))
    {
        text += str::from_utf8(&chunk[..len]).unwrap();
    }
    assert_eq!(support::wait(child.pid()), Status::Exited(0), "{text}");
    text.lines().map(String::from).collect()
}

fn it_is_the_controlling_terminal_and_the_standard_three() {
    with_and_without_clone3(|| {
        for launch in Launch::ALL {
            let maps = [FdMap::null(0), FdMap::same_as(2, 5)];
            let said = said(launch, probe(&["fds:16", "pid", "stat:6", "stat:8"]).fds(&maps));
            let name = said[0].rsplit('=').next().unwrap();
            assert_eq!(said[0], format!("0=null 1={name} 2={name} 5={name}"));
            assert!(
                name.parse::<u32>().is_ok() && said[1] == said[2] && said[1] == said[3],
                "{said:?}"
            );
        }
    });
}

fn it_belongs_to_the_programs_user() {
    need::root();
    need::user_namespace();
    const RANGES: [IdMap; 1] = [IdMap::new(0, 100_000, 10)];
    let mut command = probe_by_fd(&["mode:/proc/self/fd/0"]);
    assert!(said(Launch::Spawn, command.uid(7).gid(7))[0].contains(" 7:"));
    assert!(
        said(Launch::Spawn, command.namespaces(F::NEWUSER).uid_map(&RANGES).gid_map(&RANGES))[0]
            .contains(" 7:")
    );
}

fn in_a_tree(questions: &[&str], more: &[Mount<'static>]) -> Command<'static> {
    let base = [Mount::tmpfs("/"), Mount::bind(program("suite"), "/probe"), Mount::proc("/proc")];
    let mut command = Command::new("/probe");
    command.args(asking(questions)).mounts([&base, more].concat().leak());
    command.namespaces(F::NEWUSER | F::NEWNS | F::NEWPID).map_root_user().clone()
}

fn it_comes_from_the_programs_own_tree() {
    program("suite");
    be_ordinary();
    let mut command = in_a_tree(
        &["link:/proc/self/fd/0", "list:/dev/pts", "exists:/dev/console"],
        &[Mount::dev("/dev")],
    );
    assert_eq!(said(Launch::Spawn, &mut command), ["/dev/pts/0", "0 ptmx", "false"]);
}

fn a_tree_without_one_gets_the_callers_and_is_not_trusted() {
    program("suite");
    be_ordinary();
    let planted =
        [Mount::bind(make_fifo("fifo"), "/dev/ptmx"), Mount::bind("/dev/zero", "/dev/pts/ptmx")];
    for more in [&planted[..], &[]] {
        assert_eq!(said(Launch::Spawn, &mut in_a_tree(&["stat:8"], more)), ["1"]);
    }
}

fn nothing_would_read_it_in_status() {
    let error = succeeding().new_terminal(1, 1).status().unwrap_err();
    assert_eq!((error.step(), error.errno()), (Step::Terminal, Errno::INVAL));
}

fn the_callers_terminal_is_the_console_of_a_new_dev() {
    program("suite");
    be_ordinary();
    let (terminal, questions) = (terminal(), ["inode:/dev/console", "chmod:/dev/console"]);
    let inode = own("inode", &format!("/proc/self/fd/{}", terminal.as_raw_fd()));
    let with =
        |map| answers(in_a_tree(&questions, &[Mount::dev("/dev")]).fds(&[map, FdMap::null(2)]));
    assert_eq!(with(FdMap::new(terminal, 0)), [&inode, "EROFS"]);
    // One that the program is not to get stays out of its reach.
    sys!(nr::DUP3, terminal.as_raw_fd(), 0, 0).unwrap();
    assert_eq!(with(FdMap::open("/dev/null", OpenFlags::RDONLY, 0, 0)), ["ENOENT"; 2]);
}

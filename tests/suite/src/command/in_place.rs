//! `exec`. The model compares what its program sees.

use alloc::format;

use bareclone::{CloneFlags as F, Command, Errno, FdMap, Mount, Signal, SignalSet, Step, nr, pipe};
use linux_raw_sys::general as k;

use super::kit::*;
use crate::harness::need;
use crate::support::{self, Status, fs, signals};

tests! {
    the_program_has_the_callers_pid,
    what_needs_a_process_is_refused_with_nothing_changed,
    a_failure_gives_the_descriptors_and_the_mask_back,
    the_numbers_of_other_threads_are_left_alone,
    a_second_thread_guards_its_own_mounts_and_descriptors,
}

fn the_program_has_the_callers_pid() {
    let ((reader, writer), mut command) = (pipe().unwrap(), probe(&["pid", "fds:64"]));
    let maps = [FdMap::null(0), FdMap::new(&writer, 1), FdMap::null(2)];
    put("stray", 30, 0);
    let pid = support::fork(|| panic!("{}", command.fds(&maps).exec()));
    assert_eq!(support::wait(pid), Status::Exited(0));
    drop(writer);
    assert_eq!(
        fs::read_to_end(reader.as_fd()).unwrap(),
        format!("{pid}\n0=null 1=pipe 2=null\n").as_bytes()
    );
}

fn what_needs_a_process_is_refused_with_nothing_changed() {
    let stray = put("stray", 30, 0);
    let error = succeeding().current_dir("/proc").namespaces(F::NEWPID).exec();
    assert_eq!(
        format!("{error}"),
        "clone3: an option of this command needs a new process; use spawn (EINVAL)"
    );
    assert!(sys!(nr::FCNTL, stray.as_raw_fd(), k::F_GETFD) == Ok(0) && own("cwd", "") != "/proc");
}

fn a_failure_gives_the_descriptors_and_the_mask_back() {
    need::real_kernel();
    let (a, b, root) = (put("a", 20, 0), put("b", 21, k::O_CLOEXEC), open("/"));
    put("c", 22, 0);
    SignalSet::empty().with(Signal::USR1).set_mask().unwrap();
    let state =
        || (own("fds", "64"), [20, 21].map(|fd| sys!(nr::FCNTL, fd, k::F_GETFD)), signals::mask());
    let (before, maps) = (
        state(),
        [FdMap::new(a, 21), FdMap::new(b, 20), FdMap::close(22), FdMap::null(1), FdMap::null(40)],
    );
    let error = Command::new("/no/such").fds(&maps).current_dir_fd(&root).exec();
    assert_eq!((error.step(), error.errno(), state()), (Step::Exec, Errno::NOENT, before));
}

fn the_numbers_of_other_threads_are_left_alone() {
    need::real_kernel();
    let (kept, latch) = (put("kept", 20, 0), support::Latch::new());
    let step = |map| Command::new("/no/such").fds(&[map]).exec().step();
    let thread = crate::handles::tools::start(Default::default(), move || latch.wait());
    let taking = [FdMap::null(20), FdMap::null(40), FdMap::close(0)];
    assert_eq!(taking.map(step), [Step::Clone3; 3]);
    assert_eq!([FdMap::null(0), FdMap::new(kept, 20)].map(step), [Step::Exec; 2]);
    latch.open();
    support::until_thread_is_gone((thread.id(), thread.join()).0);
    assert_eq!(taking.map(step), [Step::Exec; 3]);
}

/// /proc/self shows those of the first thread.
fn a_second_thread_guards_its_own_mounts_and_descriptors() {
    unshare_mounts();
    let folder = make_dir("folder", 0o755);
    fs::mount("tmpfs", folder, 0).unwrap();
    let (reader, writer) = pipe().unwrap();
    let pid = support::fork(|| {
        sys!(nr::DUP3, writer.as_raw_fd(), 1, 0).unwrap();
        let (has_table, has_files) = (support::Latch::new(), support::Latch::new());
        let thread = crate::handles::tools::start(Default::default(), move || {
            unshare(F::FILES);
            put("stray", 30, 0);
            has_table.open();
            has_files.wait();
            let mounts = [Mount::remount("/").read_only()];
            probe(&[&format!("write:{folder}/file"), "exists:/proc/self/fd/30"])
                .namespaces(F::NEWNS)
                .mounts(&mounts)
                .exec()
        });
        has_table.wait();
        let _files = [(); 16].map(|()| open("/"));
        has_files.open();
        panic!("{}", thread.join())
    });
    drop(writer);
    assert_eq!(fs::read_to_end(reader.as_fd()).unwrap(), b"EROFS\nfalse\n");
    assert_eq!(support::wait(pid), Status::Exited(0));
}

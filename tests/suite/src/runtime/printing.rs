//! Printing to descriptors that are non-blocking or closed.

use alloc::format;

use bareclone::{Errno, nr, rt};
use linux_raw_sys::general as k;

use crate::handles::tools::until;
use crate::harness::need;
use crate::support::{self, Status, fs, seccomp};

tests! {
    a_full_non_blocking_pipe_gets_everything,
    a_line_of_up_to_pipe_buf_is_one_write,
    closed_standard_descriptors_get_dev_null,
    dev_null_is_needed_only_for_a_closed_descriptor,
}

fn a_full_non_blocking_pipe_gets_everything() {
    let (reader, writer) = bareclone::pipe().unwrap();
    sys!(nr::FCNTL, writer.as_raw_fd(), k::F_SETPIPE_SZ, 1).unwrap();
    sys!(nr::FCNTL, writer.as_raw_fd(), k::F_SETFL, k::O_NONBLOCK).unwrap();
    let text = "0123456789".repeat(30_000);
    let pid = support::fork(|| {
        sys!(nr::DUP3, writer.as_raw_fd(), 1).unwrap();
        rt::println!("<{text}>");
        0
    });
    drop(writer);
    // It sleeps on the full pipe, unless it has given up.
    until(|| support::status_field(pid, "State").starts_with(['S', 'Z']));
    let seen = fs::read_to_end(reader.as_fd()).unwrap();
    assert_eq!((seen.len(), support::wait(pid)), (text.len() + 3, Status::Exited(0)));
    assert!(seen == format!("<{text}>\n").as_bytes());
}

fn a_line_of_up_to_pipe_buf_is_one_write() {
    // Each read of such a pipe returns what one write has put there.
    let mut ends = [0i32; 2];
    sys!(nr::PIPE2, &raw mut ends, k::O_DIRECT).unwrap();
    for len in [513, 2000, 4096] {
        let text = "x".repeat(len - 3);
        support::in_child(|| {
            sys!(nr::DUP3, ends[1], 1).unwrap();
            rt::println!("<{text}>");
        });
        let mut line = [0u8; 8192];
        assert_eq!(sys!(nr::READ, ends[0], &raw mut line, line.len()), Ok(len));
    }
}

fn closed_standard_descriptors_get_dev_null() {
    for closed in 0..8 {
        support::in_child(|| {
            let is_closed = |fd: i32| closed >> fd & 1 == 1;
            let zero = fs::open("/dev/zero", k::O_RDWR).unwrap();
            (0..3).for_each(|fd| _ = sys!(nr::DUP3, zero.as_raw_fd(), fd).unwrap());
            let before = fs::open_fds();
            (0..3).filter(|&fd| is_closed(fd)).for_each(|fd| _ = sys!(nr::CLOSE, fd));
            assert_eq!((rt::ensure_standard_fds(), fs::open_fds()), (Ok(()), before));
            for fd in 0..3 {
                let path = fs::read_link(&format!("/proc/self/fd/{fd}")).unwrap();
                assert_eq!(path, if is_closed(fd) { "/dev/null" } else { "/dev/zero" });
                let mode = sys!(nr::FCNTL, fd, k::F_GETFL).unwrap() as u32 & k::O_ACCMODE;
                assert_eq!((mode, sys!(nr::FCNTL, fd, k::F_GETFD)), (k::O_RDWR, Ok(0)));
            }
        });
    }
}

fn dev_null_is_needed_only_for_a_closed_descriptor() {
    need::real_kernel();
    seccomp::fail(nr::OPENAT, Errno::NOENT);
    assert_eq!(rt::ensure_standard_fds(), Ok(()));
    sys!(nr::CLOSE, 0).unwrap();
    assert_eq!(rt::ensure_standard_fds(), Err(Errno::NOENT));
}

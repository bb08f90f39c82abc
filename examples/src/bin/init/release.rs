//! Letting go of what the program has inherited through init.
//!
//! Otherwise the other side of a pipe or socket would not see the program close it, and the file system of the
//! working directory could not be unmounted.

use bareclone::{BorrowedFd, OpenFlags, OwnedFd, nr, syscall};
use examples::number;

/// Closes each descriptor but standard error and `own`, which are all that init has opened, and leaves the directory.
pub fn all_but(own: [Option<BorrowedFd<'_>>; 2]) {
    let [a, b] = own.map(|fd| fd.map_or(2, |fd| fd.as_raw_fd() as u32));
    let mut first = 0;
    while first < u32::MAX {
        let kept = [a, b, 2].into_iter().filter(|&fd| fd >= first).fold(u32::MAX, u32::min);
        // SAFETY: nothing in this program owns these numbers, or uses them again.
        if first < kept
            && unsafe { syscall(nr::CLOSE_RANGE, [first as usize, kept as usize - 1, 0]) }.is_err()
        {
            for fd in first..kept.min(table_size().unwrap_or(1024)) {
                // SAFETY: as above.
                let _ = unsafe { syscall(nr::CLOSE, [fd as usize]) };
            }
        }
        first = kept.saturating_add(1);
    }
    // SAFETY: the call reads one C string.
    let _ = unsafe { syscall(nr::CHDIR, [c"/".as_ptr() as usize]) };
}

fn table_size() -> Option<u32> {
    let mut status = [0; 512];
    OwnedFd::open(c"/proc/self/status", OpenFlags::RDONLY, 0)
        .ok()?
        .as_fd()
        .read(&mut status)
        .ok()?;
    let size = status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"FDSize:\t"));
    Some(number(size?)? as u32)
}

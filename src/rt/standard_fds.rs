//! Filling descriptors 0 to 2.

use linux_raw_sys::general::{F_GETFD, O_RDWR};

use crate::sys::{self, Errno};

/// Opens /dev/null on whichever of descriptors 0, 1 and 2 is closed, as std's start-up does.
///
/// Call it first in `main`. Otherwise a program that is started with `>&-` gets the number 1 for the
/// first file that it opens, and prints into that file. The programs that it starts inherit the three.
///
/// # Errors
///
/// Those of opening /dev/null, which it does only if one of the three is closed.
pub fn ensure_standard_fds() -> Result<(), Errno> {
    for fd in 0..3 {
        if sys::fcntl(fd, F_GETFD, 0) == Err(Errno::BADF) {
            // The kernel gives the lowest free number, unless another thread has just taken it.
            if let spare @ 3.. = sys::open(c"/dev/null", O_RDWR, 0)? {
                let _ = sys::close(spare);
            }
        }
    }
    Ok(())
}

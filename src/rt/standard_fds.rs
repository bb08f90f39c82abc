//! Filling descriptors 0 to 2.

use linux_raw_sys::general::O_RDWR;

use crate::sys::{self, Errno};

/// Opens /dev/null on whichever of descriptors 0, 1 and 2 is closed, as std's start-up does.
///
/// Call it first in `main`. Otherwise a program that is started with `>&-` gets the number 1 for the
/// first file that it opens, and prints into that file. The programs that it starts inherit the three.
/// The start-up calls it for a program that has gained ids or capabilities from its file.
///
/// # Errors
///
/// Those of opening /dev/null, which it does only if one of the three is closed.
pub fn ensure_standard_fds() -> Result<(), Errno> {
    for fd in 0..sys::FIRST_EXTRA {
        if sys::is_close_on_exec(fd) == Err(Errno::BADF) {
            // The kernel gives the lowest free number, unless another thread has just taken it.
            let null = sys::open(c"/dev/null", O_RDWR, 0)?;
            if (null.as_raw_fd() as u32) < sys::FIRST_EXTRA {
                let _open_for_good = null.into_raw_fd();
            }
        }
    }
    Ok(())
}

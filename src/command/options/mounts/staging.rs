//! Mounting something for a moment, to get a copy of it that is attached nowhere.
//!
//! mount(2) needs a place, and before Linux 6.15 only what is attached can be copied. The top of the root is a
//! place that always exists, and no path but `/..` leads to what is mounted there.

use core::ffi::CStr;

use crate::sys::{self, BorrowedFd, Errno, OwnedFd};

/// Calls `attach` with that place, and gives a copy of `path`, which starts with `/..`.
pub(super) fn copy_of(
    path: &CStr,
    attach: impl FnOnce(&CStr) -> Result<(), Errno>,
) -> Result<OwnedFd, Errno> {
    attach(c"/")?;
    let copy = sys::clone_tree(BorrowedFd::CWD, path, 0);
    sys::detach(c"/..").and(copy)
}

//! Calls on terminals.

use linux_raw_sys::{general as k, ioctl};

use super::fd::opened;
use super::{BorrowedFd, OwnedFd, Result};

pub(crate) fn take_terminal(fd: BorrowedFd<'_>) -> Result {
    // SAFETY: this request takes an integer.
    unsafe { call!(IOCTL, fd.as_raw_fd(), ioctl::TIOCSCTTY, 0) }.map(drop)
}

pub(crate) fn give_up_terminal(fd: BorrowedFd<'_>) -> Result {
    // SAFETY: this request takes nothing.
    unsafe { call!(IOCTL, fd.as_raw_fd(), ioctl::TIOCNOTTY) }.map(drop)
}

pub(crate) fn tcgetpgrp(fd: BorrowedFd<'_>) -> Result<i32> {
    let mut group = 0;
    // SAFETY: the kernel writes one `pid_t`.
    unsafe { call!(IOCTL, fd.as_raw_fd(), ioctl::TIOCGPGRP, &raw mut group) }.map(|_| group)
}

pub(crate) fn tcsetpgrp(fd: BorrowedFd<'_>, group: i32) -> Result {
    // SAFETY: the kernel reads one `pid_t`.
    unsafe { call!(IOCTL, fd.as_raw_fd(), ioctl::TIOCSPGRP, &raw const group) }.map(drop)
}

pub(crate) fn is_terminal(fd: BorrowedFd<'_>) -> bool {
    let mut size = [0u16; 4];
    // SAFETY: the kernel writes one `winsize`.
    unsafe { call!(IOCTL, fd.as_raw_fd(), ioctl::TIOCGWINSZ, &raw mut size) }.is_ok()
}

/// Unlocks the pseudo-terminal of `master`, gives it a size, and opens its other side, close-on-exec.
pub(crate) fn open_slave(master: BorrowedFd<'_>, [rows, columns]: [u16; 2]) -> Result<OwnedFd> {
    let (master, unlocked, size) = (master.as_raw_fd(), 0i32, [rows, columns, 0, 0]);
    // SAFETY: the kernel reads an integer and a `winsize`, and the last request makes a descriptor.
    unsafe {
        call!(IOCTL, master, ioctl::TIOCSPTLCK, &raw const unlocked)?;
        call!(IOCTL, master, ioctl::TIOCSWINSZ, &raw const size)?;
        opened(call!(IOCTL, master, ioctl::TIOCGPTPEER, k::O_RDWR | k::O_NOCTTY | k::O_CLOEXEC))
    }
}

//! Finding the PID behind a pidfd.

use linux_raw_sys::general::{WNOHANG, WNOWAIT};

use crate::sys::{self, Errno, Waitee};
use crate::task::launch::allow_new_calls;
use crate::types::text::Text;
use crate::types::{BorrowedFd, OpenFlags, OwnedFd, Pid};

/// Enough for a pidfd's `fdinfo`, with 33 levels of PID namespaces.
const INFO_SIZE: usize = 512;

/// The process's id in the caller's PID namespace.
pub(super) fn pid_behind(pidfd: BorrowedFd<'_>) -> Result<Pid, Errno> {
    let is_child = match sys::waitid(Waitee::Pidfd(pidfd), WNOHANG | WNOWAIT) {
        Ok(_) => true,
        Err(Errno::CHILD) => false,
        Err(errno) => return Err(errno),
    };
    // SAFETY: `waitid` has taken it for a pidfd.
    let pid = unsafe { sys::pidfd_info(pidfd) }.map(|info| info.pid);
    Pid::from_raw(pid.or_else(|_| pid_from_proc(pidfd, is_child))?).ok_or(Errno::SRCH)
}

/// `/proc` may belong to an outer PID namespace. The caller's own ids show how far out that is.
fn pid_from_proc(pidfd: BorrowedFd<'_>, is_child: bool) -> Result<i32, Errno> {
    allow_new_calls()?;
    let (own, mut buffer) = (sys::pidfd_open(sys::getpid()?, 0)?, [0; INFO_SIZE]);
    let depth = ids(own.as_fd(), &mut buffer)?.count().saturating_sub(1);
    // Seen from further out, any process but a child could be in a namespace beside the caller's.
    let pid = ids(pidfd, &mut buffer)?.nth(depth).filter(|_| is_child || depth == 0);
    pid.ok_or(Errno::SRCH)
}

/// The process's id in each PID namespace, from that of `/proc` inwards.
fn ids<'a>(
    pidfd: BorrowedFd<'_>,
    buffer: &'a mut [u8],
) -> Result<impl Iterator<Item = i32> + use<'a>, Errno> {
    let mut path = Text::<48>::new();
    path.push(b"/proc/thread-self/fdinfo/")?;
    path.push_number(pidfd.as_raw_fd() as u32)?;
    let len = OwnedFd::open(path.as_bytes(), OpenFlags::RDONLY, 0)?.as_fd().read(buffer)?;
    let text = buffer.get(..len).and_then(|bytes| str::from_utf8(bytes).ok()).unwrap_or_default();
    let line = text.lines().find_map(|line| line.strip_prefix("NSpid:")).ok_or(Errno::NOSYS)?;
    Ok(line.split_ascii_whitespace().map(|id| id.parse().unwrap_or(0)))
}

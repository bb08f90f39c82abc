//! Opening a path that cannot leave the folder where it starts.

use linux_raw_sys::general as k;

use crate::sys::{self, Errno};
use crate::types::text::Path;
use crate::types::{BorrowedFd, OwnedFd};

/// Opens `path` as if `root` were the root: so that neither a link nor `..` leads above it.
pub(super) fn open_within(root: BorrowedFd<'_>, path: &[u8]) -> Result<OwnedFd, Errno> {
    open_resolving(root, path, k::RESOLVE_NO_MAGICLINKS)
}

pub(super) fn open_resolving(
    root: BorrowedFd<'_>,
    path: &[u8],
    links: u32,
) -> Result<OwnedFd, Errno> {
    let mut text = Path::new();
    let (path, resolve) = (text.join(&[b"./", path])?, k::RESOLVE_IN_ROOT | links);
    let open = || sys::open_resolving(root, path, k::O_PATH | k::O_CLOEXEC, 0, resolve);
    // The kernel gives up on `..` if anything on the machine is renamed or mounted meanwhile.
    let mut attempts = core::iter::repeat_with(open).take(1000);
    attempts.find(|result| !matches!(result, Err(Errno::AGAIN))).unwrap_or(Err(Errno::AGAIN))
}

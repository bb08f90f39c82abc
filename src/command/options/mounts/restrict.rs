//! Adding flags such as read-only to a mount, and to every mount below it.

use linux_raw_sys::general as k;

use super::filesystems::MOUNT_OPTIONS;
use super::tree::open_within;
use crate::error::{Cause, Error, Step};
use crate::procfs::MountInfo;
use crate::sys::{self, Errno};
use crate::types::text::{Path, Text, decimal};
use crate::types::{BorrowedFd, OwnedFd};

/// Adds `attributes`, and takes no flag away, so the kernel allows it whatever flags are locked. `mount` is
/// attached. `proc` is the caller's /proc.
pub(super) fn restrict(
    mount: BorrowedFd<'_>,
    attributes: u32,
    is_recursive: bool,
    proc: &Result<OwnedFd, Errno>,
) -> Result<(), Error> {
    let flags = if is_recursive { k::AT_RECURSIVE } else { 0 };
    match sys::add_mount_attributes(mount, attributes, flags) {
        Err(Errno::NOSYS | Errno::PERM) => {
            let result = proc
                .as_ref()
                .map_err(|&errno| errno)
                .and_then(|proc| remount_each(mount, attributes, is_recursive, proc));
            result.map_err(|errno| Error::new(Step::Mount, errno, Cause::CannotRestrict))
        }
        result => Ok(result?),
    }
}

/// Before Linux 5.12. This changes the working directory.
#[cold]
fn remount_each(
    top: BorrowedFd<'_>,
    attributes: u32,
    is_recursive: bool,
    proc: &OwnedFd,
) -> Result<(), Errno> {
    // mount(2) takes no descriptor, but it does take a descriptor's link.
    sys::fchdir(proc.as_fd())?;
    let (mut link, mut top_path) = (Text::<32>::new(), [0; k::PATH_MAX as usize]);
    let len = sys::readlink(
        proc.as_fd(),
        link.join(&[b"self/fd/", decimal(top.as_raw_fd())?.as_bytes()])?,
        &mut top_path,
    )?;
    let top_path = top_path.get(..len).unwrap_or_default();
    let (top_path, top_id) =
        (top_path.strip_suffix(b"/").unwrap_or(top_path), sys::file_info(top)?.mount_id);
    let mut remount = |mount: BorrowedFd<'_>, options: &[u8]| {
        let has = |name: &[u8]| options.split(|&byte| byte == b',').any(|option| option == name);
        let rows = MOUNT_OPTIONS.iter().filter(|row| has(row.0) || attributes & row.2 != 0);
        // With no flag for access times, the kernel leaves them as they are.
        let times = k::MS_RELATIME | k::MS_NOATIME | k::MS_STRICTATIME | k::MS_NODIRATIME;
        let flags = rows.fold(k::MS_REMOUNT | k::MS_BIND, |flags, row| flags | row.1) & !times;
        sys::mount(
            c"none",
            link.join(&[b"self/fd/", decimal(mount.as_raw_fd())?.as_bytes()])?,
            flags,
        )
    };

    let mut lines = MountInfo::open(proc)?;
    let (mut path, mut options, mut has_seen_top) = (Path::new(), Text::<128>::new(), false);
    while let Some(id) = lines.next(&mut path, &mut options)? {
        let below = path.as_bytes().strip_prefix(top_path).filter(|rest| rest.starts_with(b"/"));
        if id == top_id {
            has_seen_top = true;
            remount(top, options.as_bytes())?;
        } else if let (true, Some(below)) = (is_recursive, below) {
            match open_within(top, below) {
                Ok(found) if sys::file_info(found.as_fd())?.mount_id == id => {
                    remount(found.as_fd(), options.as_bytes())?
                }
                // Another mount covers it, so that the program cannot reach it either.
                Ok(_) | Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {}
                Err(errno) => return Err(errno),
            }
        }
    }
    if has_seen_top { Ok(()) } else { Err(Errno::NOSYS) }
}

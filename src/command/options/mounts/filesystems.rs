//! Making new file systems. Each is returned as a mount that is attached nowhere.

use core::ffi::CStr;

use linux_raw_sys::general as k;

use super::entry::Mount;
use super::restrict::MOUNT_OPTIONS;
use super::tree::{Node, Tree};
use crate::command::context::Context;
use crate::command::options::namespaces::{explain_proc, with_each_locked_mode};
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno};
use crate::types::text::{Path, Text};
use crate::types::{BorrowedFd, OwnedFd};

fn create(fs_type: &[u8], source: &[u8], options: &[u8], required: u32) -> Result<OwnedFd, Errno> {
    let (mut key, mut value) = (Path::new(), Path::new());
    let context = sys::fsopen(key.join(&[fs_type])?)?;
    if !source.is_empty() {
        sys::set_fs_option(context.as_fd(), c"source", Some(value.join(&[source])?))?;
    }
    let mut attributes = required;
    for option in options.split(|&byte| byte == b',') {
        let is_undone = |name: &[u8]| match name {
            b"ro" => option == b"rw",
            _ => name.strip_prefix(b"no") == Some(option),
        };
        if let Some((.., attribute)) = MOUNT_OPTIONS.iter().find(|row| row.0 == option) {
            attributes |= attribute;
            continue;
        } else if let Some((.., attribute)) = MOUNT_OPTIONS.iter().find(|row| is_undone(row.0)) {
            attributes = attributes & !attribute | required;
            continue;
        } else if matches!(option, b"" | b"defaults") {
            continue;
        }
        let mut parts = option.splitn(2, |&byte| byte == b'=');
        let key = key.join(&[parts.next().unwrap_or_default()])?;
        let value = parts.next().map(|text| value.join(&[text])).transpose()?;
        sys::set_fs_option(context.as_fd(), key, value)?;
    }
    // A device that is read-only can be opened only so.
    if attributes & k::MOUNT_ATTR_RDONLY != 0 {
        sys::set_fs_option(context.as_fd(), c"ro", None)?;
    }
    sys::create_fs(context.as_fd())?;
    sys::fsmount(context.as_fd(), k::FSMOUNT_CLOEXEC, attributes)
}

pub(super) fn of_any_type(entry: &Mount<'_>, context: &Context<'_>) -> Result<OwnedFd, Error> {
    let create = |flags: u32| {
        let locked = MOUNT_OPTIONS.iter().filter(|row| flags & row.1 != 0);
        create(
            entry.fs_type,
            entry.source,
            entry.options,
            locked.fold(entry.attributes, |all, row| all | row.2),
        )
    };
    match entry.fs_type {
        b"proc" => with_each_locked_mode(create).map_err(|errno| explain_proc(errno, context)),
        b"sysfs" => with_each_locked_mode(create).map_err(|errno| match errno {
            Errno::PERM => Error::new(Step::Mount, errno, Cause::SysfsIsHidden),
            _ => errno.into(),
        }),
        _ => Ok(create(0)?),
    }
}

/// It is writable, whatever `entry` says.
pub(super) fn tmpfs(entry: &Mount<'_>, default_mode: u32) -> Result<OwnedFd, Errno> {
    let mut options = Text::<48>::new();
    options.push(b"mode=")?;
    options.push_digits(entry.mode.unwrap_or(default_mode).into(), 8)?;
    if let Some(size) = entry.size {
        options.push(b",size=")?;
        options.push_digits(size, 10)?;
    }
    create(b"tmpfs", b"tmpfs", options.as_bytes(), entry.attributes & !k::MOUNT_ATTR_RDONLY)
}

/// Fills the tmpfs `mount`, which is attached already, from the caller's `/dev`. In one that `is_foreign`,
/// as after a join, each device must have its usual numbers.
pub(super) fn fill_dev(
    mount: BorrowedFd<'_>,
    callers_dev: BorrowedFd<'_>,
    is_foreign: bool,
) -> Result<(), Error> {
    const DEVICES: [(&CStr, (u32, u32)); 6] = [
        (c"null", (1, 3)),
        (c"zero", (1, 5)),
        (c"full", (1, 7)),
        (c"random", (1, 8)),
        (c"urandom", (1, 9)),
        (c"tty", (5, 0)),
    ];
    const LINKS: [(&[u8], &[u8]); 6] = [
        (b"/proc/self/fd/0", b"stdin"),
        (b"/proc/self/fd/1", b"stdout"),
        (b"/proc/self/fd/2", b"stderr"),
        (b"/proc/self/fd", b"fd"),
        (b"/proc/kcore", b"core"),
        (b"pts/ptmx", b"ptmx"),
    ];
    let mut dev = Tree::at(mount.try_clone_to_owned()?)?;
    // A user namespace cannot make devices, but it can bind them.
    for (name, numbers) in DEVICES {
        let device = sys::clone_tree(callers_dev, name, 0).map_err(no_devices)?;
        if is_foreign && sys::file_info(device.as_fd())?.device != Some(numbers) {
            return Err(no_devices(Errno::NOENT));
        }
        dev.attach(device.as_fd(), name.to_bytes())?;
        // Otherwise its owner could change the caller's file. It can still be written to as a device.
        if sys::add_mount_attributes(device.as_fd(), k::MOUNT_ATTR_RDONLY, 0).is_err() {
            remount_read_only(mount, name)?;
        }
    }
    LINKS.into_iter().try_for_each(|(contents, name)| dev.make_link(contents, name))?;
    dev.make(b"shm", Node::Directory { mode: 0o1777 })?;
    let terminals = create(b"devpts", b"devpts", b"nosuid,noexec,ptmxmode=0666,mode=620", 0)?;
    dev.attach(terminals.as_fd(), b"pts")
}

/// For a device, before Linux 5.12. It can do with the other flags that may be locked on it.
/// This changes the working directory.
fn remount_read_only(folder: BorrowedFd<'_>, name: &CStr) -> Result<(), Errno> {
    sys::fchdir(folder)?;
    sys::mount(
        c"none",
        name,
        k::MS_REMOUNT | k::MS_BIND | k::MS_RDONLY | k::MS_NOSUID | k::MS_NOEXEC,
    )
}

pub(super) fn no_devices(errno: Errno) -> Error {
    Error::new(
        Step::Mount,
        errno,
        if errno == Errno::NOENT { Cause::NoDevices } else { Cause::Unknown },
    )
}

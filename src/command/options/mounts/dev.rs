//! A minimal /dev.

use core::ffi::CStr;

use linux_raw_sys::general as k;

use super::filesystems;
use super::restrict::path_of;
use super::tree::{Node, Tree};
use crate::command::context::Context;
use crate::command::options::terminal::PTMX;
use crate::command::request::Source;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, BorrowedFd, Errno, OwnedFd};
use crate::types::text::Path;

/// The file, in the child's tree, of a terminal that the program is to have as a standard descriptor.
pub(super) fn find_console(context: &Context<'_>, proc: BorrowedFd<'_>) -> Option<OwnedFd> {
    let (request, table) = (context.request, context.table?);
    let find = |number: u32| {
        let map = request.maps.iter().find(|map| map.target == number as i32);
        let stays = map.map_or(!request.has_terminal, |map| matches!(map.source, Source::Fd(_)));
        let fd = table.not_kept(number).filter(|&fd| {
            stays && sys::is_close_on_exec(number) == Ok(false) && sys::is_terminal(fd)
        })?;
        let (info, mut buffer) = (sys::file_info(fd).ok()?, [0; k::PATH_MAX as usize]);
        let file = sys::open(
            Path::new().join(&[path_of(fd, proc, &mut buffer).ok()?]).ok()?,
            k::O_PATH | k::O_CLOEXEC,
            0,
        )
        .ok()?;
        (sys::file_info(file.as_fd()).ok()?.inode == info.inode && info.device != Some(PTMX))
            .then_some(file)
    };
    (0..sys::FIRST_EXTRA).find_map(find)
}

/// Fills the tmpfs `mount`, which is attached already, from the caller's `/dev`. In one that `is_foreign`,
/// as after a join, each device must have its usual numbers.
pub(super) fn fill(
    mount: BorrowedFd<'_>,
    callers_dev: BorrowedFd<'_>,
    console: Option<BorrowedFd<'_>>,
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
    let mut bind = |device: OwnedFd, name: &CStr| {
        dev.attach(device.as_fd(), name.to_bytes())?;
        // Otherwise its owner could change the caller's file. It can still be written to as a device.
        let restricted = sys::add_mount_attributes(device.as_fd(), k::MOUNT_ATTR_RDONLY, 0);
        restricted.or_else(|_| remount_read_only(mount, name)).map_err(Error::from)
    };
    // A user namespace cannot make devices, but it can bind them.
    for (name, numbers) in DEVICES {
        let device = sys::clone_tree(callers_dev, name, 0).map_err(no_devices)?;
        if is_foreign && sys::file_info(device.as_fd())?.device != Some(numbers) {
            return Err(no_devices(Errno::NOENT));
        }
        bind(device, name)?;
    }
    if let Some(console) =
        console.and_then(|file| sys::clone_tree(file, c"", k::AT_EMPTY_PATH).ok())
    {
        bind(console, c"console")?;
    }
    LINKS.into_iter().try_for_each(|(contents, name)| dev.make_link(contents, name))?;
    dev.make(b"shm", Node::Directory { mode: 0o1777 })?;
    let terminals = filesystems::devpts()?;
    dev.attach(terminals.as_fd(), b"pts")
}

/// The program's descriptors for /dev/null were opened on the caller's mount, where their owner could change the
/// file. This opens them on the read-only one in `dev`.
pub(super) fn reopen_null(dev: BorrowedFd<'_>, context: &Context<'_>) -> Result<(), Errno> {
    let mut nulls = context.request.maps.iter().filter(|map| matches!(map.source, Source::Null));
    nulls.try_for_each(|map| {
        context.table()?.place(Some(sys::open_at(dev, c"null", k::O_RDWR, 0)?), map.target)
    })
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

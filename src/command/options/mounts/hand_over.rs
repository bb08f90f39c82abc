//! The sources that the caller looks up for the child, and sends it on the sync socket.
//!
//! A child in a user namespace may not enter every folder that its caller may. But the flags of a mount are locked
//! only in the child's own copy of the tree. So the caller opens the source there, and the child makes the bind.

use linux_raw_sys::general as k;

use super::entry::{Kind, Mount, for_each};
use super::restrict::{mount_id, path_of};
use super::sources::{AFTER_JOIN, BAD_DESCRIPTOR, with_most_descriptors};
use super::within::open_within;
use crate::command::context::{Context, Found};
use crate::command::engine::handshake::await_message;
use crate::command::engine::messages::Message;
use crate::command::options::id_map::number_in_proc;
use crate::command::request::Kept;
use crate::error::Error;
use crate::procfs::MountInfo;
use crate::raw::CloneFlags;
use crate::sys::{self, BorrowedFd, Errno, OwnedFd, Sets};
use crate::task::watch::PATIENCE;
use crate::types::text::{Path, Text, decimal};

/// In the caller.
pub(super) fn send(entries: &[Mount<'_>], context: &Context<'_>) -> Result<(), Error> {
    let (request, Some(socket)) = (context.request, context.notes.socket.get()) else {
        return Ok(());
    };
    if !request.hands_over_sources() {
        return Ok(());
    }
    let any_folder = 1 << k::CAP_DAC_OVERRIDE | 1 << k::CAP_DAC_READ_SEARCH;
    let shares_tree =
        request.enters(CloneFlags::NEWUSER) && !request.joined.contains(CloneFlags::NEWNS);
    let has_more_access =
        shares_tree && Sets::get().is_ok_and(|sets| sets.effective & any_folder != 0);
    let root = if has_more_access || shares_tree && request.has_open_sources {
        childs_root(context)
    } else {
        Err(Errno::NOENT)
    };
    let root = root.as_ref().map(OwnedFd::as_fd).map_err(|&errno| errno);
    for_each(entries, 0i32.., |entry, index| {
        let found = match (entry.fd, root) {
            (Some(fd), _) => for_descriptor(fd, root, context)?,
            // After any other error the child tries by itself, and reports what it finds.
            (None, Ok(root)) if has_more_access && entry.kind == Kind::Bind => {
                match open_in(root, entry.source) {
                    Err(Errno::NOENT | Errno::NOTDIR) => Found::Absent,
                    found => found.map_or(Found::Unknown, Found::File),
                }
            }
            _ => Found::Unknown,
        };
        let (kind, fd) = match &found {
            Found::Unknown => return Ok(()),
            Found::Absent => (0, None),
            Found::File(fd) => (1, Some(fd.as_fd())),
            Found::Mount(fd) => (2, Some(fd.as_fd())),
        };
        // A child that is stopped or frozen takes none, and the socket has room for only so many.
        match sys::retry(|| sys::poll(socket, k::POLLOUT, PATIENCE))? {
            true => Ok(sys::send(socket, Message::Source as i32 + index * 3 + kind, fd)?),
            false => Err(Errno::AGAIN.into()),
        }
    })?;
    Message::NoMoreSources.send(Some(socket), None)
}

/// In the child.
pub(super) fn receive(entries: &[Mount<'_>], context: &Context<'_>) -> Result<(), Error> {
    if !context.request.hands_over_sources() || context.kept(Kept::Channel).is_none() {
        return Ok(());
    }
    let all = context.arena.collect(entries.len(), core::iter::repeat_with(Found::default))?;
    // The caller may be raising this process's limits until it sends something, and a restored limit would undo that.
    sys::poll_either([context.kept(Kept::Channel), context.kept(Kept::Caller)])?;
    with_most_descriptors(|| {
        loop {
            let (number, fd) = await_message(context)?;
            if number == Message::NoMoreSources as i32 {
                return Ok(());
            }
            let number = number.wrapping_sub(Message::Source as i32) as usize;
            if let Some(found) = all.get_mut(number / 3) {
                *found = match number % 3 {
                    0 => Found::Absent,
                    1 => fd.map_or(Found::Unknown, Found::File),
                    _ => fd.map_or(Found::Unknown, Found::Mount),
                };
            }
        }
    })?;
    context.notes.found.set(all);
    Ok(())
}

fn childs_root(context: &Context<'_>) -> Result<OwnedFd, Errno> {
    let number = decimal(number_in_proc(context)?)?;
    sys::open(
        Text::<32>::new().join(&[b"/proc/", number.as_bytes(), b"/root"])?,
        k::O_PATH | k::O_CLOEXEC,
        0,
    )
}

/// Opens a path of the caller's in the child's copy of the tree.
fn open_in(root: BorrowedFd<'_>, path: &[u8]) -> Result<OwnedFd, Errno> {
    let (mut buffer, mut whole) = ([0; k::PATH_MAX as usize], Path::new());
    let start = if path.starts_with(b"/") { b"/" } else { sys::getcwd(&mut buffer)?.to_bytes() };
    if !start.starts_with(b"/") || path.is_empty() {
        return Err(Errno::INVAL);
    }
    open_within(root, whole.join(&[start, b"/", path])?.to_bytes())
}

fn for_descriptor(
    fd: BorrowedFd<'_>,
    root: Result<BorrowedFd<'_>, Errno>,
    context: &Context<'_>,
) -> Result<Found, Error> {
    if context.request.enters(CloneFlags::NEWUSER) {
        let proc = sys::open(c"/proc", k::O_PATH | k::O_CLOEXEC, 0)?;
        if is_in_callers_tree(fd, proc.as_fd())? {
            if context.request.joined.contains(CloneFlags::NEWNS) {
                return Err(AFTER_JOIN);
            }
            let (info, mut buffer) = (sys::file_info(fd)?, [0; k::PATH_MAX as usize]);
            let path = Some(path_of(fd, proc.as_fd(), &mut buffer)?)
                .filter(|path| !path.is_empty())
                .unwrap_or(b"/");
            // The path must still lead to this file on this mount.
            let own = sys::open(Path::new().join(&[path])?, k::O_PATH | k::O_CLOEXEC, 0)
                .and_then(|own| sys::file_info(own.as_fd()));
            let is_same = |file: &OwnedFd| {
                own == Ok(info)
                    && sys::file_info(file.as_fd()).is_ok_and(|found| found.inode == info.inode)
            };
            return open_in(root?, path)
                .ok()
                .filter(is_same)
                .map(Found::File)
                .ok_or(BAD_DESCRIPTOR);
        }
    }
    // What cannot be copied may be a detached mount, which can still be attached once.
    let copy = sys::clone_tree(fd, c"", k::AT_EMPTY_PATH | k::AT_RECURSIVE);
    Ok(Found::Mount(copy.or_else(|_| fd.try_clone_to_owned())?))
}

fn is_in_callers_tree(fd: BorrowedFd<'_>, proc: BorrowedFd<'_>) -> Result<bool, Errno> {
    let (mut lines, mut path, mut options, wanted) =
        (MountInfo::open(proc)?, Path::new(), Text::new(), mount_id(fd)?);
    // The table of a process in a chroot lacks the mount that has its root.
    let mut is_listed = mount_id(sys::open(c"/", k::O_PATH | k::O_CLOEXEC, 0)?.as_fd())? == wanted;
    while let Some([id, _]) = lines.next(&mut path, &mut options)? {
        is_listed |= id == wanted;
    }
    Ok(is_listed)
}

//! The id maps of a new user namespace.
//!
//! | Maps | Written by |
//! |---|---|
//! | Ranges, or allowing `setgroups` | The process that made the child, while the child waits on the sync socket |
//! | The caller's own ids | The child |
//! | The same, after a join that hides memory | The intermediate process, which makes the user namespace itself |

use core::slice;

use linux_raw_sys::general as k;

use super::proc;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::request::{Kept, Mapping};
use crate::error::{Cause, Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys::{self, Errno};
use crate::types::OwnedFd;
use crate::types::text::{self, Text, decimal};

/// The kernel takes at most 340 lines, and each has three numbers of up to ten digits.
const LONGEST_MAP: usize = 340 * 33;

/// A range of ids in a new user namespace, for [`Command::uid_map`] and [`Command::gid_map`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct IdMap([u32; 3]);

impl IdMap {
    /// The `count` ids from `inside` on stand for those from `outside` on in the parent namespace.
    pub const fn new(inside: u32, outside: u32, count: u32) -> Self {
        Self([inside, outside, count])
    }
}

fn as_numbers(ranges: &[IdMap]) -> &[[u32; 3]] {
    // SAFETY: an `IdMap` is transparently such an array.
    unsafe { slice::from_raw_parts(ranges.as_ptr().cast(), ranges.len()) }
}

impl<'a> Command<'a> {
    /// Maps the caller's effective uid and gid to root in the new user namespace.
    ///
    /// Any user may, with two exceptions: root needs `CAP_SETFCAP`, and any other caller has to be
    /// dumpable, which it no longer is once it has changed its ids.
    ///
    /// This, like each of the options for id maps, needs `NEWUSER` among the
    /// [`namespaces`](Self::namespaces), and /proc.
    pub fn map_root_user(&mut self) -> &mut Self {
        self.map_user(0).map_group(0)
    }

    /// Maps the caller's effective uid, and no other, to `uid` in the new user namespace.
    pub fn map_user(&mut self, uid: u32) -> &mut Self {
        self.request.id_maps[0] = Some(Mapping::Own(uid));
        self.map_ids()
    }

    /// Maps the caller's effective gid, and no other, to `gid` in the new user namespace.
    pub fn map_group(&mut self, gid: u32) -> &mut Self {
        self.request.id_maps[1] = Some(Mapping::Own(gid));
        self.map_ids()
    }

    /// Sets the uid map of the new user namespace. Any uid but the caller's own needs `CAP_SETUID`.
    ///
    /// A map changes no id. If the caller's uid is not in it, give a [`uid`](Self::uid) that is, or
    /// the program keeps the caller's access to files, although it sees itself as 65534.
    ///
    /// After [joining](Self::join_namespaces) a user or PID namespace, only root can map other ids than
    /// its own. The child's memory is hidden by then, and so its files in /proc belong to root.
    pub fn uid_map(&mut self, ranges: &'a [IdMap]) -> &mut Self {
        self.request.id_maps[0] = Some(Mapping::Ranges(as_numbers(ranges)));
        self.map_ids_from_outside()
    }

    /// Sets the gid map of the new user namespace. Any gid but the caller's own needs `CAP_SETGID`.
    ///
    /// As with [`uid_map`](Self::uid_map), give a [`gid`](Self::gid) if the caller's is not in it.
    pub fn gid_map(&mut self, ranges: &'a [IdMap]) -> &mut Self {
        self.request.id_maps[1] = Some(Mapping::Ranges(as_numbers(ranges)));
        self.map_ids_from_outside()
    }

    /// Whether setgroups(2) is allowed in the new user namespace.
    ///
    /// By default it is denied when the gid map has only the caller's own gid, as the kernel demands
    /// of a caller without `CAP_SETGID`, and is otherwise inherited.
    pub fn setgroups(&mut self, allow: bool) -> &mut Self {
        self.request.setgroups = Some(allow);
        self.map_ids_from_outside()
    }

    fn map_ids(&mut self) -> &mut Self {
        self.set(Slot::CheckIdMaps, (), |(), context| match context.request.created {
            created if created.contains(CloneFlags::NEWUSER) => Ok(()),
            _ => Err(Error::invalid(Step::IdMap, Cause::NeedsNewUser)),
        });
        self.keep_proc().set(Slot::FindIdMapFiles, (), find_files).set(
            Slot::NoteOwnIds,
            (),
            note_own_ids,
        );
        self.set(Slot::IdMaps, (), map_from_inside)
    }

    fn map_ids_from_outside(&mut self) -> &mut Self {
        self.map_ids().link_handshake().set(Slot::WriteIdMaps, (), map_from_outside)
    }
}

/// The three files, in the order in which they have to be written.
const FILES: [(&[u8], Kept); 3] = [
    (b"/setgroups", Kept::SetgroupsFile),
    (b"/uid_map", Kept::UidMapFile),
    (b"/gid_map", Kept::GidMapFile),
];

/// The files of a process that hides its memory belong to root, unless they were found before.
fn find_files((): (), context: &Context<'_>) -> Result<(), Error> {
    let (request, table) = (context.request, context.table()?);
    if request.hides_memory() {
        for (name, kept) in FILES {
            table.adopt(kept, proc::open(context, [b"self", name], k::O_PATH)?)?;
        }
    }
    Ok(())
}

/// Before the clone: from inside, the ids cannot be read until they are mapped.
fn note_own_ids((): (), context: &Context<'_>) -> Result<(), Error> {
    context.notes.own_ids.set([sys::geteuid()?, sys::getegid()?]);
    let Some(table) = context.table else { return Ok(()) };
    let release = || FILES.into_iter().try_for_each(|(_, kept)| table.release(kept));
    let are_own = |index| is_only_own_id(context, index) != Some(false);
    // In the new namespace this process would have no right to choose a PID in an older one.
    let new_pids = usize::from(context.request.created.contains(CloneFlags::NEWPID));
    if table.kept(Kept::UidMapFile).is_none()
        || context.request.set_tid.len() > new_pids
        || context.request.setgroups == Some(true)
        || !are_own(0)
        || !are_own(1)
    {
        return Ok(release()?);
    }
    let args = CloneArgs::new(CloneFlags::NEWUSER);
    sys::unshare(k::CLONE_NEWUSER).map_err(|errno| Error::from_clone(&args, errno))?;
    context.notes.has_user_namespace.set(true);
    write_maps(context, |(_, kept)| {
        let number = decimal(table.kept(kept).ok_or(Errno::BADF)?.as_raw_fd())?;
        proc::open(context, [b"self/fd/", number.as_bytes()], k::O_WRONLY)
    })?;
    Ok(release()?)
}

/// Whether the uid map (0) or the gid map (1) has the caller's own id and no other, if there is such a map.
fn is_only_own_id(context: &Context<'_>, index: usize) -> Option<bool> {
    Some(match (*context.request.id_maps.get(index)?)? {
        Mapping::Own(_) => true,
        Mapping::Ranges(ranges) => {
            matches!(ranges, [[_, id, 1]] if Some(id) == context.notes.own_ids.get().get(index))
        }
    })
}

fn map_from_inside((): (), context: &Context<'_>) -> Result<(), Error> {
    if !context.request.maps_ids_from_outside() && !context.notes.has_user_namespace.get() {
        write_maps(context, |(name, _)| proc::open(context, [b"self", name], k::O_WRONLY))?;
    }
    Ok(())
}

fn map_from_outside((): (), context: &Context<'_>) -> Result<(), Error> {
    if !context.request.maps_ids_from_outside() || context.notes.has_user_namespace.get() {
        return Ok(());
    }
    let write = || {
        let number = number_in_proc(context)?;
        let name = decimal(number)?;
        write_maps(context, |(file, _)| {
            let file = proc::open(context, [name.as_bytes(), file], k::O_WRONLY)?;
            // The child could have been reaped meanwhile, and its number given to another process.
            if number_in_proc(context)? == number { Ok(file) } else { Err(Errno::SRCH) }
        })
    };
    write().map_err(|error| match error.errno() {
        Errno::ACCES if context.request.hides_memory() => {
            Error::new(Step::IdMap, Errno::ACCES, Cause::RangesAfterJoin)
        }
        _ => error,
    })
}

/// The child's number in /proc, which is not its PID if /proc is of another PID namespace.
pub(super) fn number_in_proc(context: &Context<'_>) -> Result<i32, Errno> {
    let child = context.child()?;
    let Some(pidfd) = child.own_pidfd() else {
        let mut stat = [0; 16];
        sys::read(proc::open(context, [b"self", b"/stat"], 0)?.as_fd(), &mut stat)?;
        let is_our_namespace = text::leading_number(&stat) == Some(sys::getpid()? as u32);
        return if is_our_namespace { Ok(child.pid().0) } else { Err(Errno::NOENT) };
    };
    let info =
        proc::open(context, [b"thread-self/fdinfo/", decimal(pidfd.as_raw_fd())?.as_bytes()], 0)?;
    let mut buffer = [0; 256];
    sys::read(info.as_fd(), &mut buffer)?;
    let value = buffer.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"Pid:\t"));
    value.and_then(text::leading_number).map(|number| number as i32).ok_or(Errno::SRCH)
}

fn write_maps(
    context: &Context<'_>,
    open: impl Fn((&[u8], Kept)) -> Result<OwnedFd, Errno>,
) -> Result<(), Error> {
    let (request, own_ids) = (context.request, context.notes.own_ids.get());
    // Each of these files takes one write, whole or not at all.
    let write = |file, text: &[u8]| sys::write(open(file)?.as_fd(), text).map(drop);
    let only_own_gid = is_only_own_id(context, 1) == Some(true);
    if let Some(allow) = request.setgroups.or(only_own_gid.then_some(false)) {
        write(FILES[0], if allow { b"allow" } else { b"deny" })?;
    }
    let mut text = Text::<LONGEST_MAP>::new();
    for (index, (map, own)) in request.id_maps.iter().zip(own_ids).enumerate() {
        let ranges = match *map {
            Some(Mapping::Own(id)) => &[[id, own, 1]],
            Some(Mapping::Ranges(ranges)) => ranges,
            None => continue,
        };
        text.clear();
        for (&number, end) in ranges.iter().flat_map(|range| range.iter().zip(*b"  \n")) {
            text.push_number(number).and_then(|()| text.push(&[end])).map_err(|_| Errno::INVAL)?;
        }
        let maps_own_root = index == 0 && own == 0 && matches!(ranges, [[_, 0, 1]]);
        match write(FILES[index + 1], text.as_bytes()) {
            Err(Errno::PERM) if maps_own_root => {
                return Err(Error::new(Step::IdMap, Errno::PERM, Cause::NeedsSetfcap));
            }
            result => result?,
        }
    }
    Ok(())
}

//! The id maps of a new user namespace.

use core::slice;

use linux_raw_sys::general::{O_CLOEXEC, O_WRONLY};

use crate::command::builder::Command;
use crate::command::context::{Context, Mapping};
use crate::command::order::Slot;
use crate::command::spawn::intermediate;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::types::OwnedFd;
use crate::types::text::Text;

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
    /// Maps the caller's effective uid and gid to root in the new user namespace. Any user may.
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
        self.set(Slot::NoteOwnIds, (), note_own_ids).set(Slot::IdMaps, (), map_or_wait)
    }

    fn map_ids_from_outside(&mut self) -> &mut Self {
        self.intermediate = Some(intermediate::launch);
        self.map_ids().set(Slot::WriteIdMaps, (), |(), context| {
            let name = context.notes.child_name.get().ok_or(Errno::SRCH)?;
            Ok(write_maps(name.as_bytes(), context)?)
        })
    }
}

/// Before the clone: from inside, the ids cannot be read until they are mapped.
fn note_own_ids((): (), context: &Context<'_>) -> Result<(), Error> {
    if !context.request.created.contains(CloneFlags::NEWUSER) {
        return Err(Error::invalid(Step::IdMap, Cause::NeedsNewUser));
    }
    context.notes.own_ids.set([sys::geteuid()?, sys::getegid()?]);
    Ok(())
}

fn map_or_wait((): (), context: &Context<'_>) -> Result<(), Error> {
    let Some([to_outside, from_outside, other_end]) = context.notes.gate.get() else {
        return Ok(write_maps(b"self", context)?);
    };
    // So that the death of the intermediate process ends the wait.
    sys::close(other_end)?;
    // This is not the PID that the intermediate process knows, if /proc is of another PID namespace.
    let mut name = [0; 16];
    let len = sys::readlink(c"/proc/self", &mut name)?;
    sys::write(to_outside, name.get(..len).unwrap_or_default())?;
    if sys::read(from_outside, &mut [0])? == 0 { Err(Errno::CANCELED.into()) } else { Ok(()) }
}

/// Writes the files in `/proc/<process>`.
fn write_maps(process: &[u8], context: &Context<'_>) -> Result<(), Errno> {
    let (request, own_ids) = (context.request, context.notes.own_ids.get());
    let only_own_gid = match request.id_maps[1] {
        Some(Mapping::Own(_)) => true,
        Some(Mapping::Ranges(&[[_, outside, 1]])) => outside == own_ids[1],
        _ => false,
    };
    // Before the gid map, after which it cannot change.
    if let Some(allow) = request.setgroups.or(only_own_gid.then_some(false)) {
        write_file(process, b"/setgroups", if allow { b"allow" } else { b"deny" })?;
    }
    for ((map, own), file) in request.id_maps.iter().zip(own_ids).zip([b"/uid_map", b"/gid_map"]) {
        match *map {
            Some(Mapping::Own(id)) => write_map(process, file, &[[id, own, 1]])?,
            Some(Mapping::Ranges(ranges)) => write_map(process, file, ranges)?,
            None => {}
        }
    }
    Ok(())
}

fn write_map(process: &[u8], file: &[u8], ranges: &[[u32; 3]]) -> Result<(), Errno> {
    let mut text = Text::<LONGEST_MAP>::new();
    for (&number, end) in ranges.iter().flat_map(|range| range.iter().zip(*b"  \n")) {
        text.push_number(number).and_then(|()| text.push(&[end])).map_err(|_| Errno::INVAL)?;
    }
    write_file(process, file, text.as_bytes())
}

/// Each of these files takes one write, whole or not at all.
fn write_file(process: &[u8], file: &[u8], text: &[u8]) -> Result<(), Errno> {
    let mut path = Text::<64>::new();
    let fd = OwnedFd(sys::open(path.join(&[b"/proc/", process, file])?, O_WRONLY | O_CLOEXEC, 0)?);
    sys::write(fd.0, text).map(drop)
}

//! The id maps of a new user namespace.

use core::slice;

use linux_raw_sys::general::{O_CLOEXEC, O_WRONLY};

use super::report::Fault;
use super::setup::{Optional, Setup};
use super::{Checked, Command, stage};
use crate::error::Cause;
use crate::text::Text;
use crate::{CloneFlags, Errno, Error, OwnedFd, Step, sys};

/// The kernel takes at most 340 lines, and each has three numbers of up to ten digits.
const LONGEST_MAP: usize = 340 * 33;

/// A range of ids in a new user namespace, for [`Command::uid_map`] and [`Command::gid_map`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct IdMap([u32; 3]);

impl IdMap {
    /// The `count` ids from `inside` on stand for those from `outside` on in the parent namespace.
    pub const fn new(inside: u32, outside: u32, count: u32) -> Self {
        Self([inside, outside, count])
    }
}

#[derive(Clone, Copy)]
enum Map<'a> {
    /// The caller's effective id, as this id. The child may write such a map itself.
    Own(u32),
    Ranges(&'a [IdMap]),
}

#[derive(Clone, Default)]
pub(super) struct Options<'a> {
    /// For uids, and for gids.
    maps: [Option<Map<'a>>; 2],
    setgroups: Option<bool>,
    pub(super) note_own_ids: Option<fn(&Setup<'_>) -> Checked>,
    pub(super) apply: Optional,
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
        self.id_maps().maps[0] = Some(Map::Own(uid));
        self
    }

    /// Maps the caller's effective gid, and no other, to `gid` in the new user namespace.
    pub fn map_group(&mut self, gid: u32) -> &mut Self {
        self.id_maps().maps[1] = Some(Map::Own(gid));
        self
    }

    /// Sets the uid map of the new user namespace. Any uid but the caller's own needs `CAP_SETUID`.
    ///
    /// A map changes no id. If the caller's uid is not in it, give a [`uid`](Self::uid) that is, or
    /// the program keeps the caller's access to files, although it sees itself as 65534.
    pub fn uid_map(&mut self, ranges: &'a [IdMap]) -> &mut Self {
        self.namespaces.stager = Some(stage::stage);
        self.id_maps().maps[0] = Some(Map::Ranges(ranges));
        self
    }

    /// Sets the gid map of the new user namespace. Any gid but the caller's own needs `CAP_SETGID`.
    ///
    /// As with [`uid_map`](Self::uid_map), give a [`gid`](Self::gid) if the caller's is not in it.
    pub fn gid_map(&mut self, ranges: &'a [IdMap]) -> &mut Self {
        self.namespaces.stager = Some(stage::stage);
        self.id_maps().maps[1] = Some(Map::Ranges(ranges));
        self
    }

    /// Whether setgroups(2) is allowed in the new user namespace.
    ///
    /// By default it is denied when the gid map has only the caller's own gid, as the kernel demands
    /// of a caller without `CAP_SETGID`, and is otherwise inherited.
    pub fn setgroups(&mut self, allow: bool) -> &mut Self {
        self.namespaces.stager = Some(stage::stage);
        self.id_maps().setgroups = Some(allow);
        self
    }

    fn id_maps(&mut self) -> &mut Options<'a> {
        self.id_maps.note_own_ids = Some(note_own_ids);
        self.id_maps.apply = Some(apply);
        &mut self.id_maps
    }
}

impl Options<'_> {
    /// The child has no capabilities in the parent namespace, and so cannot write these.
    #[inline]
    pub(super) fn need_outside_writer(&self) -> bool {
        self.setgroups == Some(true)
            || self.maps.iter().any(|map| matches!(map, Some(Map::Ranges(_))))
    }

    /// Writes the files in `/proc/<process>`.
    pub(super) fn write(&self, process: &[u8], own_ids: [u32; 2]) -> Result<(), Errno> {
        let only_own_gid = match self.maps[1] {
            Some(Map::Own(_)) => true,
            Some(Map::Ranges(&[IdMap([_, outside, 1])])) => outside == own_ids[1],
            _ => false,
        };
        // Before the gid map, after which it cannot change.
        if let Some(allow) = self.setgroups.or(only_own_gid.then_some(false)) {
            write_file(process, b"/setgroups", if allow { b"allow" } else { b"deny" })?;
        }
        for ((map, own), file) in self.maps.iter().zip(own_ids).zip([b"/uid_map", b"/gid_map"]) {
            match *map {
                Some(Map::Own(id)) => {
                    write_map(process, file, slice::from_ref(&IdMap([id, own, 1])))?
                }
                Some(Map::Ranges(ranges)) => write_map(process, file, ranges)?,
                None => {}
            }
        }
        Ok(())
    }
}

/// Before the clone: from inside, the ids cannot be read until they are mapped.
fn note_own_ids(setup: &Setup<'_>) -> Checked {
    if !setup.command.namespaces.create.contains(CloneFlags::NEWUSER) {
        return Err(Error::invalid(Step::IdMap, Cause::NeedsNewUser));
    }
    let failed = Error::at(Step::IdMap);
    setup.own_ids.set([sys::geteuid().map_err(&failed)?, sys::getegid().map_err(&failed)?]);
    Ok(())
}

fn apply(setup: &Setup<'_>) -> Result<(), Fault> {
    setup.begin(Step::IdMap);
    Ok(match setup.gate.get() {
        Some(gate) => gate.pass(),
        None => setup.command.id_maps.write(b"self", setup.own_ids.get()),
    }?)
}

fn write_map(process: &[u8], file: &[u8], ranges: &[IdMap]) -> Result<(), Errno> {
    let mut text = Text::<LONGEST_MAP>::new();
    for (number, end) in ranges.iter().flat_map(|range| range.0.into_iter().zip(*b"  \n")) {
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

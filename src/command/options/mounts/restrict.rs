//! Adding flags such as read-only to a mount, and to every mount below it.

use linux_raw_sys::general as k;

use super::within::open_within;
use crate::error::{Cause, Error, Step};
use crate::procfs::MountInfo;
use crate::sys::{self, Errno};
use crate::types::text::{Path, Text, decimal};
use crate::types::{BorrowedFd, OwnedFd};

/// The options that belong to a mount and not to its file system: each one's name, its flag for mount(2)
/// and its attribute for the newer calls.
pub(super) const MOUNT_OPTIONS: [(&[u8], u32, u32); 9] = [
    (b"ro", k::MS_RDONLY, k::MOUNT_ATTR_RDONLY),
    (b"nosuid", k::MS_NOSUID, k::MOUNT_ATTR_NOSUID),
    (b"nodev", k::MS_NODEV, k::MOUNT_ATTR_NODEV),
    (b"noexec", k::MS_NOEXEC, k::MOUNT_ATTR_NOEXEC),
    (b"nosymfollow", k::MS_NOSYMFOLLOW, k::MOUNT_ATTR_NOSYMFOLLOW),
    (b"relatime", k::MS_RELATIME, k::MOUNT_ATTR_RELATIME),
    (b"noatime", k::MS_NOATIME, k::MOUNT_ATTR_NOATIME),
    (b"strictatime", k::MS_STRICTATIME, k::MOUNT_ATTR_STRICTATIME),
    (b"nodiratime", k::MS_NODIRATIME, k::MOUNT_ATTR_NODIRATIME),
];

/// The caller's /proc, or why there is none.
pub(super) type Proc<'a> = Result<BorrowedFd<'a>, Errno>;

/// Adds `attributes`, and takes no flag away, so the kernel allows it whatever flags are locked. `mount` is
/// attached.
pub(super) fn restrict(
    mount: BorrowedFd<'_>,
    attributes: u32,
    is_recursive: bool,
    proc: Proc<'_>,
) -> Result<(), Error> {
    let flags = if is_recursive { k::AT_RECURSIVE } else { 0 };
    match sys::add_mount_attributes(mount, attributes, flags) {
        Err(Errno::NOSYS | Errno::PERM | Errno::INVAL) => {
            restrict_without_setattr(mount, attributes, is_recursive, proc)
        }
        result => Ok(result?),
    }
}

#[cold]
#[inline(never)]
fn restrict_without_setattr(
    mount: BorrowedFd<'_>,
    attributes: u32,
    is_recursive: bool,
    proc: Proc<'_>,
) -> Result<(), Error> {
    let mut members = [Member::default(); MOST_MOUNTS];
    let mut family = Family::new(&mut members);
    family.start_with(mount, is_recursive, proc)?;
    proc.and_then(|proc| remount_each(mount, attributes, &family, proc)).map_err(cannot_restrict)
}

fn cannot_restrict(errno: Errno) -> Error {
    Error::new(Step::Mount, errno, Cause::CannotRestrict)
}

pub(super) const MOST_MOUNTS: usize = 4096;

/// This changes the working directory.
///
/// A mount can be reached only by its path, which others can rename meanwhile. So the mounts are known by
/// their ids, and the table is read until it shows the flags on each.
#[inline(never)]
fn remount_each(
    top: BorrowedFd<'_>,
    attributes: u32,
    family: &Family<'_>,
    proc: BorrowedFd<'_>,
) -> Result<(), Errno> {
    const MOST_PASSES: u32 = 64;
    /// A rename at the right moment can make a mount seem covered, but hardly so often in a row.
    const PASSES_TO_BE_COVERED: u32 = 16;
    // mount(2) takes no descriptor, but it does take a descriptor's link.
    sys::fchdir(proc)?;
    let (mut link, mut path, mut options) = (Text::<32>::new(), Path::new(), Text::<128>::new());
    let (mut buffer, mut passes_covered) = ([0; k::PATH_MAX as usize], 0);
    for _ in 0..MOST_PASSES {
        let top_path = path_of(top, proc, &mut buffer)?;
        let (mut lines, mut settled, mut covered) = (MountInfo::open(proc)?, 0, 0);
        while let Some([id, _]) = lines.next(&mut path, &mut options)? {
            let has = |name| has(&options, name);
            if family.member(id).is_none() {
                continue;
            } else if MOUNT_OPTIONS.iter().all(|row| has(row.0) || attributes & row.2 == 0) {
                settled += 1;
                continue;
            }
            match family.find(
                top,
                id,
                path.as_bytes().strip_prefix(top_path).unwrap_or_default(),
            )? {
                Found::At(mount) => {
                    let rows =
                        MOUNT_OPTIONS.iter().filter(|row| has(row.0) || attributes & row.2 != 0);
                    // With no flag for access times, the kernel leaves them as they are.
                    let times =
                        k::MS_RELATIME | k::MS_NOATIME | k::MS_STRICTATIME | k::MS_NODIRATIME;
                    let flags =
                        rows.fold(k::MS_REMOUNT | k::MS_BIND, |flags, row| flags | row.1) & !times;
                    sys::mount(
                        c"none",
                        link.join(&[b"thread-self/fd/", decimal(mount.as_raw_fd())?.as_bytes()])?,
                        flags,
                    )?;
                }
                Found::Sealed => settled += 1,
                Found::Covered => covered += 1,
                Found::Nowhere => {}
            }
        }
        passes_covered = if settled + covered == family.len { passes_covered + 1 } else { 0 };
        if settled == family.len || passes_covered == PASSES_TO_BE_COVERED {
            return Ok(());
        }
    }
    Err(Errno::BUSY)
}

/// The attributes of the mount that has `file`, or `None` if anything is mounted below that file.
pub(super) fn attributes_if_plain(
    file: BorrowedFd<'_>,
    proc: BorrowedFd<'_>,
) -> Result<Option<u32>, Errno> {
    let (mut path, mut options, mut buffer) = (Path::new(), Text::new(), [0; k::PATH_MAX as usize]);
    let (own_path, own_id) = (path_of(file, proc, &mut buffer)?, mount_id(file)?);
    let (mut lines, mut attributes) = (MountInfo::open(proc)?, None);
    while let Some([id, parent]) = lines.next(&mut path, &mut options)? {
        if id == own_id {
            // Those up to `nosymfollow` are the ones that restrict.
            let rows = MOUNT_OPTIONS.iter().take(5).filter(|row| has(&options, row.0));
            attributes = Some(rows.fold(0, |all, row| all | row.2));
        } else if parent == own_id
            && path.as_bytes().strip_prefix(own_path).is_some_and(|rest| rest.starts_with(b"/"))
        {
            return Ok(None);
        }
    }
    Ok(attributes)
}

/// Whether the mount that has `file` is mounted on another.
pub(super) fn has_parent(file: BorrowedFd<'_>, proc: BorrowedFd<'_>) -> Result<bool, Errno> {
    let (mut lines, mut path, mut options) = (MountInfo::open(proc)?, Path::new(), Text::new());
    let own_id = mount_id(file)?;
    while let Some([id, parent]) = lines.next(&mut path, &mut options)? {
        if id == own_id {
            return Ok(parent != id);
        }
    }
    Ok(true)
}

fn has(options: &Text<128>, name: &[u8]) -> bool {
    options.as_bytes().split(|&byte| byte == b',').any(|option| option == name)
}

/// With no slash at its end.
pub(super) fn path_of<'a>(
    file: BorrowedFd<'_>,
    proc: BorrowedFd<'_>,
    buffer: &'a mut [u8],
) -> Result<&'a [u8], Errno> {
    let len = sys::readlink(
        proc,
        Text::<32>::new().join(&[b"thread-self/fd/", decimal(file.as_raw_fd())?.as_bytes()])?,
        buffer,
    )?;
    Ok(buffer.get(..len).map(|path| path.strip_suffix(b"/").unwrap_or(path)).unwrap_or_default())
}

enum Found {
    At(OwnedFd),
    /// Another mount is on its very root, or on that of one above it, so no path can ever lead to it.
    Sealed,
    /// Another mount is on the folder that holds its mount point. Nobody who sees it as a mount point can
    /// rename it out of there.
    Covered,
    /// It has moved, or is covered in a way that a rename could undo.
    Nowhere,
}

/// A mount and those below it.
pub(super) struct Family<'a> {
    members: &'a mut [Member],
    len: usize,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Member {
    id: u32,
    parent: u32,
    /// Whether a remount has put it over the files that it shows.
    is_copy: bool,
}

pub(super) fn mount_id(fd: BorrowedFd<'_>) -> Result<u32, Errno> {
    Ok(sys::file_info(fd)?.mount_id as u32)
}

impl<'a> Family<'a> {
    pub fn new(members: &'a mut [Member]) -> Self {
        Self { members, len: 0 }
    }

    /// Makes this the family of `top`. If `is_recursive`, that has the mounts that are now below it.
    pub fn start_with(
        &mut self,
        top: BorrowedFd<'_>,
        is_recursive: bool,
        proc: Proc<'_>,
    ) -> Result<(), Error> {
        self.len = 0;
        self.push(Member { id: mount_id(top)?, parent: u32::MAX, is_copy: false })?;
        match is_recursive {
            true => proc
                .and_then(|proc| self.add_descendants(proc, &|_, _| None))
                .map_err(cannot_restrict),
            false => Ok(()),
        }
    }

    /// For a `copy` that has been mounted over its `original`: adds what it has of the members' files.
    pub fn add_copy(
        &mut self,
        copy: BorrowedFd<'_>,
        original: BorrowedFd<'_>,
        proc: Proc<'_>,
    ) -> Result<(), Error> {
        let (id, parent, mut buffer) =
            (mount_id(copy)?, mount_id(original)?, [0; k::PATH_MAX as usize]);
        if self.member(parent).is_none() {
            return Ok(());
        }
        let add = |proc| {
            self.push(Member { id, parent, is_copy: true })?;
            let top = path_of(copy, proc, &mut buffer)?;
            self.add_descendants(proc, &|id, path| {
                let path = path.strip_prefix(top)?;
                let info = |start| sys::file_info(open_within(start, path).ok()?.as_fd()).ok();
                let (new, old) = (info(copy)?, info(original)?);
                (new.mount_id as u32 == id && new.inode == old.inode).then_some(old.mount_id as u32)
            })
        };
        proc.and_then(add).map_err(cannot_restrict)
    }

    fn push(&mut self, member: Member) -> Result<(), Errno> {
        *self.members.get_mut(self.len).ok_or(Errno::NOSPC)? = member;
        self.len += 1;
        Ok(())
    }

    /// Adds `attributes` to each member. `top` is the first.
    pub fn restrict(
        &self,
        top: BorrowedFd<'_>,
        attributes: u32,
        proc: Proc<'_>,
    ) -> Result<(), Error> {
        match self.len == 1 && sys::add_mount_attributes(top, attributes, 0).is_ok() {
            true => Ok(()),
            false => proc
                .and_then(|proc| remount_each(top, attributes, self, proc))
                .map_err(cannot_restrict),
        }
    }

    fn member(&self, id: u32) -> Option<Member> {
        self.members.iter().take(self.len).find(|member| member.id == id).copied()
    }

    /// `id`, and the mounts above it.
    fn line_of(&self, id: u32) -> impl Iterator<Item = u32> {
        core::iter::successors(Some(id), |&id| Some(self.member(id)?.parent)).take(self.len)
    }

    /// Those of the last member, except the ones that are known to be copies of mounts outside the family.
    /// `original_of` takes a mount's id and path. The table may list a mount before its parent.
    fn add_descendants(
        &mut self,
        proc: BorrowedFd<'_>,
        original_of: &dyn Fn(u32, &[u8]) -> Option<u32>,
    ) -> Result<(), Errno> {
        let (mut path, mut options, mut known) = (Path::new(), Text::new(), 0);
        let first = self.len.saturating_sub(1);
        while core::mem::replace(&mut known, self.len) != self.len {
            let mut lines = MountInfo::open(proc)?;
            while let Some([id, parent]) = lines.next(&mut path, &mut options)? {
                let mut line = self.members.iter().take(self.len).skip(first);
                if line.any(|member| member.id == parent) && self.member(id).is_none() {
                    let is_copy = match original_of(id, path.as_bytes()).map(|id| self.member(id)) {
                        Some(None) => continue,
                        original => original.flatten().is_some_and(|original| original.is_copy),
                    };
                    self.push(Member { id, parent, is_copy })?;
                }
            }
        }
        Ok(())
    }

    /// Follows `path` from `top`, one name at a time, to where the mount `id` was said to be.
    fn find(&self, top: BorrowedFd<'_>, id: u32, path: &[u8]) -> Result<Found, Errno> {
        let (mut here, mut name) =
            (top.try_clone_to_owned()?, Text::<{ k::NAME_MAX as usize + 1 }>::new());
        let (mut mount, mut names) =
            (mount_id(top)?, path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()));
        while mount != id {
            let Some(next) = names.next() else { return Ok(Found::Nowhere) };
            here = match sys::open_at(
                here.as_fd(),
                name.join(&[next])?,
                k::O_PATH | k::O_NOFOLLOW | k::O_CLOEXEC,
                0,
            ) {
                Err(Errno::NOENT | Errno::NOTDIR) => return Ok(Found::Nowhere),
                result => result?,
            };
            let outer = core::mem::replace(&mut mount, mount_id(here.as_fd())?);
            if !self.line_of(id).any(|above| above == mount) {
                // What an entry has mounted stays where it is.
                if self.member(mount).is_none_or(|member| member.is_copy) {
                    return Ok(Found::Covered);
                }
                // The mounts that this one step has passed over.
                let mut stack = self.line_of(mount).skip(1).take_while(|&lower| lower != outer);
                return Ok(match stack.any(|lower| self.line_of(id).any(|above| above == lower)) {
                    true => Found::Sealed,
                    false if names.count() == 1 => Found::Covered,
                    false => Found::Nowhere,
                });
            }
        }
        Ok(Found::At(here))
    }
}

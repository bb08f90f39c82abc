//! Taking hold of what a list of mounts needs from the caller's tree.

use linux_raw_sys::general as k;

use super::entry::{Kind, Mount, for_each};
use super::restrict::attributes_if_plain;
use super::{dev, filesystems};
use crate::command::context::{Context, Found};
use crate::command::options::namespaces::stop_propagation;
use crate::command::options::proc;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::types::text::Path;
use crate::types::{BorrowedFd, OwnedFd};

pub(super) const BAD_DESCRIPTOR: Error = Error::invalid(Step::Mount, Cause::BadDescriptor);

/// By entry.
pub(super) type Sources<'a> = &'a mut [Option<OwnedFd>];

/// Runs `body` with as many descriptors as the hard limit allows.
pub(super) fn with_most_descriptors(body: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
    let [soft, hard] = sys::limit(k::RLIMIT_NOFILE)?;
    sys::set_limit(k::RLIMIT_NOFILE, hard, hard)?;
    body()?;
    Ok(sys::set_limit(k::RLIMIT_NOFILE, soft, hard)?)
}

/// The path of the working directory. If that is outside the root, the child leaves it.
pub(super) fn directory(buffer: &mut [u8]) -> Result<Option<&core::ffi::CStr>, Errno> {
    let directory = sys::getcwd(buffer).ok().filter(|path| path.to_bytes().starts_with(b"/"));
    if directory.is_none() {
        // Only the mounts below the root are private. A copy of any other could pass mounts to the caller.
        sys::chdir(c"/")?;
    }
    Ok(directory)
}

/// A slave can still be unbindable, as a private mount cannot. A copy would leave it out, and so uncover what it
/// hides. The mounts have no peers by now, so making them shared for a moment only clears that flag.
pub(super) fn make_all_bindable(context: &Context<'_>) -> Result<(), Error> {
    if context.request.propagation != Some(k::MS_SLAVE) {
        return Ok(());
    }
    sys::mount(c"none", c"/", k::MS_REC | k::MS_SHARED)?;
    stop_propagation(context)
}

/// Whether the kernel may resolve a path for this file system, in its source or its options.
fn may_name_paths(entry: &Mount<'_>) -> bool {
    const PATHLESS: [&[u8]; 10] = [
        b"proc",
        b"sysfs",
        b"tmpfs",
        b"ramfs",
        b"devpts",
        b"mqueue",
        b"cgroup",
        b"cgroup2",
        b"binfmt_misc",
        b"bpf",
    ];
    entry.kind == Kind::Filesystem && !PATHLESS.contains(&entry.fs_type)
}

pub(super) fn are_in(entries: &[Mount<'_>]) -> bool {
    entries.iter().any(|entry| entry.kind == Kind::Bind || may_name_paths(entry))
}

/// The attributes that the source of a bind has in the present tree, which may have no mount below it.
fn attributes_of(entry: &Mount<'_>, context: &Context<'_>) -> Result<u32, Error> {
    let source = sys::open(Path::new().join(&[entry.source])?, k::O_PATH | k::O_CLOEXEC, 0);
    let proc = proc::open(context, [b".", b""], k::O_PATH)?;
    attributes_if_plain(source.map_err(|_| AFTER_JOIN)?.as_fd(), proc.as_fd())?.ok_or(AFTER_JOIN)
}

/// Before a mount namespace is joined, whose owner would otherwise choose the sources.
pub(super) fn take_before_the_join<'a>(
    entries: &[Mount<'_>],
    context: &Context<'a>,
) -> Result<(), Error> {
    let request = context.request;
    if !request.joined.contains(CloneFlags::NEWNS) || !request.has_sources {
        return Ok(());
    }
    // In a copy of the caller's tree, the sources can be made private. And a joined user namespace owns it.
    sys::unshare(k::CLONE_NEWNS)?;
    stop_propagation(context)?;
    make_all_bindable(context)?;
    let (held, has_directory) =
        (none_yet(entries, context)?, directory(&mut [0; k::PATH_MAX as usize])?.is_some());
    with_most_descriptors(|| {
        for_each(entries, &mut *held, |entry, held| {
            *held = match entry.kind {
                Kind::Bind => clone_source(entry, has_directory, k::AT_RECURSIVE)?,
                _ if !may_name_paths(entry) => None,
                // It would be made with more privileges than the new user namespace has.
                _ if request.created.contains(CloneFlags::NEWUSER) => return Err(AFTER_JOIN),
                _ => Some(filesystems::of_any_type(entry, context)?),
            };
            Ok(())
        })
    })?;
    let attributes = context.arena.collect(entries.len(), core::iter::repeat(0))?;
    for_each(entries, held.iter().zip(&mut *attributes), |entry, (held, attributes)| {
        if held.is_some() && request.created.contains(CloneFlags::NEWUSER) {
            *attributes = attributes_of(entry, context)?;
        }
        Ok(())
    })?;
    context.notes.sources.set(Some((held, attributes)));
    Ok(())
}

pub(super) const AFTER_JOIN: Error = Error::invalid(Step::Mount, Cause::SourceAfterJoin);

fn none_yet<'a>(entries: &[Mount<'_>], context: &Context<'a>) -> Result<Sources<'a>, Errno> {
    context.arena.collect(entries.len(), core::iter::repeat_with(|| None))
}

/// Whatever the entries need from the caller's tree, which is opened with the caller's ids.
pub(super) fn take<'a>(
    entries: &[Mount<'_>],
    has_directory: bool,
    context: &Context<'a>,
) -> Result<Sources<'a>, Error> {
    let (request, earlier) = (context.request, context.notes.sources.take());
    let (held, attributes) =
        earlier.map_or_else(|| Ok::<_, Errno>((none_yet(entries, context)?, &[][..])), Ok)?;
    let attributes = attributes.iter().chain(core::iter::repeat(&0));
    let found = context
        .notes
        .found
        .take()
        .iter_mut()
        .map(core::mem::take)
        .chain(core::iter::repeat_with(Found::default));
    for_each(
        entries,
        held.iter_mut().zip(attributes).zip(found),
        |entry, ((held, attributes), found)| {
            let copy_of = |file: OwnedFd| {
                sys::clone_tree(file.as_fd(), c"", k::AT_EMPTY_PATH | k::AT_RECURSIVE)
            };
            match (entry.kind, &*held) {
                (Kind::Dev, _) => {
                    *held = Some(
                        sys::open(c"/dev", k::O_PATH | k::O_CLOEXEC, 0).map_err(dev::no_devices)?,
                    )
                }
                (Kind::Bind, _) if !request.joined.contains(CloneFlags::NEWNS) => {
                    *held = match (clone_source(entry, has_directory, k::AT_RECURSIVE), found) {
                        (Err(error), Found::File(file)) if error.errno() == Errno::ACCES => {
                            Some(copy_of(file)?)
                        }
                        (Err(error), Found::Absent) if error.errno() == Errno::ACCES => {
                            absent(entry, Errno::NOENT)?
                        }
                        (own, _) => own?,
                    }
                }
                (Kind::Fd, _) => {
                    *held = Some(match found {
                        Found::File(file) => copy_of(file).map_err(|_| BAD_DESCRIPTOR)?,
                        Found::Mount(mount) => mount,
                        // The kernel drops a descriptor for which the child has no number.
                        Found::Unknown | Found::Absent => return Err(Errno::MFILE.into()),
                    })
                }
                // The root of a new user namespace could undo the flags of a mount that was taken outside it.
                // So the joined tree's will do, if it is the same file, is no less restricted, and has nothing
                // mounted below it.
                (Kind::Bind, Some(callers)) if request.created.contains(CloneFlags::NEWUSER) => {
                    if attributes & !attributes_of(entry, context)? != 0 {
                        return Err(AFTER_JOIN);
                    }
                    let (inode, joined) = (
                        sys::file_info(callers.as_fd())?.inode,
                        clone_source(entry, has_directory, 0),
                    );
                    let is_same = |joined: &OwnedFd| {
                        sys::file_info(joined.as_fd()).is_ok_and(|info| info.inode == inode)
                    };
                    *held = Some(joined.ok().flatten().filter(is_same).ok_or(AFTER_JOIN)?);
                }
                _ => {}
            }
            Ok(())
        },
    )?;
    Ok(held)
}

fn absent(entry: &Mount<'_>, errno: Errno) -> Result<Option<OwnedFd>, Error> {
    if entry.is_optional { Ok(None) } else { Err(Error::new(Step::Mount, errno, Cause::NoSource)) }
}

fn clone_source(
    entry: &Mount<'_>,
    has_directory: bool,
    flags: u32,
) -> Result<Option<OwnedFd>, Error> {
    if !has_directory && !entry.source.starts_with(b"/") {
        return Err(Error::invalid(Step::Mount, Cause::SourceOutsideRoot));
    }
    match sys::clone_tree(BorrowedFd::CWD, Path::new().join(&[entry.source])?, flags) {
        Err(errno @ (Errno::NOENT | Errno::NOTDIR)) => absent(entry, errno),
        Err(errno @ (Errno::ACCES | Errno::LOOP | Errno::INVAL)) => {
            Err(Error::new(Step::Mount, errno, Cause::BadSource))
        }
        result => Ok(Some(result?)),
    }
}

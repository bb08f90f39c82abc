//! Putting descriptors at the numbers that the program expects.

use core::cell::Cell;
use core::{ptr, slice};

use linux_raw_sys::general as k;

use crate::command::builder::Command;
use crate::command::context::{Context, Placement, Table, check_open, close};
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno, Prctl};
use crate::types::text::Path;
use crate::types::{Arg, BorrowedFd, OpenFlags, OwnedFd};

/// Sources from this number on may be fetched rather than inherited.
const HIGH: u32 = 256;
/// What fetching costs, in entries of a table copy: to start, and for each descriptor.
const FETCH_COST: (u32, u32) = (256, 16);

/// What one of the program's descriptors is to be. [`Command::fds`] takes a list of them.
///
/// ```
/// use bareclone::{BorrowedFd, Command, FdMap, OpenFlags};
///
/// let fds = [
///     FdMap::null(0),
///     FdMap::new(BorrowedFd::STDERR, 1),
///     FdMap::open(c"/proc/version", OpenFlags::RDONLY, 0, 7),
/// ];
/// let mut child = Command::new(c"sh").args(&[c"-c", c"read line <&7"]).fds(&fds).spawn()?;
/// assert!(child.wait()?.success());
/// # Ok::<(), bareclone::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct FdMap<'a> {
    source: Source<'a>,
    target: i32,
}

#[derive(Clone, Copy, Debug)]
enum Source<'a> {
    Fd(BorrowedFd<'a>),
    Path { path: &'a [u8], flags: OpenFlags, mode: u32 },
    Null,
    Closed,
}

impl<'a> FdMap<'a> {
    /// The caller's `fd` becomes the program's `target`, even if it is close-on-exec.
    pub fn new(fd: impl Into<BorrowedFd<'a>>, target: i32) -> Self {
        Self { source: Source::Fd(fd.into()), target }
    }

    /// The child opens `path` as `target`, in its own root and working directory, as its own user,
    /// and under its own `RLIMIT_NOFILE`. `mode` counts only when a file is created.
    ///
    /// In a new user namespace, the child has that namespace's capabilities until the exec, unless a
    /// [`uid`](Command::uid) takes them away.
    pub fn open(path: &'a (impl Arg + ?Sized), flags: OpenFlags, mode: u32, target: i32) -> Self {
        Self { source: Source::Path { path: path.arg_bytes(), flags, mode }, target }
    }

    /// `target` is /dev/null, for reading and writing. It is opened before any change of root.
    pub const fn null(target: i32) -> Self {
        Self { source: Source::Null, target }
    }

    /// `target` is closed.
    pub const fn close(target: i32) -> Self {
        Self { source: Source::Closed, target }
    }
}

impl<'a> Command<'a> {
    /// Sets the program's descriptors, besides the 0, 1 and 2 that it gets by default.
    ///
    /// The maps take effect together: a source is always the caller's descriptor, so two can be
    /// swapped, and their order does not matter. A target may be given only once.
    pub fn fds(&mut self, maps: &'a [FdMap<'a>]) -> &mut Self {
        self.request.map_count = maps.len();
        self.set(Slot::PlanDescriptors, maps, plan);
        self.set(Slot::PlaceDescriptors, maps, place);
        self.set(Slot::OpenPaths, maps, open_paths)
    }
}

/// In the caller: checks the maps, and sorts them by target.
fn plan(maps: &[FdMap<'_>], context: &Context<'_>) -> Result<(), Error> {
    let table = &context.descriptors;
    let mut high_sources = 0u32;
    for (index, map) in maps.iter().enumerate() {
        let target = u32::try_from(map.target).map_err(|_| Errno::BADF)?;
        let mut source = -1;
        if let Source::Fd(fd) = map.source {
            source = fd.as_raw_fd();
            check_open(source)?;
            let end = source as u32 + 1;
            table.end.set(table.end.get().max(end));
            if end > HIGH {
                high_sources += 1;
            } else {
                table.low_end.set(table.low_end.get().max(end));
            }
        }
        let placement = Placement { target, source: Cell::new(source), readers: Cell::new(0) };
        // SAFETY: the room has space for `map_count` placements, which `fds` set to this length.
        unsafe { table.room.add(index).write(placement) };
    }
    // SAFETY: each was just written, and the room lasts as long as the table.
    let placements = unsafe { slice::from_raw_parts_mut(table.room, maps.len()) };
    placements.sort_unstable_by_key(|placement| placement.target);
    if placements.windows(2).any(|pair| pair[0].target == pair[1].target) {
        return Err(Error::invalid(Step::Descriptors, Cause::TargetTwice));
    }
    table.placements.set(placements);
    let cost = high_sources.saturating_mul(FETCH_COST.1).saturating_add(FETCH_COST.0);
    if table.end.get() - table.low_end.get() >= cost && may_fetch(context) {
        table.fetch_from.set(sys::getpid().ok().zip(sys::gettid().ok()));
    }
    Ok(())
}

/// `pidfd_getfd` needs the right to trace the caller, and a filter may kill for it.
fn may_fetch(context: &Context<'_>) -> bool {
    context.strategy.fetch
        && !context.request.enters(flags!(NEWUSER | NEWPID))
        && sys::prctl(Prctl::GetSeccomp, 0, 0) == Ok(0)
}

/// Takes from the calling thread each source that the child did not inherit.
fn fetch(table: &Table<'_>) -> Result<(), Errno> {
    let (process, thread) = table.fetch_from.get().ok_or(Errno::SRCH)?;
    let flags = if thread == process { 0 } else { sys::PIDFD_THREAD };
    let pidfd = OwnedFd(sys::pidfd_open(thread, flags)?);
    for Placement { source, .. } in table.placements.get() {
        if source.get() >= table.inherited.get() as i32 {
            source.set(sys::pidfd_getfd(pidfd.0, source.get())?);
        }
    }
    Ok(())
}

/// Copies each source to its target, with at most one spare descriptor.
fn place(maps: &[FdMap<'_>], context: &Context<'_>) -> Result<(), Error> {
    let table = &context.descriptors;
    table.set_kept_aside()?;
    if table.inherited.get() < table.end.get() {
        fetch(table).map_err(|errno| Error::new(Step::Descriptors, errno, Cause::NoFetch))?;
    }
    let pending = || table.placements.get().iter().filter(|placement| placement.source.get() >= 0);
    for placement in pending() {
        match table.placement_at(placement.source.get() as u32) {
            Some(same) if ptr::eq(same, placement) => {
                sys::fcntl(placement.source.replace(-1), k::F_SETFD, 0)?;
            }
            Some(other) => other.readers.set(other.readers.get() + 1),
            None => {}
        }
    }
    // First every chain, from the target that nothing reads.
    pending().try_for_each(|placement| place_chain(table, placement))?;
    // What is left are cycles. Moving one source aside makes a chain of each.
    for placement in pending() {
        let spare = OwnedFd(sys::fcntl(placement.source.get(), k::F_DUPFD_CLOEXEC, 0)?);
        if let Some(freed) = table.placement_at(placement.source.replace(spare.0) as u32) {
            freed.readers.set(0);
            place_chain(table, freed)?;
        }
    }
    for map in maps {
        match map.source {
            Source::Null => open_onto(b"/dev/null", OpenFlags::RDWR, 0, map.target)?,
            Source::Closed => close(map.target as u32)?,
            Source::Fd(_) | Source::Path { .. } => {}
        }
    }
    Ok(())
}

/// Makes `placement` if nothing still reads its target, then the one that this frees, and so on.
fn place_chain<'a>(table: &Table<'a>, mut placement: &'a Placement) -> Result<(), Errno> {
    while placement.source.get() >= 0 && placement.readers.get() == 0 {
        let source = placement.source.replace(-1);
        sys::dup3(source, placement.target as i32)?;
        let Some(freed) = table.placement_at(source as u32) else { break };
        freed.readers.set(freed.readers.get().wrapping_sub(1));
        placement = freed;
    }
    Ok(())
}

fn open_paths(maps: &[FdMap<'_>], _: &Context<'_>) -> Result<(), Error> {
    for map in maps {
        if let Source::Path { path, flags, mode } = map.source {
            open_onto(path, flags, mode, map.target)?;
        }
    }
    Ok(())
}

fn open_onto(path: &[u8], flags: OpenFlags, mode: u32, target: i32) -> Result<(), Error> {
    let open = |path: &_| sys::open(path, flags.bits() & !k::O_CLOEXEC, mode);
    let fd = Path::new().join(&[path]).and_then(open).map_err(Error::at(Step::Open))?;
    if fd != target {
        let moved = sys::dup3(fd, target).and_then(|()| close(fd as u32));
        moved.map_err(Error::at(Step::Descriptors))?;
    }
    Ok(())
}

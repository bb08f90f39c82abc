//! Putting descriptors at the numbers that the program expects.

use core::cell::Cell;
use core::{ptr, slice};

use linux_raw_sys::general as k;
use static_assertions::const_assert_eq;

use super::Command;
use super::descriptors::{Table, check_open, close};
use super::report::Fault;
use super::setup::Setup;
use super::way::Host;
use crate::error::Cause;
use crate::sys::{self, Prctl};
use crate::text::Path;
use crate::{Arg, BorrowedFd, Errno, OpenFlags, OwnedFd, Step};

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
        self.descriptors.maps = maps;
        self.descriptors.mapper = Some(&Mapper { plan, place });
        self.descriptors.open_paths = Some(open_paths);
        self
    }
}

/// The caller's half and the child's half of [`Command::fds`].
pub(super) struct Mapper {
    pub(super) plan: unsafe fn(&mut Table<'_>, &Command<'_>, *mut Slot) -> Result<(), Fault>,
    pub(super) place: fn(&Setup<'_>) -> Result<(), Fault>,
}

/// A map, with what the child notes as it works.
#[repr(align(8))]
pub(super) struct Slot {
    pub(super) target: u32,
    /// The caller's descriptor, or -1.
    original: i32,
    /// Where the child has that now, or -1 once it is in place.
    source: Cell<i32>,
    /// How many maps have yet to copy what is now at `target`.
    readers: Cell<u32>,
}

const_assert_eq!(size_of::<Slot>() % size_of::<usize>(), 0);

/// # Safety
/// As for [`Table::new`].
unsafe fn plan(table: &mut Table<'_>, command: &Command<'_>, room: *mut Slot) -> Result<(), Fault> {
    let maps = command.descriptors.maps;
    let mut high_sources = 0u32;
    for (index, map) in maps.iter().enumerate() {
        let target = u32::try_from(map.target).map_err(|_| Errno::BADF)?;
        let mut original = -1;
        if let Source::Fd(fd) = map.source {
            original = fd.as_raw_fd();
            check_open(original)?;
            let end = original as u32 + 1;
            table.end = table.end.max(end);
            if end > HIGH {
                high_sources += 1;
            } else {
                table.low_end = table.low_end.max(end);
            }
        }
        let slot = Slot { target, original, source: Cell::new(-1), readers: Cell::new(0) };
        // SAFETY: the caller's contract.
        unsafe { room.add(index).write(slot) };
    }
    // SAFETY: each slot was just written.
    let slots = unsafe { slice::from_raw_parts_mut(room, maps.len()) };
    slots.sort_unstable_by_key(|slot| slot.target);
    if slots.windows(2).any(|pair| pair[0].target == pair[1].target) {
        return Err(Fault::invalid(Cause::TargetTwice));
    }
    table.slots = slots;
    let cost = high_sources.saturating_mul(FETCH_COST.1).saturating_add(FETCH_COST.0);
    if table.end - table.low_end >= cost && may_fetch(command) {
        table.fetch_from = sys::getpid().ok().zip(sys::gettid().ok());
    }
    Ok(())
}

/// `pidfd_getfd` needs the right to trace the caller, and a filter may kill for it.
fn may_fetch(command: &Command<'_>) -> bool {
    !Host::RefusesGetfd.is_shown()
        && !command.namespaces.touches(flags!(NEWUSER | NEWPID))
        && sys::prctl(Prctl::GetSeccomp, 0, 0) == Ok(0)
}

/// Takes from the calling thread each source that the child did not inherit.
fn fetch(setup: &Setup<'_>) -> Result<(), Errno> {
    let (process, thread) = setup.table.fetch_from.ok_or(Errno::SRCH)?;
    let flags = if thread == process { 0 } else { sys::PIDFD_THREAD };
    let pidfd = OwnedFd(sys::pidfd_open(thread, flags)?);
    for slot in
        setup.table.slots.iter().filter(|slot| slot.original >= setup.inherited.get() as i32)
    {
        slot.source.set(sys::pidfd_getfd(pidfd.0, slot.original)?);
    }
    Ok(())
}

/// Copies each source to its target, with at most one spare descriptor.
fn place(setup: &Setup<'_>) -> Result<(), Fault> {
    let table = &setup.table;
    for slot in table.slots {
        slot.source.set(slot.original);
        slot.readers.set(0);
    }
    if setup.inherited.get() < table.end {
        fetch(setup).map_err(|_| Fault::SHORTCUT)?;
    }
    let pending = || table.slots.iter().filter(|slot| slot.source.get() >= 0);
    for slot in pending() {
        match table.slot_for(slot.source.get() as u32) {
            Some(same) if ptr::eq(same, slot) => {
                sys::fcntl(slot.source.replace(-1), k::F_SETFD, 0)?;
            }
            Some(other) => other.readers.set(other.readers.get() + 1),
            None => {}
        }
    }
    // First every chain, from the target that nothing reads.
    pending().try_for_each(|slot| place_chain(table, slot))?;
    // What is left are cycles. Moving one source aside makes a chain of each.
    for slot in pending() {
        let spare = OwnedFd(sys::fcntl(slot.source.get(), k::F_DUPFD_CLOEXEC, 0)?);
        if let Some(freed) = table.slot_for(slot.source.replace(spare.0) as u32) {
            freed.readers.set(0);
            place_chain(table, freed)?;
        }
    }
    for map in setup.command.descriptors.maps {
        match map.source {
            Source::Null => open_onto(setup, b"/dev/null", OpenFlags::RDWR, 0, map.target)?,
            Source::Closed => close(map.target as u32)?,
            Source::Fd(_) | Source::Path { .. } => {}
        }
    }
    Ok(())
}

/// Places `slot` if nothing still reads its target, then the slot that this frees, and so on.
fn place_chain<'a>(table: &Table<'a>, mut slot: &'a Slot) -> Result<(), Errno> {
    while slot.source.get() >= 0 && slot.readers.get() == 0 {
        let source = slot.source.replace(-1);
        sys::dup3(source, slot.target as i32)?;
        let Some(freed) = table.slot_for(source as u32) else { break };
        freed.readers.set(freed.readers.get().wrapping_sub(1));
        slot = freed;
    }
    Ok(())
}

fn open_paths(setup: &Setup<'_>) -> Result<(), Fault> {
    for map in setup.command.descriptors.maps {
        if let Source::Path { path, flags, mode } = map.source {
            open_onto(setup, path, flags, mode, map.target)?;
        }
    }
    Ok(())
}

fn open_onto(
    setup: &Setup<'_>,
    path: &[u8],
    flags: OpenFlags,
    mode: u32,
    target: i32,
) -> Result<(), Errno> {
    setup.begin(Step::Open);
    let fd = sys::open(Path::new().join(&[path])?, flags.bits() & !k::O_CLOEXEC, mode)?;
    setup.begin(Step::Descriptors);
    if fd != target {
        sys::dup3(fd, target)?;
        close(fd as u32)?;
    }
    Ok(())
}

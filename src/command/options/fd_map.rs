//! Putting descriptors at the numbers that the program expects.

use core::cell::Cell;
use core::ffi::CStr;
use core::{ptr, slice};

use linux_raw_sys::general as k;

use crate::command::builder::Command;
use crate::command::context::{
    Context, FIRST_EXTRA, FdMap, Placement, Room, Source, Table, check_open, close,
};
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno, Prctl};
use crate::task::launch::allow_new_calls;
use crate::types::OwnedFd;
use crate::types::text::Path;

/// Sources from this number on may be fetched rather than inherited.
const HIGH: u32 = 256;
/// What fetching costs, in entries of a table copy: to start, and for each descriptor.
const FETCH_COST: (u32, u32) = (256, 16);

impl<'a> Command<'a> {
    /// Sets the program's descriptors, besides the 0, 1 and 2 that it gets by default.
    ///
    /// The maps take effect together: a source is always the caller's descriptor, so two can be
    /// swapped, and their order does not matter. A target may be given only once.
    pub fn fds(&mut self, maps: &'a [FdMap<'a>]) -> &mut Self {
        #[cfg(feature = "alloc")]
        {
            self.owned.maps = maps;
        }
        self.request.opens_paths = false;
        for map in maps {
            if let Source::Path { path, .. } = map.source {
                self.request.opens_paths = true;
                self.request.note_path(path);
            }
        }
        self.set(Slot::PlanDescriptors, maps, plan);
        self.reserve(Slot::PlanDescriptors, Room::size_for::<Placement>(maps.len()));
        self.set(Slot::PlaceDescriptors, maps, place);
        self.set(Slot::OpenPaths, maps, open_paths)
    }
}

/// In the caller: checks the maps, and sorts them by target.
fn plan(maps: &[FdMap<'_>], context: &Context<'_>) -> Result<(), Error> {
    let table = &context.descriptors;
    let room = context.room.take::<Placement>(maps.len())?;
    let mut high_sources = 0u32;
    for (index, map) in maps.iter().enumerate() {
        let target = u32::try_from(map.target).map_err(|_| Errno::BADF)?;
        let mut source = -1;
        if let Source::Fd(fd) = map.source {
            source = fd.as_raw_fd();
            check_open(source)?;
            if source as u32 >= HIGH && context.strategy.shares(CloneFlags::FILES) {
                source = context.notes.low_numbers.copy_of(source).unwrap_or(source);
            }
            let end = source as u32 + 1;
            table.end.set(table.end.get().max(end));
            if end > HIGH {
                high_sources += 1;
            } else {
                table.low_end.set(table.low_end.get().max(end));
            }
        }
        let same_as = match map.source {
            // As in a shell, `1>&1` does nothing.
            Source::SameAs(source) if source == map.target && target < FIRST_EXTRA => {
                Cell::new(None)
            }
            Source::SameAs(source) => Cell::new(Some(source)),
            _ => Cell::new(None),
        };
        let placement =
            Placement { target, source: Cell::new(source), readers: Cell::new(0), same_as };
        // SAFETY: the room has space for one for each map.
        unsafe { room.add(index).write(placement) };
    }
    // SAFETY: each was just written, and the room lasts as long as the table.
    let placements = unsafe { slice::from_raw_parts_mut(room, maps.len()) };
    placements.sort_unstable_by_key(|placement| placement.target);
    if placements.windows(2).any(|pair| pair[0].target == pair[1].target) {
        return Err(Error::invalid(Step::Descriptors, Cause::TargetTwice));
    }
    table.placements.set(placements);
    table.placements.get().iter().try_for_each(|placement| shorten_chain(table, placement))?;
    let cost = high_sources.saturating_mul(FETCH_COST.1).saturating_add(FETCH_COST.0);
    if table.end.get() - table.low_end.get() >= cost && may_fetch(context) {
        table.fetch_from.set(sys::getpid().ok().zip(sys::gettid().ok()));
    }
    Ok(())
}

/// Points `placement`, and each `same_as` map that it leads to, at the first descriptor that is no such map.
fn shorten_chain<'a>(table: &Table<'a>, placement: &'a Placement) -> Result<(), Error> {
    let next = |link: &&Placement| table.placement_at(link.same_as.get()? as u32);
    let links = core::iter::successors(Some(placement), next).map_while(|link| link.same_as.get());
    let most = table.placements.get().len();
    match links.take(most + 1).enumerate().last() {
        Some((index, _)) if index == most => {
            Err(Error::invalid(Step::Descriptors, Cause::SameAsCircle))
        }
        Some((_, source)) => {
            let mut link = Some(placement);
            while let Some(this) = link.filter(|link| link.same_as.get().is_some()) {
                link = next(&this);
                this.same_as.set(Some(source));
            }
            Ok(())
        }
        None => Ok(()),
    }
}

/// `pidfd_getfd` needs the right to trace the caller, and a filter may kill for it.
fn may_fetch(context: &Context<'_>) -> bool {
    context.strategy.fetch
        && context.strategy.shares(CloneFlags::FILES)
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
            Source::Null => {
                let null = sys::open(c"/dev/null", k::O_RDWR, 0).map_err(Error::at(Step::Open))?;
                move_onto(null, map.target)?;
            }
            Source::Closed => close(map.target as u32)?,
            // What the caller has at this number must not be there while the child resolves paths.
            Source::Path { .. } | Source::SameAs(_) if map.target as u32 >= FIRST_EXTRA => {
                close(map.target as u32)?;
            }
            _ => {}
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

/// Makes the maps that depend on the child's root, directory and identity.
fn open_paths(maps: &[FdMap<'_>], context: &Context<'_>) -> Result<(), Error> {
    for map in maps {
        if let Source::Path { path, flags, mode } = map.source {
            let flags = flags.bits() & !k::O_CLOEXEC;
            move_onto(open(Path::new().join(&[path])?, flags, mode, context)?, map.target)?;
        }
    }
    for placement in context.descriptors.placements.get() {
        if let Some(source) = placement.same_as.get() {
            // One that is close-on-exec is not the program's.
            match sys::fcntl(source, k::F_GETFD, 0) {
                Ok(0) => sys::dup3(source, placement.target as i32),
                flags => flags.and(Err(Errno::BADF)),
            }
            .map_err(Error::at(Step::Descriptors))?;
        }
    }
    Ok(())
}

/// In a tree that is not the caller's, a link into /proc/self could lead to the caller's executable, or
/// to a file that it has mapped.
fn open(path: &CStr, flags: u32, mode: u32, context: &Context<'_>) -> Result<i32, Error> {
    if context.request.has_foreign_paths() && allow_new_calls().is_ok() {
        // Unlike `open`, this call refuses what it would ignore.
        const WITH_PATH: u32 = k::O_PATH | k::O_DIRECTORY | k::O_NOFOLLOW;
        let flags = if flags & k::O_PATH == 0 { flags | k::O_LARGEFILE } else { flags & WITH_PATH };
        let mode = if flags & (k::O_CREAT | k::__O_TMPFILE) == 0 { 0 } else { mode & 0o7777 };
        match sys::open_resolving(k::AT_FDCWD, path, flags, mode, k::RESOLVE_NO_MAGICLINKS) {
            Err(Errno::LOOP) => return Err(Error::new(Step::Open, Errno::LOOP, Cause::MagicLink)),
            Err(errno) if sys::lacks_openat2(errno) => {}
            result => return Ok(result?),
        }
    }
    Ok(sys::open(path, flags, mode)?)
}

fn move_onto(fd: i32, target: i32) -> Result<(), Error> {
    if fd != target {
        let moved = sys::dup3(fd, target).and_then(|()| close(fd as u32));
        moved.map_err(Error::at(Step::Descriptors))?;
    }
    Ok(())
}

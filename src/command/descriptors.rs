//! Giving the child a descriptor table of its own, with only what it should have.

use core::cell::Cell;
use core::mem::offset_of;

use linux_raw_sys::general::{self as k, linux_dirent64};

use super::fd_map::{FdMap, Mapper, Slot};
use super::report::Fault;
use super::setup::{Optional, Setup};
use super::way::Host;
use super::{Checked, Command};
use crate::launch::allow_new_calls;
use crate::{BorrowedFd, CloneFlags, Errno, Error, OwnedFd, Step, sys, text};

/// The first descriptor after standard input, output and error.
const FIRST: u32 = 3;

#[derive(Clone, Default)]
pub(super) struct Options<'a> {
    pub(super) maps: &'a [FdMap<'a>],
    pub(super) mapper: Option<&'static Mapper>,
    pub(super) open_paths: Optional,
    check_lent: Option<fn(&Command<'_>) -> Checked>,
    pub(super) inherit: bool,
}

impl<'a> Command<'a> {
    /// Leaves open every descriptor of the caller's that is not close-on-exec, as `fork` and `exec`
    /// would. By default all but 0, 1, 2 and those in [`fds`](Self::fds) are closed.
    pub fn inherit_fds(&mut self, inherit: bool) -> &mut Self {
        self.descriptors.inherit = inherit;
        self
    }

    /// For each setter that takes a descriptor which the child uses.
    pub(super) fn lend(&mut self, fd: impl Into<BorrowedFd<'a>>) -> BorrowedFd<'a> {
        self.descriptors.check_lent = Some(check_lent);
        fd.into()
    }
}

/// A number that is closed could become that of a descriptor of our own.
fn check_lent(command: &Command<'_>) -> Checked {
    for (fds, step) in [
        (&[command.program.fd][..], Step::Exec),
        (&[command.files.dir_fd], Step::Chdir),
        (&command.session.terminals(), Step::Terminal),
        (&command.namespaces.join_fds, Step::Join),
    ] {
        let check = |fd: &BorrowedFd<'_>| check_open(fd.as_raw_fd());
        fds.iter().flatten().try_for_each(check).map_err(Error::at(step))?;
    }
    Ok(())
}

/// A descriptor that the child needs after it has closed the others. The program gets none of them.
#[derive(Clone, Copy)]
pub(super) enum Held {
    Program,
    Directory,
    Barrier,
    Parent,
}

/// The descriptors that the child must keep.
#[derive(Clone)]
pub(super) struct Table<'a> {
    /// One for each `FdMap`, sorted by target.
    pub(super) slots: &'a [Slot],
    /// By `Held`; negative if there is none.
    held: [Cell<i32>; 4],
    /// One past the highest source of a map; and the same without those worth fetching.
    pub(super) end: u32,
    pub(super) low_end: u32,
    /// The ids of the calling process and thread, if any source is worth fetching.
    pub(super) fetch_from: Option<(i32, i32)>,
}

impl<'a> Table<'a> {
    /// Checks the caller's descriptors.
    ///
    /// # Safety
    /// `room` has space for a slot for each map, for as long as `'a`.
    pub(super) unsafe fn new(command: &Command<'_>, room: *mut Slot) -> Result<Self, Error> {
        let held = [const { Cell::new(-1) }; 4];
        let mut table = Self { slots: &[], held, end: FIRST, low_end: FIRST, fetch_from: None };
        command.descriptors.check_lent.map_or(Ok(()), |check| check(command))?;
        table.hold(Held::Program, command.program.fd);
        table.hold(Held::Directory, command.files.dir_fd);
        if let Some(mapper) = command.descriptors.mapper {
            // SAFETY: the caller's contract.
            unsafe { (mapper.plan)(&mut table, command, room) }
                .map_err(|fault| fault.at(Step::Descriptors))?;
        }
        Ok(table)
    }

    #[inline]
    pub(super) fn hold(&self, which: Held, fd: Option<BorrowedFd<'_>>) {
        self.held[which as usize].set(fd.map_or(-1, |fd| fd.as_raw_fd()));
    }

    #[inline]
    pub(super) fn held(&self, which: Held) -> Option<i32> {
        Some(self.held[which as usize].get()).filter(|&fd| fd >= 0)
    }

    /// The slots whose targets are `fd` or higher.
    pub(super) fn slots_from(&self, fd: u32) -> &'a [Slot] {
        // Targets usually have no gaps, and then there is no need to search.
        let guess = self.slots.first().map_or(0, |first| fd.wrapping_sub(first.target) as usize);
        let index = match self.slots.get(guess) {
            Some(slot) if slot.target == fd => guess,
            _ => self.slots.partition_point(|slot| slot.target < fd),
        };
        self.slots.get(index..).unwrap_or_default()
    }

    pub(super) fn slot_for(&self, fd: u32) -> Option<&'a Slot> {
        self.slots_from(fd).first().filter(|slot| slot.target == fd)
    }

    /// The lowest target or held descriptor from `fd` on, or `u32::MAX`.
    fn next_kept(&self, fd: u32) -> u32 {
        let target = self.slots_from(fd).first().map_or(u32::MAX, |slot| slot.target);
        self.held
            .iter()
            .map(|held| held.get() as u32)
            .filter(|&held| held >= fd)
            .fold(target, u32::min)
    }

    /// A close-on-exec copy of `fd`, at a number that no map will write.
    fn set_aside(&self, fd: i32) -> Result<i32, Errno> {
        let mut lowest = FIRST;
        loop {
            while self.slot_for(lowest).is_some() {
                lowest += 1;
            }
            // The kernel says EINVAL when `lowest` is past the limit.
            let copy = sys::fcntl(fd, k::F_DUPFD_CLOEXEC, lowest as i32)
                .map_err(|errno| if errno == Errno::INVAL { Errno::MFILE } else { errno })?;
            if self.slot_for(copy as u32).is_none() {
                return Ok(copy);
            }
            close(copy as u32)?;
            lowest = copy as u32;
        }
    }
}

pub(super) fn check_open(fd: i32) -> Result<(), Errno> {
    sys::fcntl(fd, k::F_GETFD, 0).map(drop)
}

/// `close` frees the number even when it reports an error, unless a filter refused the call.
pub(super) fn close(fd: u32) -> Result<(), Errno> {
    match sys::close(fd as i32) {
        Err(errno) if errno == Errno::BADF || check_open(fd as i32) == Err(Errno::BADF) => Ok(()),
        result => result,
    }
}

/// Stops sharing the caller's table, and copies only as much of it as the child needs.
pub(super) fn detach(setup: &Setup<'_>) -> Result<(), Fault> {
    setup.begin(Step::Descriptors);
    let table = &setup.table;
    if setup.way.flags.contains(CloneFlags::FILES) {
        // In another PID namespace the caller's ids would be a stranger's. Find that out now: this
        // child may be the namespace's init, after whose end there can be no second try.
        let is_parent = |(process, _)| sys::getppid() == Ok(process);
        let fetch = setup.way.fetch && table.fetch_from.is_some_and(is_parent);
        let sources = if fetch { table.low_end } else { table.end };
        let end =
            table.held.iter().fold(sources, |end, held| end.max(held.get().wrapping_add(1) as u32));
        if sys::close_range(end, u32::MAX, sys::CLOSE_RANGE_UNSHARE).is_ok() {
            setup.inherited.set(end);
        } else if sys::unshare(k::CLONE_FILES).is_err() {
            return Err(Fault::SHORTCUT);
        }
    }
    Ok(())
}

/// Makes the maps, and closes what the program should not get.
pub(super) fn arrange(setup: &Setup<'_>) -> Result<(), Fault> {
    setup.begin(Step::Descriptors);
    let (options, table) = (&setup.command.descriptors, &setup.table);
    for held in &table.held {
        if held.get() >= 0 {
            held.set(table.set_aside(held.get())?);
        }
    }
    if let Some(mapper) = options.mapper {
        (mapper.place)(setup)?;
    }
    if !options.inherit && close_gaps(table, setup.inherited.get()).is_err() {
        close_listed(table).or_else(|_| close_up_to_the_limit(table))?;
    }
    Ok(())
}

/// Closes, in ranges, everything below `end` that is not kept.
fn close_gaps(table: &Table<'_>, end: u32) -> Result<(), Errno> {
    let mut first = FIRST;
    while first < end {
        let kept = table.next_kept(first);
        if first < kept {
            allow_new_calls()?;
            sys::close_range(first, kept - 1, 0)?;
            Host::HasCloseRange.note();
        }
        first = kept.saturating_add(1);
    }
    Ok(())
}

fn close_unless_kept(table: &Table<'_>, fd: u32) -> Result<(), Errno> {
    if fd < FIRST || table.next_kept(fd) == fd { Ok(()) } else { close(fd) }
}

/// Without `close_range`.
#[cold]
fn close_listed(table: &Table<'_>) -> Result<(), Errno> {
    const LEN: usize = offset_of!(linux_dirent64, d_reclen);
    const NAME: usize = offset_of!(linux_dirent64, d_name);
    let listing = OwnedFd(sys::open(c"/proc/self/fd", k::O_DIRECTORY | k::O_CLOEXEC, 0)?);
    // Entries are written with the alignment of their 64-bit fields.
    #[repr(align(8))]
    struct Buffer([u8; 1024]);
    let mut buffer = Buffer([0; 1024]);
    loop {
        let filled = sys::getdents(listing.0, &mut buffer.0)?;
        if filled == 0 {
            return Ok(());
        }
        let mut entries = buffer.0.get(..filled).unwrap_or_default();
        while let Some(&[a, b]) = entries.get(LEN..LEN + 2) {
            let len = usize::from(u16::from_ne_bytes([a, b]));
            let name = entries.get(NAME..len).ok_or(Errno::IO)?;
            if let Some(fd) = text::leading_number(name).filter(|&fd| fd != listing.0 as u32) {
                close_unless_kept(table, fd)?;
            }
            entries = entries.get(len..).unwrap_or_default();
        }
    }
}

/// Without /proc either.
#[cold]
fn close_up_to_the_limit(table: &Table<'_>) -> Result<(), Errno> {
    let limit = sys::hard_limit(k::RLIMIT_NOFILE)?.min(i32::MAX as u64) as u32;
    (FIRST..limit).try_for_each(|fd| close_unless_kept(table, fd))
}

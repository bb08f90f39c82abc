//! The descriptors that the child must keep, and where it has them.

use core::cell::Cell;

use linux_raw_sys::general as k;

use super::request::Kept;
use crate::sys::{self, Errno};
use crate::types::BorrowedFd;

/// The first descriptor after standard input, output and error.
pub(in crate::command) const FIRST_EXTRA: u32 = 3;

/// An `FdMap`, with what the child notes as it works.
#[repr(align(8))]
pub(in crate::command) struct Placement {
    pub target: u32,
    /// Where the child has the source now, or -1 if there is none or it is in place.
    pub source: Cell<i32>,
    /// How many maps have yet to copy what is now at `target`.
    pub readers: Cell<u32>,
}

pub(in crate::command) struct Table<'a> {
    /// Space for a placement for each map.
    pub room: *mut Placement,
    /// Sorted by target.
    pub placements: Cell<&'a [Placement]>,
    /// By `Kept`; negative if there is none.
    pub kept: [Cell<i32>; 4],
    /// One past the highest source of a map; and the same without those worth fetching.
    pub end: Cell<u32>,
    pub low_end: Cell<u32>,
    /// The ids of the calling process and thread, if any source is worth fetching.
    pub fetch_from: Cell<Option<(i32, i32)>>,
    /// One past the highest descriptor that the child may have got from the caller.
    pub inherited: Cell<u32>,
}

impl<'a> Table<'a> {
    #[inline]
    pub fn new(room: *mut Placement) -> Self {
        Self {
            room,
            placements: Cell::new(&[]),
            kept: [const { Cell::new(-1) }; 4],
            end: Cell::new(FIRST_EXTRA),
            low_end: Cell::new(FIRST_EXTRA),
            fetch_from: Cell::new(None),
            inherited: Cell::new(u32::MAX),
        }
    }

    #[inline]
    pub fn keep(&self, which: Kept, fd: Option<BorrowedFd<'_>>) {
        self.kept[which as usize].set(fd.map_or(-1, |fd| fd.as_raw_fd()));
    }

    #[inline]
    pub fn kept(&self, which: Kept) -> Option<i32> {
        Some(self.kept[which as usize].get()).filter(|&fd| fd >= 0)
    }

    /// The placements whose targets are `fd` or higher.
    fn placements_from(&self, fd: u32) -> &'a [Placement] {
        let all = self.placements.get();
        // Targets usually have no gaps, and then there is no need to search.
        let guess = all.first().map_or(0, |first| fd.wrapping_sub(first.target) as usize);
        let index = match all.get(guess) {
            Some(placement) if placement.target == fd => guess,
            _ => all.partition_point(|placement| placement.target < fd),
        };
        all.get(index..).unwrap_or_default()
    }

    pub fn placement_at(&self, fd: u32) -> Option<&'a Placement> {
        self.placements_from(fd).first().filter(|placement| placement.target == fd)
    }

    /// The lowest target or kept descriptor from `fd` on, or `u32::MAX`.
    pub fn next_kept(&self, fd: u32) -> u32 {
        let target = self.placements_from(fd).first().map_or(u32::MAX, |first| first.target);
        let kept = self.kept.iter().map(|kept| kept.get() as u32);
        kept.filter(|&kept| kept >= fd).fold(target, u32::min)
    }

    /// Makes each kept descriptor a close-on-exec copy, at a number that no map will write.
    pub fn set_kept_aside(&self) -> Result<(), Errno> {
        for kept in &self.kept {
            if kept.get() >= 0 {
                kept.set(self.set_aside(kept.get())?);
            }
        }
        Ok(())
    }

    fn set_aside(&self, fd: i32) -> Result<i32, Errno> {
        let mut lowest = FIRST_EXTRA;
        loop {
            while self.placement_at(lowest).is_some() {
                lowest += 1;
            }
            // The kernel says EINVAL when `lowest` is past the limit.
            let copy = sys::fcntl(fd, k::F_DUPFD_CLOEXEC, lowest as i32)
                .map_err(|errno| if errno == Errno::INVAL { Errno::MFILE } else { errno })?;
            if self.placement_at(copy as u32).is_none() {
                return Ok(copy);
            }
            close(copy as u32)?;
            lowest = copy as u32;
        }
    }
}

pub(in crate::command) fn check_open(fd: i32) -> Result<(), Errno> {
    sys::fcntl(fd, k::F_GETFD, 0).map(drop)
}

/// `close` frees the number even when it reports an error, unless a filter refused the call.
pub(in crate::command) fn close(fd: u32) -> Result<(), Errno> {
    match sys::close(fd as i32) {
        Err(errno) if errno == Errno::BADF || check_open(fd as i32) == Err(Errno::BADF) => Ok(()),
        result => result,
    }
}

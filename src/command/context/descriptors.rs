//! The descriptors that the child must keep, and where it has them.

use core::cell::Cell;
use core::ops::Deref;

use crate::command::plan::HIGH;
use crate::command::request::Kept;
use crate::sys::{self, BorrowedFd, Errno, FIRST_EXTRA, OwnedFd};

/// An `FdMap`, with what the child notes as it works.
pub(in crate::command) struct Placement {
    pub target: u32,
    /// Where the child has the source now, or -1 if there is none or it is in place.
    pub source: Cell<i32>,
    /// How many maps have yet to copy what is now at `target`.
    pub readers: Cell<u32>,
    /// The program's descriptor that this one is to be a copy of, if any.
    pub same_as: Cell<Option<i32>>,
}

/// The child's descriptors, by their numbers. The caller fills this in, and only [`OwnTable`] acts on it.
pub(in crate::command) struct Layout<'a> {
    /// Sorted by target.
    pub placements: Cell<&'a [Placement]>,
    /// By `Kept`; negative if there is none.
    pub(super) kept: [Cell<i32>; Kept::COUNT],
    /// One past the highest source of a map; and the same without those worth fetching.
    pub end: Cell<u32>,
    pub low_end: Cell<u32>,
    /// The ids of the calling process and thread, if any descriptor is worth fetching.
    pub(super) fetch_from: Cell<Option<(i32, i32)>>,
    /// One past the highest descriptor that the child may have got from the caller.
    pub(super) inherited: Cell<u32>,
}

impl<'a> Layout<'a> {
    #[inline]
    pub fn new() -> Self {
        Self {
            placements: Cell::new(&[]),
            kept: [const { Cell::new(-1) }; Kept::COUNT],
            end: Cell::new(FIRST_EXTRA),
            low_end: Cell::new(FIRST_EXTRA),
            fetch_from: Cell::new(None),
            inherited: Cell::new(u32::MAX),
        }
    }

    /// Has the child keep its copy of `fd`, which is still open when it gets its own table.
    #[inline]
    pub fn keep(&self, which: Kept, fd: Option<BorrowedFd<'_>>) {
        self.kept[which as usize].set(fd.map_or(-1, |fd| fd.as_raw_fd()));
    }

    /// # Safety
    /// This is a process that a spawn has made.
    #[inline]
    pub unsafe fn borrow(&self, which: Kept) -> Option<BorrowedFd<'_>> {
        let number = self.kept[which as usize].get();
        // SAFETY: the descriptor outlasts the clone, and the process forgets a number when it closes that.
        (number >= 0).then(|| unsafe { BorrowedFd::borrow_raw(number) })
    }

    pub fn keep_lent(&self, lent: &[Option<BorrowedFd<'_>>; Kept::LENT]) {
        self.kept
            .iter()
            .zip(lent)
            .for_each(|(kept, fd)| kept.set(fd.map_or(-1, |fd| fd.as_raw_fd())));
    }

    /// The placements whose targets are `fd` or higher.
    fn placements_from(&self, fd: u32) -> &'a [Placement] {
        let all = self.placements.get();
        // Targets usually have no gaps, and then there is no need to search.
        let likely = all.first().map_or(0, |first| fd.wrapping_sub(first.target) as usize);
        let index = match all.get(likely) {
            Some(placement) if placement.target == fd => likely,
            _ => all.partition_point(|placement| placement.target < fd),
        };
        all.get(index..).unwrap_or_default()
    }

    pub fn placement_at(&self, fd: u32) -> Option<&'a Placement> {
        self.placements_from(fd).first().filter(|placement| placement.target == fd)
    }

    /// The lowest target or kept descriptor from `fd` on, or `u32::MAX`.
    pub(super) fn next_kept(&self, fd: u32) -> u32 {
        let target = self.placements_from(fd).first().map_or(u32::MAX, |first| first.target);
        let kept = self.kept.iter().map(|kept| kept.get() as u32);
        kept.filter(|&kept| kept >= fd).fold(target, u32::min)
    }
}

/// The descriptor table of a new process, once that is its own. It owns all that the process inherited.
#[derive(Clone, Copy)]
pub(in crate::command) struct OwnTable<'a>(&'a Layout<'a>);

impl<'a> Deref for OwnTable<'a> {
    type Target = Layout<'a>;

    #[inline]
    fn deref(&self) -> &Layout<'a> {
        self.0
    }
}

impl<'a> OwnTable<'a> {
    /// # Safety
    /// This is a process that a spawn has made, and it does not share the caller's table. Or it is the caller,
    /// within [`restoring`](Self::restoring).
    #[inline]
    pub unsafe fn new(layout: &'a Layout<'a>) -> Self {
        Self(layout)
    }

    /// Stops sharing the caller's table, and copies only as much of it as the child needs.
    ///
    /// # Safety
    /// This is a process that a spawn has made.
    #[inline]
    pub unsafe fn unshare(layout: &'a Layout<'a>) -> Result<Self, Errno> {
        // In another PID namespace the caller's ids would be a stranger's. Find that out now: this child
        // may be the namespace's init, after whose end there can be no second try.
        let fetch = layout.fetch_from.get().is_some_and(|(caller, _)| sys::getppid() == Ok(caller));
        let (sources, most) = if fetch { (&layout.low_end, HIGH) } else { (&layout.end, u32::MAX) };
        let ends = layout.kept.iter().map(|kept| kept.get().wrapping_add(1) as u32);
        let end = ends.filter(|&end| end <= most).fold(sources.get(), u32::max);
        // SAFETY: what this closes is in the new table, which nothing has used yet.
        match unsafe { sys::close_range(end, u32::MAX, sys::CLOSE_RANGE_UNSHARE) } {
            Ok(()) => layout.inherited.set(end),
            Err(_) => sys::unshare(linux_raw_sys::general::CLONE_FILES)?,
        }
        Ok(Self(layout))
    }

    #[inline]
    pub fn kept(&self, which: Kept) -> Option<BorrowedFd<'_>> {
        // SAFETY: only such a process has a table.
        unsafe { self.0.borrow(which) }
    }

    /// The descriptor with this number, if that is open and not one that a step keeps.
    pub fn not_kept(&self, number: u32) -> Option<BorrowedFd<'_>> {
        let is_kept = self.kept.iter().any(|kept| kept.get() as u32 == number);
        (!is_kept && sys::is_close_on_exec(number).is_ok()).then(|| self.at(number as i32))
    }

    /// Once the maps are made: keeps a close-on-exec descriptor that the process has just opened.
    pub fn adopt(self, which: Kept, fd: OwnedFd) -> Result<(), Errno> {
        let kept = &self.kept[which as usize];
        kept.set(fd.into_raw_fd());
        if self.is_in_the_way(kept.get()) {
            self.close(self.set_aside(kept, FIRST_EXTRA)?)
        } else {
            Ok(())
        }
    }

    /// Hands a kept descriptor, if there is one, to its last user, and then closes it.
    pub fn spend(
        self,
        which: Kept,
        user: impl FnOnce(BorrowedFd<'_>) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        match self.kept[which as usize].replace(-1) {
            ..0 => Ok(()),
            fd => user(self.at(fd)).and_then(|()| self.close(fd as u32)),
        }
    }

    /// Closes a kept descriptor, if there is one.
    pub fn release(self, which: Kept) -> Result<(), Errno> {
        self.spend(which, |_| Ok(()))
    }

    /// Makes sure that each kept descriptor is close-on-exec, and at a number that no map will write.
    /// One that the caller has lent may be for the program too, so the child takes a copy.
    pub fn set_kept_aside(self) -> Result<(), Errno> {
        for (index, kept) in self.kept.iter().enumerate().filter(|(_, kept)| kept.get() >= 0) {
            if index <= Kept::Cgroup as usize || self.is_in_the_way(kept.get()) {
                self.set_aside(kept, FIRST_EXTRA)?;
            }
        }
        Ok(())
    }

    /// Moves the kept descriptors to `lowest` or above, as far as the present limit allows.
    pub fn move_kept_above(self, lowest: u32) -> Result<(), Errno> {
        for kept in self.kept.iter().filter(|kept| (kept.get() as u32) < lowest) {
            match self.set_aside(kept, lowest) {
                Err(Errno::MFILE) => break,
                old => self.close(old?)?,
            }
        }
        Ok(())
    }

    fn is_in_the_way(self, number: i32) -> bool {
        (number as u32) < FIRST_EXTRA || self.placement_at(number as u32).is_some()
    }

    /// Replaces `kept` with a copy at `lowest` or above that is no target, and returns its old number.
    pub(super) fn set_aside(self, kept: &Cell<i32>, mut lowest: u32) -> Result<u32, Errno> {
        loop {
            while self.is_in_the_way(lowest as i32) {
                lowest += 1;
            }
            let copy = sys::duplicate(self.at(kept.get()), lowest)?.into_raw_fd();
            if !self.is_in_the_way(copy) {
                return Ok(kept.replace(copy) as u32);
            }
            lowest = copy as u32;
            self.close(lowest)?;
        }
    }

    #[inline]
    pub(super) fn at(&self, number: i32) -> BorrowedFd<'_> {
        // SAFETY: the table owns whatever has this number.
        unsafe { BorrowedFd::borrow_raw(number) }
    }

    /// `close` frees the number even when it reports an error, unless a filter refused the call.
    pub(super) fn close(self, number: u32) -> Result<(), Errno> {
        // SAFETY: the table owns whatever has this number.
        match unsafe { sys::close(number) } {
            Err(errno)
                if errno == Errno::BADF || sys::is_close_on_exec(number) == Err(Errno::BADF) =>
            {
                Ok(())
            }
            result => result,
        }
    }
}

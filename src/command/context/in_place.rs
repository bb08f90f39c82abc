//! The descriptor table of a caller that is to become the program itself, and that goes on if that fails.

use linux_raw_sys::general::O_CLOEXEC;

use super::descriptors::OwnTable;
use crate::command::request::Kept;
use crate::procfs::for_each_open_fd;
use crate::sys::{self, BorrowedFd, Errno, FIRST_EXTRA, OwnedFd};
use crate::types::arena::Arena;

/// What was at a map's target, and its flags.
type Saved = Option<(OwnedFd, u32)>;

impl<'a> OwnTable<'a> {
    pub const fn arena_size_in_place(maps: usize) -> usize {
        Arena::size_for::<Saved>(maps)
    }

    /// Has the exec close what a child would have closed before it.
    pub fn close_the_rest_at_exec(self) -> Result<(), Errno> {
        for_each_open_fd(&|fd| match (fd >= FIRST_EXTRA && self.next_kept(fd) != fd)
            .then(|| sys::close_at_exec(fd))
        {
            None | Some(Err(Errno::BADF)) => Ok(()),
            Some(result) => result,
        })
    }

    /// Runs `steps`. When they return, each target of a map is as it was, and the table keeps nothing.
    pub fn restoring<T>(
        self,
        arena: &Arena<'a>,
        lent: &[Option<BorrowedFd<'_>>; Kept::LENT],
        steps: impl FnOnce() -> T,
    ) -> Result<T, Errno> {
        let targets = || self.placements.get().iter().map(|placement| placement.target);
        let saved: &mut [Saved] =
            arena.collect(targets().len(), core::iter::repeat_with(|| None))?;
        let are_saved = targets()
            .zip(&mut *saved)
            .try_for_each(|(target, saved)| self.save(target).map(|copy| *saved = copy));
        let result = are_saved.map(|()| steps());
        let originals =
            lent.iter().map(|fd| fd.map(|fd| fd.as_raw_fd())).chain(core::iter::repeat(None));
        for (kept, original) in self.kept.iter().map(|kept| kept.replace(-1)).zip(originals) {
            if kept >= 0 && Some(kept) != original {
                let _ = self.close(kept as u32);
            }
        }
        for (target, saved) in targets().zip(saved) {
            let _ = match (saved.take(), are_saved) {
                // SAFETY: this gives the number back to its owner.
                (Some((copy, flags)), Ok(())) => unsafe {
                    sys::duplicate_onto(copy.as_fd(), target, flags)
                },
                (None, Ok(())) => self.close(target),
                (_, Err(_)) => Ok(()),
            };
        }
        result
    }

    fn save(self, target: u32) -> Result<Saved, Errno> {
        let flags = match sys::is_close_on_exec(target) {
            Err(Errno::BADF) => return Ok(None),
            is_closing => u32::from(is_closing?) * O_CLOEXEC,
        };
        let copy = core::cell::Cell::new(target as i32);
        self.set_aside(&copy, FIRST_EXTRA)?;
        // SAFETY: the descriptor is new.
        Ok(Some((unsafe { OwnedFd::from_raw_fd(copy.get()) }, flags)))
    }
}

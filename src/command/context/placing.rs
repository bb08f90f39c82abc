//! Moving descriptors, in the child, to the numbers that the program expects.

use core::cell::Cell;
use core::ptr;

use super::descriptors::{OwnTable, Placement};
use crate::sys::{self, Errno, OwnedFd};

impl<'a> OwnTable<'a> {
    /// Takes from the calling thread each source and kept descriptor that the child did not inherit.
    pub fn fetch(self) -> Result<(), Errno> {
        let sources = self.placements.get().iter().map(|placement| &placement.source);
        let is_missing = |number: &&Cell<i32>| {
            u32::try_from(number.get()).is_ok_and(|fd| fd >= self.inherited.get())
        };
        let mut missing = sources.chain(&self.kept).filter(is_missing).peekable();
        if missing.peek().is_none() {
            return Ok(());
        }
        let (process, thread) = self.fetch_from.get().ok_or(Errno::SRCH)?;
        let pidfd = sys::pidfd_open(thread, if thread == process { 0 } else { sys::PIDFD_THREAD })?;
        for number in missing {
            number.set(sys::pidfd_getfd(pidfd.as_fd(), number.get())?.into_raw_fd());
        }
        // The copies are to be closed like the rest, and can be anywhere.
        self.inherited.set(u32::MAX);
        Ok(())
    }

    /// Copies each source to its target, with at most one spare descriptor.
    pub fn place_sources(self) -> Result<(), Errno> {
        let pending =
            || self.placements.get().iter().filter(|placement| placement.source.get() >= 0);
        for placement in pending() {
            match self.placement_at(placement.source.get() as u32) {
                Some(same) if ptr::eq(same, placement) => {
                    sys::keep_across_exec(self.at(placement.source.replace(-1)))?
                }
                Some(other) => other.readers.set(other.readers.get() + 1),
                None => {}
            }
        }
        // First every chain, from the target that nothing reads.
        pending().try_for_each(|placement| self.place_chain(placement))?;
        // What is left are cycles. Moving one source aside makes a chain of each.
        for placement in pending() {
            let spare = sys::duplicate(self.at(placement.source.get()), 0)?;
            if let Some(freed) =
                self.placement_at(placement.source.replace(spare.as_raw_fd()) as u32)
            {
                freed.readers.set(0);
                self.place_chain(freed)?;
            }
        }
        Ok(())
    }

    /// Makes `placement` if nothing still reads its target, then the one that this frees, and so on.
    fn place_chain(self, mut placement: &'a Placement) -> Result<(), Errno> {
        while placement.source.get() >= 0 && placement.readers.get() == 0 {
            let source = placement.source.replace(-1);
            self.copy(source, placement.target)?;
            let Some(freed) = self.placement_at(source as u32) else { break };
            freed.readers.set(freed.readers.get().wrapping_sub(1));
            placement = freed;
        }
        Ok(())
    }

    /// Makes the maps that copy one of the program's own descriptors.
    pub fn place_copies(self) -> Result<(), Errno> {
        for placement in self.placements.get() {
            match placement.same_as.get() {
                // One that is close-on-exec is not the program's.
                Some(source) if sys::is_close_on_exec(source as u32)? => return Err(Errno::BADF),
                Some(source) => self.copy(source, placement.target)?,
                None => {}
            }
        }
        Ok(())
    }

    /// Gives the program `fd`, which is not close-on-exec, as the `target` of a map. `None` closes that.
    pub fn place(self, fd: Option<OwnedFd>, target: i32) -> Result<(), Errno> {
        match fd.map(OwnedFd::into_raw_fd) {
            Some(fd) if fd == target => Ok(()),
            Some(fd) => self.copy(fd, target as u32).and_then(|()| self.close(fd as u32)),
            None => self.close(target as u32),
        }
    }

    /// Gives the program a copy of `fd` as each of 0, 1 and 2 that is no map's target.
    pub fn place_as_standard(self, fd: OwnedFd) -> Result<(), Errno> {
        let (fd, mut targets) = (
            fd.lift()?,
            (0..sys::FIRST_EXTRA).filter(|&number| self.placement_at(number).is_none()),
        );
        targets.try_for_each(|target| self.copy(fd.as_raw_fd(), target))
    }

    fn copy(self, source: i32, target: u32) -> Result<(), Errno> {
        // SAFETY: the table owns whatever is at a map's target, and no kept descriptor is there.
        unsafe { sys::duplicate_onto(self.at(source), target, 0) }
    }
}

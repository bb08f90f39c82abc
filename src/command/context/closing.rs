//! Closing, in the child, the descriptors that it must not hold.

use super::descriptors::OwnTable;
use crate::command::plan::Calls;
use crate::procfs::for_each_open_fd;
use crate::sys::{self, Errno, FIRST_EXTRA};

impl OwnTable<'_> {
    /// Closes all but the standard three, the targets of maps, and those that are kept.
    pub fn close_the_rest(self, calls: Calls) -> Result<(), Errno> {
        if calls == Calls::Any && self.close_gaps().is_ok() {
            return Ok(());
        }
        for_each_open_fd(&|fd| {
            if fd < FIRST_EXTRA || self.next_kept(fd) == fd { Ok(()) } else { self.close(fd) }
        })
    }

    /// Closes now what exec would close, except for those that are kept or `is_needed`. Unless the child
    /// `inherits` descriptors, only the standard three are left to look at.
    pub fn close_close_on_exec(
        self,
        inherits: bool,
        is_needed: impl Fn(u32) -> bool,
    ) -> Result<(), Errno> {
        let visit = |fd| match sys::is_close_on_exec(fd) {
            Ok(false) | Err(Errno::BADF) => Ok(()),
            Ok(true) if self.kept.iter().any(|kept| kept.get() == fd as i32) || is_needed(fd) => {
                Ok(())
            }
            result => result.and_then(|_| self.close(fd)),
        };
        if inherits { for_each_open_fd(&visit) } else { (0..FIRST_EXTRA).try_for_each(visit) }
    }

    /// Closes, in ranges, everything inherited that is not kept.
    fn close_gaps(self) -> Result<(), Errno> {
        let mut first = FIRST_EXTRA;
        while first < self.inherited.get() {
            let kept = self.next_kept(first);
            if first < kept {
                // SAFETY: the table owns them.
                unsafe { sys::close_range(first, kept - 1, 0) }?;
            }
            first = kept.saturating_add(1);
        }
        Ok(())
    }
}

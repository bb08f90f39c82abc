//! Code of the caller's, run in the child.

use crate::command::builder::Command;
use crate::command::order::Slot;
use crate::error::{Error, Step};
use crate::sys::Errno;

impl<'a> Command<'a> {
    /// Runs `hook` in the child, just before exec, on a guarded stack of 1 MiB.
    ///
    /// `spawn` returns its error, with [`Step::Hook`](crate::Step::Hook).
    ///
    /// # Safety
    ///
    /// The hook keeps the [rules for a raw child](crate#a-raw-child), both with `VM` and without: it
    /// may or may not share the caller's memory. It does not panic, leaves no child of its own on that
    /// memory, and neither closes nor replaces a close-on-exec descriptor that it did not open.
    pub unsafe fn pre_exec(
        &mut self,
        hook: &'a (dyn Fn() -> Result<(), Errno> + Sync),
    ) -> &mut Self {
        self.set(Slot::Hook, hook, |hook, _| hook().map_err(Error::at(Step::Hook)))
    }
}

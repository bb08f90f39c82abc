//! Code of the caller's, run in the child.

use crate::command::builder::Command;
use crate::command::order::Slot;
use crate::error::{Error, Step};
use crate::sys::Errno;
use crate::types::arena::{Arena, Relocate};

#[derive(Clone, Copy)]
struct Hook<'a>(&'a (dyn Fn() -> Result<(), Errno> + Sync));

// SAFETY: `start` gives a child with a hook a copy of all the caller's memory, and only the child calls it.
unsafe impl Relocate for Hook<'_> {
    unsafe fn relocate(&mut self, _: &Arena<'_>) {}
}

impl<'a> Command<'a> {
    /// Runs `hook` in the child, just before exec, on a guarded stack of 1 MiB.
    ///
    /// `spawn` returns its error, with [`Step::Hook`](crate::Step::Hook).
    /// With [`start`](Self::start), the child of a command with a hook gets a copy of the caller's memory,
    /// and has closed the caller's close-on-exec descriptors by the time that the hook runs.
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
        self.request.has_hook = true;
        self.set(Slot::Hook, Hook(hook), |Hook(hook), _| hook().map_err(Error::at(Step::Hook)))
    }
}

//! Giving the child a descriptor table of its own, with only what it should have.

use linux_raw_sys::general::CLONE_FILES;

use crate::command::builder::Command;
use crate::command::context::{self, Context, SHORTCUT_FAILED};
use crate::error::Error;
use crate::raw::CloneFlags;
use crate::sys;

impl Command<'_> {
    /// Leaves open every descriptor of the caller's that is not close-on-exec, as `fork` and `exec`
    /// would. By default all but 0, 1, 2 and those in [`fds`](Self::fds) are closed.
    pub fn inherit_fds(&mut self, inherit: bool) -> &mut Self {
        self.request.inherit_fds = inherit;
        self
    }
}

/// Stops sharing the caller's table, and copies only as much of it as the child needs.
pub(super) fn unshare((): (), context: &Context<'_>) -> Result<(), Error> {
    let table = &context.descriptors;
    if context.strategy.shares(CloneFlags::FILES) {
        // In another PID namespace the caller's ids would be a stranger's. Find that out now: this
        // child may be the namespace's init, after whose end there can be no second try.
        let is_parent = |(process, _)| sys::getppid() == Ok(process);
        let fetch = table.fetch_from.get().is_some_and(is_parent);
        let sources = if fetch { table.low_end.get() } else { table.end.get() };
        let end =
            table.kept.iter().fold(sources, |end, kept| end.max(kept.get().wrapping_add(1) as u32));
        if sys::close_range(end, u32::MAX, sys::CLOSE_RANGE_UNSHARE).is_ok() {
            table.inherited.set(end);
        } else if sys::unshare(CLONE_FILES).is_err() {
            return Err(SHORTCUT_FAILED);
        }
    }
    Ok(())
}

/// All that there is to place if the command has no maps.
pub(super) fn set_kept_aside((): (), context: &Context<'_>) -> Result<(), Error> {
    Ok(context.descriptors.set_kept_aside()?)
}

/// Closes what the program should not get.
pub(super) fn close_the_rest((): (), context: &Context<'_>) -> Result<(), Error> {
    if !context.request.inherit_fds {
        context::close_the_rest(&context.descriptors)?;
    }
    Ok(())
}

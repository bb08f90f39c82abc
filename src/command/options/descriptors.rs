//! Leaving the child only the descriptors that it should have.

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::error::Error;

impl Command<'_> {
    /// Leaves open every descriptor of the caller's that is not close-on-exec, as `fork` and `exec`
    /// would. By default all but 0, 1, 2 and those in [`fds`](Self::fds) are closed.
    pub fn inherit_fds(&mut self, inherit: bool) -> &mut Self {
        self.request.inherit_fds = inherit;
        self
    }
}

pub(super) fn set_kept_aside((): (), context: &Context<'_>) -> Result<(), Error> {
    Ok(context.table()?.set_kept_aside()?)
}

/// Closes what the program should not get.
pub(super) fn close_the_rest((): (), context: &Context<'_>) -> Result<(), Error> {
    if !context.request.inherit_fds {
        context.table()?.close_the_rest(context.plan.calls)?;
    }
    Ok(())
}

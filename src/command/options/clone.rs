//! What only the clone itself can give the child.

use crate::command::builder::Command;
use crate::error::Error;
use crate::types::BorrowedFd;

impl<'a> Command<'a> {
    /// Chooses the child's PID in each of its innermost PID namespaces, from the inside out. This
    /// needs clone3, and `CAP_CHECKPOINT_RESTORE` or `CAP_SYS_ADMIN`.
    pub fn set_tid(&mut self, pids: &'a [i32]) -> &mut Self {
        Error::link_flag_causes();
        self.request.set_tid = pids;
        self
    }

    /// Gives the handle its pidfd from the start, so that it never reaches another process even if
    /// something else reaps the child. Otherwise [`Child::pidfd`](crate::Child::pidfd) opens one when it
    /// is first needed.
    pub fn pidfd(&mut self, create: bool) -> &mut Self {
        self.request.wants_pidfd = create;
        self.allow_gate()
    }

    /// Starts the child in the version 2 cgroup with this directory. This needs clone3 and Linux 5.7.
    ///
    /// The child gets a copy of the caller's memory, unless [`share_memory`](Self::share_memory) is set.
    pub fn cgroup(&mut self, directory: impl Into<BorrowedFd<'a>>) -> &mut Self {
        Error::link_flag_causes();
        self.request.cgroup = Some(directory.into());
        self
    }
}

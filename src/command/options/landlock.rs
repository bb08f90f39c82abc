//! A Landlock ruleset.

use crate::command::builder::Command;
use crate::command::order::Slot;
use crate::command::request::Kept;
use crate::sys;
use crate::types::BorrowedFd;

impl<'a> Command<'a> {
    /// landlock_restrict_self(2): confines the program to what a finished ruleset allows. That has to
    /// include executing the program. This needs Linux 5.13, and by default sets
    /// [`no_new_privs`](Self::no_new_privs).
    ///
    /// The ruleset is enforced after the working directory is entered and paths are opened. Its rules
    /// belong to files, so they hold through binds, and a file system that [`mounts`](Self::mounts) makes
    /// has none.
    pub fn landlock(&mut self, ruleset: impl Into<BorrowedFd<'a>>) -> &mut Self {
        self.link_no_new_privs().lend(Kept::Ruleset, ruleset.into());
        self.set(Slot::Landlock, (), |(), context| {
            Ok(context.table()?.spend(Kept::Ruleset, sys::landlock_restrict_self)?)
        })
    }
}

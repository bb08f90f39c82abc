//! The session, the process group and the terminal.

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::Error;
use crate::sys;
use crate::types::BorrowedFd;

impl<'a> Command<'a> {
    /// setsid(2): starts a new session and process group, with no controlling terminal.
    pub fn setsid(&mut self, start: bool) -> &mut Self {
        self.request.setsid = start;
        self.set_if(start, Slot::Setsid, |(), _| Ok(sys::setsid()?))
    }

    /// setpgid(2): puts the child in the process group `group`, or with 0 in a new one of its own.
    ///
    /// The number is as the child's PID namespace has it.
    pub fn process_group(&mut self, group: i32) -> &mut Self {
        self.set(Slot::ProcessGroup, group, enter_group)
    }

    /// Makes `terminal` the child's controlling terminal. This needs [`setsid`](Self::setsid), and
    /// does not take a terminal from another session.
    pub fn controlling_terminal(&mut self, terminal: impl Into<BorrowedFd<'a>>) -> &mut Self {
        let terminal = self.lend(terminal);
        self.request.terminals[1] = Some(terminal);
        self.set(Slot::TakeTerminal, terminal, |fd, _| Ok(sys::take_terminal(fd.as_raw_fd())?))
    }

    /// Makes the child give up its controlling terminal, which is `terminal`, but stay in its session.
    pub fn give_up_terminal(&mut self, terminal: impl Into<BorrowedFd<'a>>) -> &mut Self {
        let terminal = self.lend(terminal);
        self.request.terminals[0] = Some(terminal);
        self.set(Slot::GiveUpTerminal, terminal, |fd, _| Ok(sys::give_up_terminal(fd.as_raw_fd())?))
    }

    /// Puts the child's process group in the foreground of `terminal`, its controlling terminal.
    ///
    /// The group is a new one unless [`process_group`](Self::process_group) names another. If the
    /// spawn fails, the foreground goes back to the group that had it, unless that group is outside the
    /// caller's PID namespace.
    pub fn foreground(&mut self, terminal: impl Into<BorrowedFd<'a>>) -> &mut Self {
        let terminal = self.lend(terminal);
        self.request.terminals[2] = Some(terminal);
        if !self.has(Slot::ProcessGroup) {
            self.process_group(0);
        }
        self.set(Slot::NoteForeground, terminal, note_foreground);
        self.set(Slot::RestoreForeground, terminal, restore_foreground);
        // From the background this works only because SIGTTOU is blocked.
        self.set(Slot::Foreground, terminal, |fd, _| Ok(fd.take_foreground()?))
    }
}

fn enter_group(group: i32, context: &Context<'_>) -> Result<(), Error> {
    // A session's leader has a new group already, and the kernel would refuse it another.
    if group != 0 || !context.request.setsid {
        sys::setpgid(0, group)?;
    }
    Ok(())
}

fn note_foreground(terminal: BorrowedFd<'_>, context: &Context<'_>) -> Result<(), Error> {
    context.notes.foreground.set(sys::tcgetpgrp(terminal.as_raw_fd()).ok());
    Ok(())
}

/// This fails if the group is gone, or is outside the caller's PID namespace.
fn restore_foreground(terminal: BorrowedFd<'_>, context: &Context<'_>) -> Result<(), Error> {
    let restore = |group| sys::tcsetpgrp(terminal.as_raw_fd(), group);
    Ok(context.notes.foreground.get().map_or(Ok(()), restore)?)
}

//! The session, the process group and the terminal.

use core::time::Duration;

use linux_raw_sys::general::F_DUPFD_CLOEXEC;

use crate::command::builder::Command;
use crate::command::context::{Context, Kept};
use crate::command::order::Slot;
use crate::error::Error;
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::types::{AllBlocked, BorrowedFd, OwnedFd, Signal, SignalSet};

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
        self.request.joined_group = group;
        self.set(Slot::ProcessGroup, (), enter_group)
    }

    /// Makes `terminal` the child's controlling terminal. This needs [`setsid`](Self::setsid), and
    /// does not take a terminal from another session.
    pub fn controlling_terminal(&mut self, terminal: impl Into<BorrowedFd<'a>>) -> &mut Self {
        self.lend(Kept::TerminalToTake, terminal.into());
        self.set(Slot::TakeTerminal, (), |(), context| {
            Ok(context.descriptors.spend(Kept::TerminalToTake, sys::take_terminal)?)
        })
    }

    /// Makes the child give up its controlling terminal, which is `terminal`, but stay in its session.
    pub fn give_up_terminal(&mut self, terminal: impl Into<BorrowedFd<'a>>) -> &mut Self {
        self.lend(Kept::TerminalToGiveUp, terminal.into());
        self.set(Slot::GiveUpTerminal, (), |(), context| {
            Ok(context.descriptors.spend(Kept::TerminalToGiveUp, sys::give_up_terminal)?)
        })
    }

    /// Puts the child's process group in the foreground of `terminal`, its controlling terminal.
    ///
    /// The group is a new one unless [`process_group`](Self::process_group) names another. If the
    /// spawn fails, the foreground goes back to the group that had it, or to the caller's if that one is
    /// gone. It stays where it is if the old group is outside the caller's PID namespace, or if it has
    /// passed from the child's group to another.
    pub fn foreground(&mut self, terminal: impl Into<BorrowedFd<'a>>) -> &mut Self {
        let terminal = terminal.into();
        if !self.has(Slot::ProcessGroup) {
            self.process_group(0);
        }
        self.lend(Kept::TerminalForForeground, terminal);
        self.set(Slot::NoteForeground, terminal, note_foreground);
        self.set(Slot::RestoreForeground, terminal, restore_foreground);
        self.set(Slot::Foreground, (), take_foreground)
    }
}

fn enter_group((): (), context: &Context<'_>) -> Result<(), Error> {
    let group = context.request.joined_group;
    // A session's leader has a new group already, and the kernel would refuse it another.
    if group != 0 || !context.request.setsid {
        sys::setpgid(0, group)?;
    }
    // A stop that was meant for the caller's job would not be undone with that job. `spawn` sees to that
    // as it waits, but nothing waits for a child of `start`.
    if context.request.is_started {
        let stops = SignalSet::empty().with(Signal::TSTP).with(Signal::TTIN).with(Signal::TTOU);
        while sys::sigtimedwait(&stops.0, Duration::ZERO).is_ok() {}
    }
    Ok(())
}

/// From the background this works only because `SIGTTOU` is blocked.
fn take_foreground((): (), context: &Context<'_>) -> Result<(), Error> {
    let take = |terminal| sys::tcsetpgrp(terminal, sys::getpgid(0)?);
    Ok(context.descriptors.spend(Kept::TerminalForForeground, take)?)
}

fn note_foreground(terminal: BorrowedFd<'_>, context: &Context<'_>) -> Result<(), Error> {
    context.notes.foreground.set(sys::tcgetpgrp(terminal.as_raw_fd()).ok());
    if context.request.is_started {
        // The caller's descriptor may be closed before the spawn is known to have failed.
        let copy = sys::fcntl(terminal.as_raw_fd(), F_DUPFD_CLOEXEC, 0)?;
        context.notes.terminal.set(Some(OwnedFd(copy)));
    }
    Ok(())
}

fn restore_foreground(terminal: BorrowedFd<'_>, context: &Context<'_>) -> Result<(), Error> {
    let (copy, _blocked) = (context.notes.terminal.take(), AllBlocked::new()?);
    let terminal = copy.as_ref().map_or(terminal, OwnedFd::as_fd).as_raw_fd();
    let (request, holder) = (context.request, sys::tcgetpgrp(terminal)?);
    // Another job may have got the terminal meanwhile. The number of a joined group is that of the
    // child's PID namespace, so it is trusted only where the handle may have been kept for long.
    let has_moved_on = match request.joined_group {
        0 => holder != context.notes.child.get().0,
        group => holder != group && request.is_started && !request.enters(CloneFlags::NEWPID),
    };
    // A group outside the caller's PID namespace was noted as 0, and cannot be named.
    let old_group = context.notes.foreground.get().unwrap_or(0);
    if has_moved_on || old_group == 0 {
        return Ok(());
    }
    match sys::tcsetpgrp(terminal, old_group) {
        Err(Errno::SRCH) => Ok(sys::tcsetpgrp(terminal, sys::getpgid(0)?)?),
        result => Ok(result?),
    }
}

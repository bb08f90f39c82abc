//! The session, the process group and the terminal.

use core::time::Duration;

use linux_raw_sys::general as k;

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::request::Kept;
use crate::error::Error;
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::types::{AllBlocked, BorrowedFd, OwnedFd, Signal, SignalSet};

impl<'a> Command<'a> {
    /// setsid(2): starts a new session and process group, with no controlling terminal.
    pub fn setsid(&mut self, start: bool) -> &mut Self {
        self.request.setsid = start;
        self.link_session()
    }

    pub(super) fn link_session(&mut self) -> &mut Self {
        self.set(Slot::Setsid, (), |(), context| {
            Ok(context.request.starts_session().then(sys::setsid).unwrap_or(Ok(()))?)
        })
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
            Ok(context.table()?.spend(Kept::TerminalToTake, sys::take_terminal)?)
        })
    }

    /// Makes the child give up its controlling terminal, which is `terminal`, but stay in its session.
    pub fn give_up_terminal(&mut self, terminal: impl Into<BorrowedFd<'a>>) -> &mut Self {
        self.lend(Kept::TerminalToGiveUp, terminal.into());
        self.set(Slot::GiveUpTerminal, (), |(), context| {
            Ok(context.table()?.spend(Kept::TerminalToGiveUp, sys::give_up_terminal)?)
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
        self.set(Slot::ProcessGroup, (), enter_group).lend(Kept::TerminalForForeground, terminal);
        self.set(Slot::NoteForeground, terminal, note_foreground);
        self.set(Slot::RestoreForeground, terminal, restore_foreground);
        self.set(Slot::Foreground, (), take_foreground)
    }
}

fn enter_group((): (), context: &Context<'_>) -> Result<(), Error> {
    let group = context.request.joined_group;
    // A session's leader has a new group already, and the kernel would refuse it another.
    if group != 0 || !context.request.starts_session() {
        sys::setpgid(0, group)?;
    }
    // A stop that was meant for the caller's job would not be undone with that job.
    let stops = SignalSet::empty().with(Signal::TSTP).with(Signal::TTIN).with(Signal::TTOU);
    while sys::sigtimedwait(&stops.0, Duration::ZERO).is_ok() {}
    Ok(())
}

/// From the background this works only because `SIGTTOU` is blocked.
fn take_foreground((): (), context: &Context<'_>) -> Result<(), Error> {
    let take = |terminal: BorrowedFd<'_>| sys::tcsetpgrp(terminal, sys::getpgid(0)?);
    Ok(context.table()?.spend(Kept::TerminalForForeground, take)?)
}

fn note_foreground(terminal: BorrowedFd<'_>, context: &Context<'_>) -> Result<(), Error> {
    context.notes.foreground.set(sys::tcgetpgrp(terminal).ok());
    // The caller's descriptor may be closed before a start is known to have failed. Closing a duplicate of
    // it would drop the caller's record locks on the terminal.
    if context.plan.launch.has_handle() && context.notes.foreground.get().is_some() {
        let own = sys::open(c"/dev/tty", k::O_CLOEXEC | k::O_NONBLOCK, 0).and_then(OwnedFd::lift);
        context.notes.held().terminal.set(Some(own.or_else(|_| terminal.try_clone_to_owned())?));
    }
    Ok(())
}

fn restore_foreground(terminal: BorrowedFd<'_>, context: &Context<'_>) -> Result<(), Error> {
    // A group outside the caller's PID namespace was noted as 0, and cannot be named.
    let Some(old_group @ 1..) = context.notes.foreground.get() else { return Ok(()) };
    let (copy, _blocked) = (context.notes.held().terminal.take(), AllBlocked::new()?);
    let terminal = copy.as_ref().map_or(terminal, OwnedFd::as_fd);
    let (request, holder) = (context.request, sys::tcgetpgrp(terminal)?);
    // Another job may have got the terminal meanwhile. The number of a joined group is that of the
    // child's PID namespace, so it is trusted only where the handle may have been kept for long.
    let has_moved_on = match request.joined_group {
        0 => holder != context.child()?.pid().0,
        group => {
            holder != group
                && context.plan.launch.has_handle()
                && !request.enters(CloneFlags::NEWPID)
        }
    };
    if has_moved_on {
        return Ok(());
    }
    match sys::tcsetpgrp(terminal, old_group) {
        Err(Errno::SRCH) => Ok(sys::tcsetpgrp(terminal, sys::getpgid(0)?)?),
        result => Ok(result?),
    }
}

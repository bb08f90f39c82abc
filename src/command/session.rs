//! The session, the process group and the terminal.

use super::Command;
use super::report::Fault;
use super::setup::{Optional, Setup};
use crate::{BorrowedFd, Step, sys};

#[derive(Clone, Default)]
pub(super) struct Options<'a> {
    give_up: Option<BorrowedFd<'a>>,
    setsid: bool,
    group: Option<i32>,
    take: Option<BorrowedFd<'a>>,
    foreground: Option<BorrowedFd<'a>>,
    pub(super) apply: Optional,
}

impl<'a> Command<'a> {
    /// setsid(2): starts a new session and process group, with no controlling terminal.
    pub fn setsid(&mut self, start: bool) -> &mut Self {
        self.session().setsid = start;
        self
    }

    /// setpgid(2): puts the child in the process group `group`, or with 0 in a new one of its own.
    ///
    /// The number is as the child's PID namespace has it.
    pub fn process_group(&mut self, group: i32) -> &mut Self {
        self.session().group = Some(group);
        self
    }

    /// Makes `terminal` the child's controlling terminal. This needs [`setsid`](Self::setsid), and
    /// does not take a terminal from another session.
    pub fn controlling_terminal(&mut self, terminal: impl Into<BorrowedFd<'a>>) -> &mut Self {
        self.session().take = Some(self.lend(terminal));
        self
    }

    /// Makes the child give up its controlling terminal, which is `terminal`, but stay in its session.
    pub fn give_up_terminal(&mut self, terminal: impl Into<BorrowedFd<'a>>) -> &mut Self {
        self.session().give_up = Some(self.lend(terminal));
        self
    }

    /// Puts the child's process group in the foreground of `terminal`, its controlling terminal.
    ///
    /// The group is a new one unless [`process_group`](Self::process_group) names another. If the
    /// spawn fails, the foreground goes back to the group that had it, unless that group is outside the
    /// caller's PID namespace.
    pub fn foreground(&mut self, terminal: impl Into<BorrowedFd<'a>>) -> &mut Self {
        self.session().foreground = Some(self.lend(terminal));
        self
    }

    fn session(&mut self) -> &mut Options<'a> {
        self.session.apply = Some(apply);
        &mut self.session
    }
}

impl<'a> Options<'a> {
    #[inline]
    pub(super) fn terminals(&self) -> [Option<BorrowedFd<'a>>; 3] {
        [self.give_up, self.take, self.foreground]
    }
}

fn apply(setup: &Setup<'_>) -> Result<(), Fault> {
    let options = &setup.command.session;
    if let Some(terminal) = options.give_up {
        setup.begin(Step::Terminal);
        sys::give_up_terminal(terminal.as_raw_fd())?;
    }
    if options.setsid {
        setup.begin(Step::Setsid);
        sys::setsid()?;
    }
    // A session's leader has a new group already, and the kernel would refuse it another.
    let group = options.group.or(options.foreground.map(|_| 0));
    if let Some(group) = group.filter(|&group| group != 0 || !options.setsid) {
        setup.begin(Step::Setpgid);
        sys::setpgid(0, group)?;
    }
    setup.begin(Step::Terminal);
    if let Some(terminal) = options.take {
        sys::take_terminal(terminal.as_raw_fd())?;
    }
    if let Some(terminal) = options.foreground {
        // From the background this works only because SIGTTOU is blocked.
        terminal.take_foreground()?;
    }
    Ok(())
}

/// The caller's terminal and the group in its foreground, if the child is to take that over.
pub(super) struct Foreground(Option<(i32, i32)>);

impl Foreground {
    #[inline]
    pub(super) fn save(command: &Command<'_>) -> Self {
        let terminal = command.session.foreground.map(|terminal| terminal.as_raw_fd());
        Self(terminal.and_then(|fd| Some((fd, sys::tcgetpgrp(fd).ok()?))))
    }

    #[inline]
    pub(super) fn restore(&self) {
        if let Some((terminal, group)) = self.0 {
            // This fails if the group is gone, or is outside the caller's PID namespace.
            let _ = sys::tcsetpgrp(terminal, group);
        }
    }
}

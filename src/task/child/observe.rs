//! Asking the kernel how far a child has come. Nothing here reaps the child or changes it.

use linux_raw_sys::general as k;

use super::wait::{PlainCall, WAITID};
use super::{Child, State};
use crate::procfs::ProcStat;
use crate::sys::{self, Errno};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Condition {
    /// Or asleep, frozen, or stopped with its wait status taken by another thread.
    Running,
    Stopped,
    Zombie,
    /// Reaped, by whoever.
    Gone,
}

impl Condition {
    pub(crate) fn has_ended(self) -> bool {
        matches!(self, Self::Zombie | Self::Gone)
    }
}

/// An answer is `None` where the kernel does not say.
#[derive(Clone, Copy)]
pub(crate) struct Observation {
    pub condition: Condition,
    /// Whether an exec has given the process new memory. It then shares nothing with its parent.
    pub has_execed: Option<bool>,
    /// Whether an exec has passed its point of no return, which comes a moment sooner.
    pub has_begun_exec: Option<bool>,
}

impl Child {
    /// `lacks_exit_signal` says that the child was made with none.
    pub(crate) fn observe(&self, lacks_exit_signal: bool) -> Observation {
        // In this order, so that what is learnt of a zombie is final.
        let condition = self.condition();
        let (mut has_execed, mut has_begun_exec) = (None, None);
        if condition != Condition::Gone {
            has_execed =
                self.has_execed(true).or_else(|| Some(ProcStat::of_child(self.pid)?.has_execed()));
            has_begun_exec = lacks_exit_signal.then(|| self.has_exit_signal()).flatten();
        }
        Observation { condition, has_execed, has_begun_exec }
    }

    /// Sleeps until the child stops or ends, and says whether it has exited.
    pub(crate) fn await_exit(&self) -> bool {
        self.waitid(k::WSTOPPED | k::WNOWAIT, WAITID)
            .is_ok_and(|info| info.code as u32 == k::CLD_EXITED)
    }

    pub(crate) fn condition(&self) -> Condition {
        if let State::Ended(_) = self.state {
            return Condition::Gone;
        }
        match self.waitid(k::WSTOPPED | k::WNOWAIT | k::WNOHANG, WAITID) {
            Ok(info) if info.code as u32 >= k::CLD_TRAPPED => Condition::Stopped,
            Ok(info) if info.pid != 0 => Condition::Zombie,
            Err(Errno::CHILD) => Condition::Gone,
            _ => Condition::Running,
        }
    }

    /// A parent may not move a child that has execed to another process group. This asks for a group that
    /// cannot exist, so it always fails, and the errno tells. It tells nothing of a child in another session.
    pub(crate) fn has_execed(&self, may_be_filtered: bool) -> Option<bool> {
        let answer = sys::setpgid(self.pid.0, i32::MAX);
        // A filter would give its errno for a process that cannot exist, too.
        let is_the_kernels = !may_be_filtered || sys::setpgid(i32::MAX, 0) == Err(Errno::SRCH);
        let is_in_our_session = || sys::getsid(self.pid.0).is_ok_and(|id| sys::getsid(0) == Ok(id));
        match answer {
            Err(Errno::ACCES) if is_the_kernels => Some(true),
            Err(Errno::PERM) if is_the_kernels && is_in_our_session() => Some(false),
            _ => None,
        }
    }

    /// Exec sets the exit signal to `SIGCHLD`. A wait finds a child of only one of the two classes,
    /// unless the caller traces it.
    fn has_exit_signal(&self) -> Option<bool> {
        let is_found = |class| self.waitid(class, sys::find_child as PlainCall).map(drop);
        match (is_found(k::__WCLONE), is_found(0)) {
            (Ok(()), Err(Errno::CHILD)) => Some(false),
            (Err(Errno::CHILD), Ok(())) => Some(true),
            _ => None,
        }
    }
}

//! What has become of a child, by the kernel's word.

use core::sync::atomic::Ordering::{Acquire, Release};

use linux_raw_sys::general::POLLIN;

use crate::command::context::Attempt;
use crate::command::plan::{ExitSignal, Witness};
use crate::task::watch::{self, Cue, Limit, Pending};
use crate::task::{Child, Condition, Observation};
use crate::types::{AllBlocked, Signal};

/// `docs/architecture.md` has the diagram.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::command) enum State {
    /// It takes its first steps, and will then wait on the sync socket.
    Born,
    /// It has said that it is waiting there.
    Held,
    /// It takes its steps, and nothing holds it back.
    Running,
    /// It has taken them, and its exec waits for someone else.
    Parked,
    Execed,
    /// It has reported an error.
    Failed,
    /// It has ended before its exec, with no report.
    Killed,
}

/// One of the last four states, or why it is too soon to say.
pub(super) fn ask(child: &Child, attempt: &Attempt<'_>, cue: Cue) -> Result<State, Pending> {
    let report = attempt.report;
    let may_be_filtered = attempt.plan.witness != Witness::Kernel;
    if cue == Cue::Woken && report.is_in_exec() && child.has_execed(may_be_filtered) == Some(true) {
        report.in_memory.store(0, Release);
        return Ok(State::Execed);
    }
    let (seen, is_stranger) = Process::Child.observe(child, attempt);
    if attempt.request.may_return_before_exec() && report.is_parked() {
        return Ok(State::Parked);
    } else if report.error.get().is_some() {
        return Ok(State::Failed);
    }
    // After so long, it is more likely that the PID has gone to a process that will never exec.
    let has_execed = seen.has_execed.filter(|&has_execed| has_execed || cue != Cue::Overdue);
    // The child's own word counts only where the kernel has none.
    let has_begun = has_execed == Some(true) || seen.has_begun_exec.or(has_execed) != Some(false);
    let end = if has_begun && report.is_in_exec() && !is_stranger {
        State::Execed
    } else {
        State::Killed
    };
    // A wake-up can come a moment before the child has left our memory or ended, or from a hook that has
    // closed the pipe.
    let is_early = has_execed == Some(false)
        || seen.has_begun_exec == Some(false) && (cue != Cue::Overdue || attempt.request.has_hook);
    // Or else it is our child, in the midst of an exec of its hook's.
    let may_be_ours = is_stranger && has_execed == Some(false) && attempt.is_in_hook();
    match cue {
        _ if may_be_ours && !seen.condition.has_ended() => Err(Pending::Soon),
        _ if is_stranger || seen.condition.has_ended() || has_execed == Some(true) => Ok(end),
        // The word is clear from the start for a child with its own memory.
        Cue::Silent if seen.has_begun_exec == Some(true) => {
            match (has_execed, report.in_memory.load(Acquire)) {
                (None, 0) => Ok(end),
                _ => Err(Pending::Soon),
            }
        }
        _ if seen.condition == Condition::Stopped && (cue == Cue::Silent || is_early) => {
            Err(Pending::Stopped)
        }
        Cue::Silent => Err(Pending::NotYet),
        Cue::Woken | Cue::Overdue if is_early => Err(Pending::Soon),
        Cue::Overdue if report.in_memory.load(Acquire) != 0 => Err(Pending::NotYet),
        Cue::Woken | Cue::Overdue => Ok(end),
    }
}

/// Which of a spawn's processes a handle stands for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Process {
    Child,
    Intermediate,
}

impl Process {
    /// Also says whether the PID has gone to another child of the caller's: one that has execed, though
    /// ours cannot have.
    fn observe(self, handle: &Child, attempt: &Attempt<'_>) -> (Observation, bool) {
        let seen = handle.observe(attempt.plan.exit_signal == ExitSignal::Withheld);
        let has_execed = seen.has_execed == Some(true);
        // A hook that execs by itself is a failure, and has to be ended.
        let is_in_hook = attempt.is_in_hook() && seen.has_execed != Some(false);
        let could_exec = self == Self::Child
            && (attempt.report.is_in_exec() || is_in_hook)
            && attempt.report.error.get().is_none();
        let is_stranger = (has_execed || seen.has_begun_exec == Some(true))
            && handle.own_pidfd().is_none()
            && !could_exec;
        if self == Self::Child && (is_stranger || has_execed || seen.condition.has_ended()) {
            attempt.report.in_memory.store(0, Release);
        }
        (seen, is_stranger)
    }

    /// The condition of our own process, and never of a stranger with its PID.
    pub fn condition(self, handle: &Child, attempt: &Attempt<'_>) -> Condition {
        let (seen, is_stranger) = self.observe(handle, attempt);
        if is_stranger { Condition::Gone } else { seen.condition }
    }

    /// Kills the process unless it has ended, and says whether either is so.
    pub fn kill(self, handle: &mut Child, attempt: &Attempt<'_>) -> bool {
        // No handler may come between the look and the signal.
        let _blocked = AllBlocked::new();
        // If the PID is still our process's once this is open, it is a pidfd for that process.
        let pidfd = handle.own_pidfd().is_none().then(|| handle.open_pidfd().ok()).flatten();
        if self.condition(handle, attempt).has_ended() {
            return true;
        }
        if pidfd.is_some() {
            handle.replace_pidfd(pidfd);
        }
        handle.kill(Signal::KILL).is_ok()
    }

    /// Waits for the process to end, and reaps it. False at the `limit`, or if it is kept stopped.
    pub fn reap(self, handle: &mut Child, attempt: &Attempt<'_>, limit: Limit) -> bool {
        let (pidfd, mut last) = (handle.own_pidfd(), Condition::Running);
        let sleep = |pause| pidfd.is_some_and(|pidfd| watch::poll(pidfd, POLLIN, pause));
        attempt.report.watch.run(handle, limit, &sleep, &mut |cue| {
            last = self.condition(handle, attempt);
            match last {
                Condition::Zombie | Condition::Gone => Ok(()),
                Condition::Stopped => Err(Pending::Stopped),
                Condition::Running if pidfd.is_some() && cue == Cue::Silent => Err(Pending::NotYet),
                Condition::Running => Err(Pending::Soon),
            }
        });
        if last == Condition::Zombie {
            let _ = handle.try_wait();
        }
        last.has_ended()
    }
}

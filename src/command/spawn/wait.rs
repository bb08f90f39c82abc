//! Waiting for a child's exec, without depending on the child.
//!
//! | The child has | It shows its exec or its end by |
//! |---|---|
//! | The caller's memory | `CHILD_CLEARTID` on the report's `busy` word |
//! | Its own memory | A robust futex on the same word, in a shared page |
//! | Its own memory, on a host that may be an emulator | The end of a close-on-exec pipe, the barrier |
//!
//! The caller sleeps with its own signal mask, and never for long. Each time that it wakes in vain it
//! asks the kernel whether the child has ended or stopped.

use core::sync::atomic::Ordering::{Acquire, Release};
use core::time::Duration;

use linux_raw_sys::general as k;

use crate::command::builder::Command;
use crate::command::context::{Context, Kept, Report};
use crate::command::order::AFTER_FAILURE;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::task::Child;
use crate::types::{OwnedFd, Pid, Signal};

const PAUSE: Duration = Duration::from_millis(20);
/// Job control stops a child once. Only someone who means to hold it up does so this often.
const MOST_STOPS: u32 = 8;
/// Another thread's wait can take the news of a stop. So now and then, continue the child anyway.
const PAUSES_BETWEEN_GUESSES: u32 = 64;
/// The value of `busy` once the child has locked the barrier.
const LOCKED: i32 = 2;

/// Returns when `is_done` says so, or when the process `pid` has ended. `is_done` may sleep for the
/// time that it is given.
///
/// A process that is stopped is continued. If its whole job was stopped, the caller was too, and gets
/// here only after the job goes on.
pub(super) fn watch(
    pid: Pid,
    report: &Report,
    mut is_done: impl FnMut(Duration) -> Result<bool, Errno>,
) -> Result<(), Error> {
    let mut is_done = |pause| is_done(pause).map_err(Error::at(Step::Channel));
    let (mut stops, mut pauses) = (0, 0u32);
    while !is_done(PAUSE)? {
        let Some(is_stopped) = is_stopped(pid) else { break };
        pauses = pauses.wrapping_add(1);
        // A program that was stopped after its exec stays stopped.
        if (is_stopped || pauses % PAUSES_BETWEEN_GUESSES == 0) && !is_done(Duration::ZERO)? {
            stops += u32::from(is_stopped);
            if stops > MOST_STOPS {
                return Err(report.error().unwrap_or(report.canceled(Cause::Stopped)));
            }
            let _ = sys::kill(pid.0, Signal::CONT.as_raw());
        }
    }
    Ok(())
}

/// `None` if the child has ended.
pub(super) fn is_stopped(child: Pid) -> Option<bool> {
    match sys::waitid(k::P_PID, child.0, k::WSTOPPED | k::WNOHANG | k::WNOWAIT) {
        Ok(info) if info.code as u32 >= k::CLD_TRAPPED => Some(true),
        Ok(info) if info.pid != 0 => None,
        Err(Errno::CHILD) => None,
        _ => Some(false),
    }
}

/// Whether the child has execed or ended, after a sleep of at most `pause`.
pub(super) fn has_execed(report: &Report, barrier: Option<&OwnedFd>, pause: Duration) -> bool {
    let busy = report.busy.load(Acquire);
    let is_clear = |busy| busy as u32 & k::FUTEX_TID_MASK == 0;
    if let Some(barrier) = barrier {
        // Another thread's fork can hold the pipe open, but does not inherit the child's lock on it.
        return sys::poll_readable(barrier.0, pause) == Ok(true)
            || busy == LOCKED && sys::record_lock(barrier.0, k::F_GETLK) == Ok(k::F_UNLCK);
    }
    if !is_clear(busy) {
        sys::futex_pause(&report.busy, busy, pause);
    }
    is_clear(report.busy.load(Acquire))
}

/// In the child: takes a lock that lasts until exec closes the barrier.
pub(in crate::command) fn lock_barrier((): (), context: &Context<'_>) -> Result<(), Error> {
    if let Some(barrier) = context.descriptors.kept(Kept::Barrier) {
        sys::record_lock(barrier, k::F_SETLK)?;
        context.report.busy.store(LOCKED, Release);
    }
    Ok(())
}

/// Whether `fd` is readable, after a sleep of at most `pause`.
pub(super) fn is_readable(fd: i32, pause: Duration) -> Result<bool, Errno> {
    match sys::poll_readable(fd, pause) {
        Err(Errno::INTR) => Ok(false),
        result => result,
    }
}

/// Kills and reaps a process that is not to go on because of `error`.
pub(super) fn end(process: &mut Child, error: Error) {
    // One that is stopped and that we may not signal would never end.
    if process.kill(Signal::KILL).is_ok() || !error.is(Cause::Stopped) {
        while process.wait().is_ok_and(|status| status.stopped_signal().is_some()) {}
    }
}

/// Ends a child whose spawn has failed with `error`, and calls [`undo`].
#[cold]
pub(super) fn abandon(
    command: &Command<'_>,
    context: &Context<'_>,
    mut child: Child,
    error: Error,
) -> Error {
    end(&mut child, error);
    leave_memory(context);
    undo(command, context, child.pid());
    error
}

/// Undoes what a child that has failed did outside itself.
#[inline]
pub(super) fn undo(command: &Command<'_>, context: &Context<'_>, child: Pid) {
    context.notes.child.set((child.0, None));
    let _ = command.run(AFTER_FAILURE, context, None);
}

/// Returns once the child no longer uses the caller's memory. That is at once, unless a filter or a
/// lack of rights has kept us from waiting for the child or from killing it.
#[inline]
pub(super) fn leave_memory(context: &Context<'_>) {
    if context.strategy.shares(CloneFlags::VM) {
        sys::wait_until_cleared(&context.report.busy);
    }
}

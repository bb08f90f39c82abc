//! Making the child from a second, short-lived process.
//!
//! A PID namespace that is joined holds only the joiner's later children, and a child that is born
//! frozen cannot close the caller's descriptors. So the intermediate process takes the first steps, and
//! then makes the child with `PARENT`, so that the child is the caller's.

use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::Relaxed;

use super::birth::{Job, STACK_SIZE};
use super::flight::InFlight;
use super::messages::Message;
use super::verdict::{Process, State};
use crate::command::context::Attempt;
use crate::command::order::FROM_OUTSIDE;
use crate::command::plan::{Birth, Calls, Handlers, Memory, Pidfd};
use crate::command::request::Kept;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::task::watch::Limit;
use crate::task::{Child, Stack};
use crate::types::Pid;

/// Returns once the intermediate process has been reaped.
///
/// # Safety
/// As for a [`Maker`](super::Maker).
pub(super) unsafe fn make_child(flight: &mut InFlight<'_>) -> Result<(), Error> {
    let job = flight.job();
    let Attempt { request, plan, report, layout, .. } = &job.attempt;
    layout.keep(Kept::Cgroup, request.cgroup);
    let stack = Stack::take(STACK_SIZE, 0)?;
    let args = job.args().stack(stack.lowest_byte(), stack.size());
    // SAFETY: the caller's contract. The stack stays until the process has ended.
    let mut process = unsafe {
        Child::with_pidfd_if(plan.pidfd == Pidfd::AtClone, args, |args| job.clone(&args, enter))
    }?;
    let (_, mut cause) = (process.lift_pidfd(), Cause::Killed);
    while !Process::Intermediate.reap(&mut process, &job.attempt, Limit::NONE) {
        Process::Intermediate.kill(&mut process, &job.attempt);
        cause = Cause::Stopped;
    }
    drop(process);
    // The process may have made the child before it failed, or was killed.
    flight.child = Pid::from_raw(report.child_pid.load(Relaxed)).map(Child::new);
    if let (Some(child), Some(socket)) = (&mut flight.child, &flight.channel) {
        while let Some((number, pidfd)) =
            sys::receive(socket.as_fd()).map_err(Error::at(Step::Channel))?
        {
            if number == Message::Arrived as i32 {
                flight.state = State::Held;
            } else if number == Message::Born as i32 {
                child.replace_pidfd(pidfd);
                return Ok(());
            }
        }
    }
    Err(report.intermediates_error.get().unwrap_or(report.canceled(cause)))
}

unsafe extern "C" fn enter(job: *mut c_void) -> c_int {
    // SAFETY: `Job::clone` passed the job, and `make_child` waits for this process.
    let job = unsafe { &*job.cast::<Job<'_>>() };
    // SAFETY: this is the process that the caller has made.
    if let Err(error) = unsafe { stand_in(job) } {
        job.attempt.report.intermediates_error.set(error);
    }
    0
}

/// # Safety
/// As for [`Job::enter`].
unsafe fn stand_in<'a>(job: &'a Job<'a>) -> Result<(), Error> {
    let Attempt { plan, report, .. } = &job.attempt;
    // From a PID namespace that is not the caller's, the child's PID would be no use to the caller.
    if sys::getppid().map_err(Error::at(Step::Clone))? == 0 {
        return Err(Error::new(Step::Clone, Errno::OPNOTSUPP, Cause::PendingPidNamespace));
    }
    // SAFETY: the caller's contract.
    let table = unsafe { job.enter() }?;
    // The kernel notes the PID, so that the caller can end the child even if this process is killed. The
    // child gets this process's exit signal.
    let mut args = job.args().with(flags!(PARENT | PARENT_SETTID)).exit_signal(None);
    args = args.parent_tid(report.child_pid.as_ptr());
    if plan.birth == Birth::Intermediate(Memory::Shared) {
        args = args.with(CloneFlags::VM);
    }
    // The legacy call has one place for both the PID and the pidfd.
    let has_clone3 = plan.handlers == Handlers::ResetByClone;
    // SAFETY: this is the only call. The flight keeps the job, and the child's stack is not this process's.
    let mut child = unsafe {
        Child::with_pidfd_if(has_clone3, args, |args| job.make_child(args, Some(table)))
    }?;
    if !has_clone3 && plan.calls == Calls::Any {
        child.replace_pidfd(sys::pidfd_open(child.pid().0, 0).ok());
    }
    // The child may share the layout, but does not change it before its `Go`.
    job.run(FROM_OUTSIDE, Some(table), Some(&child))?;
    Message::Born.send(table.kept(Kept::Channel), child.own_pidfd())
}

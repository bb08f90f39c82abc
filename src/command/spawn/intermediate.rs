//! Making the child from a second, short-lived process.
//!
//! A PID namespace that is joined holds only the joiner's later children, and a child that is born
//! frozen cannot close the caller's descriptors. So the intermediate process takes the first steps, and
//! then makes the child with `PARENT`, so that the child is the caller's. It sends the child's PID and
//! pidfd through the gate, and ends.

use core::ffi::{c_int, c_void};

use linux_raw_sys::general::AT_FDCWD;

use super::launch::{self, Job, STACK_SIZE};
use super::wait;
use crate::command::builder::Command;
use crate::command::context::{Context, Kept};
use crate::command::order::ENTER;
use crate::error::{Cause, Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys::{self, Errno};
use crate::task::{Child, Stack};
use crate::types::{OwnedFd, Pid};

/// Whether the caller's children are known to be born in its own PID namespace. In a new one, the
/// intermediate process would be the init, and its end would be the namespace's.
pub(super) fn is_harmless() -> bool {
    let [own, children] = [c"/proc/thread-self/ns/pid", c"/proc/thread-self/ns/pid_for_children"]
        .map(|path| {
            let mut name = [0; 32];
            sys::readlink(AT_FDCWD, path, &mut name).map(|_| name)
        });
    own.is_ok() && own == children
}

/// Returns once the intermediate process has been reaped. `gate` is the caller's end. The inner error is
/// one after which the child has to be ended.
///
/// # Safety
/// As for [`launch::launch`].
pub(super) unsafe fn launch(
    command: &Command<'_>,
    context: &Context<'_>,
    args: CloneArgs,
    gate: &OwnedFd,
) -> Result<(Child, Result<(), Error>), Error> {
    let report = context.report;
    context.request.cgroup.inspect(|fd| context.descriptors.keep(Kept::Cgroup, fd.as_raw_fd()));
    let stack = Stack::take(STACK_SIZE, 0)?;
    let own_args = launch::with_pidfd(args, context).stack(stack.lowest_byte(), stack.size());
    // The process may have made the child before it failed, or was given up.
    let failed = |error| match Pid::from_raw(report.child_pid()) {
        Some(pid) => Ok((Child::new(pid), Err(error))),
        None => Err(report.error().unwrap_or(error)),
    };
    // SAFETY: the caller's contract. The stack stays until the process has been reaped.
    let mut process =
        match unsafe { launch::clone(Job { command, context, args }, own_args, enter) } {
            Ok(process) => process,
            Err(error) => return failed(error),
        };
    let waited = wait::watch(process.pid(), report, |pause| match process.wait_timeout(pause) {
        Err(error) if error.errno() != Errno::CHILD => Err(error.errno()),
        // With `ECHILD`, something else has reaped it.
        status => Ok(status.map_or(true, |status| status.is_some_and(|status| status.has_ended()))),
    });
    waited.err().inspect(|&error| wait::end(&mut process, error));
    // At once, since the process has ended by now.
    let _ = process.wait();

    let received = waited.and_then(|()| match sys::receive(gate.0) {
        Ok((..=0, _)) => Err(report.canceled(Cause::Killed)),
        result => result.map_err(Error::at(Step::Channel)),
    });
    match received {
        Ok((pid, Some(pidfd))) => Ok((Child::with_pidfd(Pid(pid), OwnedFd(pidfd)), Ok(()))),
        // The kernel is too old to make one, or there was no room to send it or to receive it.
        Ok((pid, None)) => {
            let child = Child::new(Pid(pid));
            let opened = child.pidfd().map(drop);
            Ok((child, if context.request.wants_pidfd { opened } else { Ok(()) }))
        }
        Err(error) => failed(error),
    }
}

unsafe extern "C" fn enter(job: *mut c_void) -> c_int {
    // SAFETY: `clone` put a job there, and `launch` waits for this process.
    let job = unsafe { &*job.cast::<Job<'_, '_>>() };
    // SAFETY: the contract of `launch`.
    if let Err(error) = unsafe { make_child(job) } {
        job.context.report.fail(error);
    }
    0
}

/// # Safety
/// As for [`launch::launch`].
unsafe fn make_child(&Job { command, context, args }: &Job<'_, '_>) -> Result<(), Error> {
    let report = context.report;
    // From a PID namespace that is not the caller's, the child's PID would be no use to the caller.
    if sys::getppid().map_err(Error::at(Step::Clone))? == 0 {
        return Err(Error::new(Step::Clone, Errno::OPNOTSUPP, Cause::PendingPidNamespace));
    }
    command.run(ENTER, context, Some(report))?;
    report.begin(Step::Clone);
    // Read now: from the clone on, the table is the child's.
    let gate = context.descriptors.kept(Kept::Gate).unwrap_or(-1);
    // The kernel notes the PID, so that the caller can end the child even if this process is killed.
    let mut args = args.with(flags!(PARENT | PARENT_SETTID)).exit_signal(None);
    args = args.parent_tid(report.child_pid.as_ptr());
    // If this process has memory of its own, the child takes that over and need not copy it again.
    if !context.request.enters(CloneFlags::NEWTIME) && !cfg!(sanitized) {
        args = args.with(CloneFlags::VM);
    }
    // SAFETY: the caller's contract. The child's stack is not this process's.
    let (child, result) = unsafe { launch::launch_and_map_ids(command, context, args) }?;
    result?;
    sys::send(gate, child.pid().0, child.own_pidfd()).map_err(Error::at(Step::Channel))
}

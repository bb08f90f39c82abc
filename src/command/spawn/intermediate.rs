//! Starting the child from a second, short-lived process.
//!
//! Two things cannot be done by the child, nor by a caller that is suspended. A PID namespace that is
//! joined holds only the joiner's later children; and ranges of ids can be mapped only from outside the
//! new user namespace. The intermediate process does both. It makes the child with `PARENT`, so that the child is the
//! caller's, and its pipes are in a descriptor table that no other thread's fork can copy.

use core::ffi::{c_int, c_void};

use super::child::{self, wait_for_end};
use crate::command::builder::Command;
use crate::command::context::{Context, Kept, killed};
use crate::command::order::{ENTER, FROM_OUTSIDE};
use crate::error::{Cause, Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys::{self, Errno};
use crate::task::stack::DEFAULT_SIZE;
use crate::task::{self, Child, Stack};
use crate::types::text::Text;
use crate::types::{Pid, Signal, pipe};

/// Returns the child once the intermediate process has ended. The report says whether all went well.
///
/// # Safety
/// As for [`child::launch`].
pub(in crate::command) unsafe fn launch(
    command: &Command<'_>,
    context: &Context<'_>,
    args: CloneArgs,
) -> Result<Child, Error> {
    let report = context.report;
    if command.launch_with_pidfd.is_some() {
        Child::check_pidfd_open()?;
    }
    let mut stack = Stack::take(DEFAULT_SIZE, 1)?;
    let job = (command, context, args);
    report.intermediate.set(Err(killed(Step::Clone)));
    // SAFETY: the caller's contract. The stack and `job` stay until the wait.
    let mut intermediate = Child::new(unsafe {
        let args = args.stack(stack.lowest_byte(), stack.size());
        task::launch::launch(&args, enter, (&raw const job).cast_mut().cast())
    }?);
    // If this fails, something else has reaped it.
    let _ = intermediate.wait();

    let Some(pid) = Pid::from_raw(report.child_pid.get()) else {
        return Err(report.intermediate.get().err().unwrap_or(killed(Step::Clone)));
    };
    let child = Child::new(pid);
    // An intermediate process that was killed can leave the child running on this memory. End that here, in a way
    // that holds even if a filter refuses to kill or to wait.
    if report.intermediate.get().is_err() && args.flags().contains(CloneFlags::VM) {
        let _ = child.kill(Signal::KILL);
        sys::wait_until_cleared(&report.child_in_memory);
    }
    if report.outcome().is_ok() {
        stack.mark_used();
        if command.launch_with_pidfd.is_some() {
            // If this fails, so will the caller's own call, which can say why.
            let _ = child.pidfd();
        }
    }
    Ok(child)
}

unsafe extern "C" fn enter(job: *mut c_void) -> c_int {
    // SAFETY: `launch` passes its `job`, and waits for this process.
    let (command, context, args) =
        unsafe { *job.cast::<(&Command<'_>, &Context<'_>, CloneArgs)>() };
    // SAFETY: the contract of `launch`.
    context.report.intermediate.set(unsafe { run(command, context, args) });
    0
}

/// # Safety
/// As for [`child::launch`].
unsafe fn run(command: &Command<'_>, context: &Context<'_>, args: CloneArgs) -> Result<(), Error> {
    // From a PID namespace that is not the caller's, the child's PID would be no use to the caller.
    if sys::getppid().map_err(Error::at(Step::Clone))? == 0 {
        return Err(Error::new(Step::Clone, Errno::OPNOTSUPP, Cause::PendingPidNamespace));
    }
    command.run(ENTER, context, None)?;
    // The kernel notes the PID, so that the caller can end the child even if this process is killed.
    let args = args.with(flags!(PARENT | PARENT_SETTID | CHILD_CLEARTID)).exit_signal(None);
    let args = args.parent_tid(context.report.child_pid.as_ptr());
    let args = args.child_tid(context.report.child_in_memory.as_ptr());
    if !context.request.maps_ids_from_outside() {
        // SAFETY: the caller's contract.
        return unsafe { child::launch(command, context, args) }.map(drop);
    }

    let channel = Error::at(Step::Channel);
    let (from_child, to_outside) = pipe().map_err(&channel)?;
    let (from_outside, to_child) = pipe().map_err(&channel)?;
    context.notes.gate.set(Some([to_outside.0, from_outside.0, to_child.0]));
    // The child keeps this end until it execs or ends.
    context.descriptors.keep(Kept::Barrier, Some(to_outside.as_fd()));
    // SAFETY: the caller's contract. If this returns early, the caller kills and reaps the child.
    drop(unsafe { child::launch(command, context, args.without(CloneFlags::VFORK)) }?);
    // If a filter kept this end open, no read below would ever see the child go.
    sys::close(to_outside.into_raw_fd()).map_err(&channel)?;

    let mut name = [0; 16];
    let len = from_child.as_fd().read(&mut name).map_err(&channel)?;
    // With no name, the child has failed already, and the report has that.
    let Some(name @ [_, ..]) = name.get(..len) else { return Ok(()) };
    let mut text = Text::new();
    text.push(name).map_err(&channel)?;
    context.notes.child_name.get_or_init(|| text);
    let mapped = command.run(FROM_OUTSIDE, context, None);
    match mapped {
        Ok(()) => to_child.as_fd().write_all(&[1]),
        Err(_) => sys::close(to_child.into_raw_fd()),
    }
    .and_then(|()| wait_for_end(&from_child))
    .map_err(channel)?;
    // The maps of a child that has ended cannot be written. Then its own report has the cause.
    match context.report.error.get().map(|error| error.errno()) {
        Some(Errno::CANCELED) => mapped,
        _ => Ok(()),
    }
}

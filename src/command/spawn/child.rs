//! Making the process that becomes the program.

use core::ffi::{c_int, c_void};

use crate::command::builder::Command;
use crate::command::context::{Context, HostFeature};
use crate::command::order::{BECOME_THE_PROGRAM, BEFORE_CLONE, ENTER};
use crate::error::Error;
use crate::raw::CloneArgs;
use crate::sys::Errno;
use crate::task::{self, Child};
use crate::types::OwnedFd;

/// Makes the child, with what only a clone can give it.
///
/// # Safety
/// `args` has a free stack. That, `command` and `context` stay until the child has execed or ended.
pub(super) unsafe fn launch(
    command: &Command<'_>,
    context: &Context<'_>,
    args: CloneArgs,
) -> Result<Child, Error> {
    let request = context.request;
    let args = args.with(request.created).placed(request.set_tid, request.cgroup);
    command.run(BEFORE_CLONE, context, None)?;
    // The top of the stack is the one place that lasts as long as the child needs it.
    let job = (args.stack + args.stack_size) as usize - size_of::<Job<'_, '_>>();
    let args = CloneArgs { stack_size: job as u64 - args.stack, ..args };
    // SAFETY: the caller's contract, and the stack's top is aligned.
    unsafe {
        (job as *mut Job<'_, '_>).write((command, context));
        match command.launch_with_pidfd {
            Some(launch_with_pidfd) => launch_with_pidfd(args, enter, job as *mut c_void),
            None => task::launch::launch(&args, enter, job as *mut c_void).map(Child::new),
        }
    }
}

type Job<'a, 'b> = (&'a Command<'a>, &'a Context<'b>);

unsafe extern "C" fn enter(job: *mut c_void) -> c_int {
    // SAFETY: `launch` passes a `Job` that outlives this child's use of it.
    let (command, context) = unsafe { *job.cast::<Job<'_, '_>>() };
    if context.strategy.barrier {
        HostFeature::HasVfork.note();
    }
    let run = |phase| command.run(phase, context, Some(context.report));
    let entered = if context.request.needs_intermediate() { Ok(()) } else { run(ENTER) };
    context.report.error.set(entered.and_then(|()| run(BECOME_THE_PROGRAM)).err());
    127
}

/// Waits until the writing end of a pipe is closed, by exec or exit. Nothing is written to it.
pub(super) fn wait_for_end(reader: &OwnedFd) -> Result<(), Errno> {
    reader.as_fd().read(&mut [0]).map(drop)
}

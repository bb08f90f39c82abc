//! Making the child: its memory, the clone, and its first function.

use core::ffi::{c_int, c_void};

use crate::command::builder::Command;
use crate::command::context::{Context, Kept, Request, Room, SHORTCUT_FAILED, SpawnStrategy};
use crate::command::order::{BECOME_THE_PROGRAM, BEFORE_CLONE, ENTER, FROM_OUTSIDE};
use crate::error::{Cause, Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys::{self, arch::Entry};
use crate::task::launch::{allow_new_calls, expects_clone3};
use crate::task::stack::DEFAULT_SIZE;
use crate::task::{self, Child, Stack};
use crate::types::{AllBlocked, OwnedFd, Signal};

/// The stack for the crate's own steps. It is small, because a caller that locks its memory pays for
/// every byte. A debug build's frames are larger, and a sanitizer's many times so.
pub(super) const STACK_SIZE: usize = match (cfg!(sanitized), cfg!(debug_assertions)) {
    (true, _) => DEFAULT_SIZE,
    (false, true) => 160 << 10,
    (false, false) => 96 << 10,
};

/// One mapping, with the child's stack and, above that, the room for its tables.
pub(super) struct Memory {
    pub stack: Stack,
    stack_size: usize,
}

impl Memory {
    #[inline]
    pub fn new(request: &Request<'_>, room_size: usize) -> Result<Self, Error> {
        let stack_size = if request.has_hook { DEFAULT_SIZE } else { STACK_SIZE };
        Ok(Self { stack: Stack::take(stack_size, room_size)?, stack_size })
    }

    /// # Safety
    /// Nothing from an earlier call is still in use, and nothing from this one outlives `self`.
    #[inline]
    pub unsafe fn room(&self) -> Room {
        let size = self.stack.size() - self.stack_size;
        // SAFETY: the caller's contract. The room is the rest of the mapping, from an even boundary.
        unsafe { Room::new(self.stack.lowest_byte().add(self.stack_size), size) }
    }

    #[inline]
    pub fn clone_args(&self, context: &Context<'_>) -> CloneArgs {
        // Exec sets the exit signal to `SIGCHLD`. With none before, that shows whether a filter let it.
        let signal = Some(Signal::CHLD).filter(|_| !context.request.has_filter);
        let args = CloneArgs::new(context.strategy.flags - CloneFlags::PIDFD).exit_signal(signal);
        args.stack(self.stack.lowest_byte(), self.stack_size)
    }
}

/// Checks the flags of a request, and picks the strategy to try first.
#[inline]
pub(super) fn first_strategy(command: &Command<'_>) -> Result<SpawnStrategy, Error> {
    let request = &command.request;
    if request.enters(!CloneFlags::NAMESPACES) {
        return Err(Error::bad_flags(request.created | request.joined, Cause::NotANamespace));
    }
    Ok(SpawnStrategy::fastest(request))
}

/// Makes attempts, each with fewer shortcuts, until one succeeds or fails for another reason.
#[inline]
pub(super) fn with_each_strategy<T>(
    mut strategy: SpawnStrategy,
    mut attempt: impl FnMut(SpawnStrategy) -> Result<T, Error>,
) -> Result<T, Error> {
    loop {
        match attempt(strategy) {
            Err(error) => strategy = strategy.slower(error).ok_or(error)?,
            success => return success,
        }
    }
}

/// What a new process works from.
#[derive(Clone, Copy)]
pub(super) struct Job<'a, 'b> {
    pub command: &'a Command<'a>,
    pub context: &'a Context<'b>,
    /// The child's, for an intermediate process. A child finds here whether there was one.
    pub args: CloneArgs,
}

/// Makes the child, with what only a clone can give it.
///
/// # Safety
/// `args` has a free stack. That, `command` and `context` stay until the child has execed or ended.
pub(super) unsafe fn launch(
    command: &Command<'_>,
    context: &Context<'_>,
    mut args: CloneArgs,
) -> Result<Child, Error> {
    let request = context.request;
    command.run(BEFORE_CLONE, context, None)?;
    args = args.with(request.created - context.notes.unshared.get());
    args = args.placed(request.set_tid, request.cgroup);
    if context.strategy.shares(CloneFlags::VM) {
        args = args.with(CloneFlags::CHILD_CLEARTID).child_tid(context.report.busy.as_ptr());
    }
    if args.flags().contains(CloneFlags::PARENT) {
        args = context.descriptors.kept(Kept::Cgroup).map_or(args, |fd| args.cgroup(fd));
    }
    // SAFETY: the caller's contract.
    unsafe { clone(Job { command, context, args }, args, enter) }
}

/// Makes a child that will wait at the gate, with a pidfd if there can be one, and writes its id maps.
/// The inner error is one after which the child has to be ended.
///
/// # Safety
/// As for [`launch`].
pub(super) unsafe fn launch_and_map_ids(
    command: &Command<'_>,
    context: &Context<'_>,
    args: CloneArgs,
) -> Result<(Child, Result<(), Error>), Error> {
    // SAFETY: the caller's contract.
    let attempt = |args| unsafe { launch(command, context, args) };
    let child = if args.flags().contains(CloneFlags::PARENT_SETTID) && !expects_clone3() {
        // The legacy call has one place for both the PID and the pidfd.
        let pid = attempt(args)?.pid();
        let pidfd = allow_new_calls().and_then(|()| sys::pidfd_open(pid.0, 0));
        pidfd.map_or(Child::new(pid), |pidfd| Child::with_pidfd(pid, OwnedFd(pidfd)))
    } else {
        attempt(with_pidfd(args, context))?
    };
    context.notes.child.set((child.pid().0, child.own_pidfd()));
    let result = command.run(FROM_OUTSIDE, context, None);
    Ok((child, result))
}

/// Asks for a pidfd, unless an earlier attempt got none and the command can do without.
pub(super) fn with_pidfd(args: CloneArgs, context: &Context<'_>) -> CloneArgs {
    let is_wanted =
        context.request.wants_pidfd || context.strategy.flags.contains(CloneFlags::PIDFD);
    if is_wanted { args.with(CloneFlags::PIDFD) } else { args }
}

/// Makes a process that starts in `entry` with every signal blocked, and finds `job` at its argument.
///
/// # Safety
/// `args` has a free stack. That and what `job` borrows stay until the process has execed or ended.
pub(super) unsafe fn clone(
    job: Job<'_, '_>,
    mut args: CloneArgs,
    entry: Entry,
) -> Result<Child, Error> {
    // The top of its stack is the one place that lasts as long as the process needs it.
    args.stack_size -= size_of::<Job<'_, '_>>() as u64;
    let top = (args.stack + args.stack_size) as usize as *mut Job<'_, '_>;
    let _blocked = AllBlocked::new().map_err(Error::at(Step::Signals))?;
    // SAFETY: the caller's contract, and a stack's top is aligned.
    unsafe {
        top.write(job);
        match job.command.launch_with_pidfd.filter(|_| args.flags().contains(CloneFlags::PIDFD)) {
            Some(launch_with_pidfd) => launch_with_pidfd(args, entry, top.cast()),
            None => task::launch::launch(&args, entry, top.cast()).map(Child::new),
        }
    }
}

unsafe extern "C" fn enter(job: *mut c_void) -> c_int {
    // SAFETY: `clone` put a job there, which outlives this child's use of it.
    let job = unsafe { &*job.cast::<Job<'_, '_>>() };
    if let Err(error) = become_the_program(job) {
        job.context.report.fail(error);
    }
    127
}

fn become_the_program(&Job { command, context, ref args }: &Job<'_, '_>) -> Result<(), Error> {
    let report = context.report;
    let strategy = context.strategy;
    if !strategy.shares(CloneFlags::VM) && !strategy.needs_barrier() && !context.request.is_started
    {
        // SAFETY: the report is in a page that this process never unmaps.
        unsafe { sys::hold_robust_futex(&report.robust_list, &report.busy) }
            .map_err(|_| SHORTCUT_FAILED)?;
    }
    // With PARENT, the intermediate process has taken the first steps.
    if !args.flags().contains(CloneFlags::PARENT) {
        command.run(ENTER, context, Some(report))?;
    }
    command.run(BECOME_THE_PROGRAM, context, Some(report))
}

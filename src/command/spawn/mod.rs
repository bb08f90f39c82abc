//! The caller's side of a spawn.

mod child;
pub(super) mod intermediate;

use super::builder::Command;
use super::context::{
    Context, HostFeature, Kept, Notes, Placement, Report, SharedReport, SpawnStrategy, Table,
};
use super::order::{AFTER_EXEC, AFTER_FAILURE, PREPARE};
use crate::error::{Cause, Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys::{self, Vector};
use crate::task::stack::DEFAULT_SIZE;
use crate::task::{Child, Stack};
use crate::types::{AllBlocked, Signal, pipe};

impl Command<'_> {
    /// Starts the program, and returns once it has been executed.
    ///
    /// Until then the calling thread waits with its signals blocked, even if the child starts in a
    /// frozen cgroup or opens a FIFO.
    ///
    /// # Errors
    ///
    /// The step that failed and its cause, whether in the caller or in the child; `ECANCELED` if the
    /// child was killed on the way. No child, descriptor or mapping is left behind.
    #[inline]
    pub fn spawn(&self) -> Result<Child, Error> {
        #[cfg(feature = "std")]
        if let Some(complete_and_spawn) = self.complete_and_spawn {
            return complete_and_spawn(self);
        }
        spawn(self)
    }
}

/// What every attempt at one spawn has in common.
struct Layout {
    /// The child's stack.
    args: CloneArgs,
    placements: *mut Placement,
    argv: Vector,
    envp: Vector,
}

fn spawn(command: &Command<'_>) -> Result<Child, Error> {
    let request = &command.request;
    if request.enters(!CloneFlags::NAMESPACES) {
        return Err(Error::bad_flags(request.created | request.joined, Cause::NotANamespace));
    }
    // One mapping holds the child's stack and, above it, the tables that it needs.
    let placements_size = size_of::<Placement>().saturating_mul(request.map_count);
    let room_size = request.program.measure()?.saturating_add(placements_size);
    let mut stack = Stack::take(DEFAULT_SIZE, room_size)?;
    let room = stack.lowest_byte().wrapping_add(DEFAULT_SIZE);
    // SAFETY: the stack has `room_size` bytes above `DEFAULT_SIZE`, from a page boundary, and
    // placements keep what follows them aligned. Nothing else uses that room until the stack is dropped.
    let (argv, envp) = unsafe { request.program.lay_out(room.add(placements_size)) };
    let args = CloneArgs::new(CloneFlags::VFORK).stack(stack.lowest_byte(), DEFAULT_SIZE);
    let layout = Layout { args, placements: room.cast(), argv, envp };

    let _blocked = AllBlocked::new().map_err(Error::at(Step::Signals))?;
    let mut strategy = SpawnStrategy::fastest(request);
    loop {
        match attempt(command, &layout, strategy) {
            Ok(child) => {
                stack.mark_used();
                return Ok(child);
            }
            Err(error) => strategy = strategy.slower(&error).ok_or(error)?,
        }
    }
}

/// Returns when the child has execed, or has been reaped.
fn attempt(
    command: &Command<'_>,
    layout: &Layout,
    strategy: SpawnStrategy,
) -> Result<Child, Error> {
    let request = &command.request;
    let channel = Error::at(Step::Channel);
    let needs_page = strategy.barrier || !strategy.flags.contains(CloneFlags::VM);
    let page = needs_page.then(SharedReport::new).transpose().map_err(&channel)?;
    let local = Report::new();
    let context = Context {
        request,
        strategy,
        report: page.as_ref().map_or(&local, SharedReport::get),
        argv: layout.argv,
        envp: layout.envp,
        descriptors: Table::new(layout.placements),
        notes: Notes::default(),
    };
    command.run(PREPARE, &context, None)?;
    let barrier = strategy.barrier.then(pipe).transpose().map_err(&channel)?;
    context.descriptors.keep(Kept::Barrier, barrier.as_ref().map(|(_, writer)| writer.as_fd()));

    let mut args = layout.args.with(strategy.flags).exit_signal(Signal::CHLD);
    let intermediate = command.intermediate.filter(|_| request.needs_intermediate());
    if command.launch_with_pidfd.is_some() && intermediate.is_none() {
        args = args.with(CloneFlags::PIDFD);
    }
    // SAFETY: the stack, the context and all that it borrows stay until the child has execed or ended,
    // which VFORK, the barrier or the wait below makes sure of.
    let mut child = unsafe { intermediate.unwrap_or(child::launch)(command, &context, args) }?;

    let mut result = Ok(());
    if let Some((reader, writer)) = barrier {
        // If a filter kept this end open, the wait would never end.
        let closed = sys::close(writer.into_raw_fd());
        // Where VFORK works there is no need, and another thread's fork could hold the pipe open.
        if !HostFeature::HasVfork.is_shown() {
            result = closed.and_then(|()| child::wait_for_end(&reader)).map_err(channel);
        }
    }
    result = result.and_then(|()| context.report.outcome());
    if let Err(error) = result.and_then(|()| {
        context.notes.child.set(child.pid().as_raw());
        command.run(AFTER_EXEC, &context, None)
    }) {
        let _ = child.kill(Signal::KILL);
        while child.wait().is_ok_and(|status| status.stopped_signal().is_some()) {}
        let _ = command.run(AFTER_FAILURE, &context, None);
        return Err(error);
    }
    Ok(child)
}

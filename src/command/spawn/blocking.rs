//! `Command::spawn`.

use super::launch::{Memory, first_strategy, launch, with_each_strategy};
use super::wait;
use crate::command::builder::Command;
use crate::command::context::{Context, Kept, Report, SharedReport, SpawnStrategy};
use crate::command::order::{AFTER_EXEC, PREPARE};
use crate::error::{Error, Step};
use crate::raw::CloneFlags;
use crate::task::Child;
use crate::types::pipe;

impl Command<'_> {
    /// Starts the program, and returns once it has been executed.
    ///
    /// The calling thread waits with its own signal mask, so it runs handlers, and stops and continues
    /// with its job. A child that is stopped on the way is continued. The wait has no limit if the
    /// child starts in a frozen cgroup or opens a FIFO: [`start`](Self::start) does not wait at all.
    ///
    /// # Errors
    ///
    /// The step that failed and its cause, whether in the caller or in the child. `ECANCELED` means that
    /// the child was killed on the way, or was stopped again and again. No child, descriptor or mapping
    /// is left behind, except for a stopped child that the caller has no right to kill.
    #[inline]
    pub fn spawn(&self) -> Result<Child, Error> {
        self.launch_with(spawn, |child| Some(child))
    }
}

fn spawn(command: &Command<'_>) -> Result<Child, Error> {
    let strategy = first_strategy(command)?;
    let mut memory = Memory::new(&command.request, command.room_size()?)?;
    let child = with_each_strategy(strategy, |strategy| attempt(command, &memory, strategy))?;
    memory.stack.mark_used();
    Ok(child)
}

/// Returns when the child has execed, or has been reaped.
fn attempt(
    command: &Command<'_>,
    memory: &Memory,
    strategy: SpawnStrategy,
) -> Result<Child, Error> {
    let channel = Error::at(Step::Channel);
    let has_own_memory = !strategy.shares(CloneFlags::VM);
    let page = has_own_memory.then(SharedReport::new).transpose().map_err(&channel)?;
    let local = Report::new();
    let report = page.as_ref().map_or(&local, SharedReport::get);
    // SAFETY: the child of an earlier attempt has left the memory, and this one's does before we return.
    let context = Context::new(&command.request, strategy, report, unsafe { memory.room() })?;
    command.run(PREPARE, &context, None)?;
    let (reader, writer) =
        strategy.needs_barrier().then(pipe).transpose().map_err(&channel)?.unzip();
    writer.iter().for_each(|writer| context.descriptors.keep(Kept::Barrier, writer.0));

    // SAFETY: the stack, the context and all that it borrows stay until `leave_memory`.
    let child = unsafe {
        command.launch_at_gate.unwrap_or(launch)(command, &context, memory.clone_args(&context))
    }?;
    drop(writer);
    let has_execed = |pause| Ok(wait::has_execed(report, reader.as_ref(), pause));
    let result = wait::watch(child.pid(), report, has_execed).and_then(|()| {
        wait::leave_memory(&context);
        report.outcome()?;
        context.notes.child.set((child.pid().0, child.own_pidfd()));
        command.run(AFTER_EXEC, &context, None)
    });
    match result {
        Ok(()) => Ok(child),
        Err(error) => Err(wait::abandon(command, &context, child, error)),
    }
}

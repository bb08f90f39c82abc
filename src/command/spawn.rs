//! The caller's side of a spawn.

use core::cell::Cell;
use core::ptr;

use super::descriptors::{Held, Table};
use super::report::{Report, SharedReport};
use super::setup::{self, Setup};
use super::way::{Host, Way};
use super::{Command, fd_map, session, signals};
use crate::launch::launch;
use crate::signal_set::AllBlocked;
use crate::stack::DEFAULT_SIZE;
use crate::sys::{self, Vector};
use crate::{Child, CloneArgs, CloneFlags, Error, OwnedFd, Signal, Stack, Step};

/// What every attempt at one spawn has in common.
struct Plan<'a> {
    command: &'a Command<'a>,
    /// The child's stack.
    args: CloneArgs,
    argv: Vector,
    envp: Vector,
    table: Table<'a>,
    parent: Option<signals::Parent>,
}

pub(super) fn spawn(command: &Command<'_>) -> Result<Child, Error> {
    command.namespaces.check()?;
    // One mapping holds the child's stack and, above it, the tables that it needs.
    let slots_size = size_of::<fd_map::Slot>().saturating_mul(command.descriptors.maps.len());
    let room_size = command.program.measure()?.saturating_add(slots_size);
    let mut stack = Stack::take(DEFAULT_SIZE, room_size)?;
    // SAFETY: the stack has `room_size` bytes above `DEFAULT_SIZE`, from a page boundary, and slots
    // keep what follows them aligned. Nothing else uses that room until the stack is dropped.
    let (table, (argv, envp)) = unsafe {
        let room = stack.lowest_byte().add(DEFAULT_SIZE);
        (Table::new(command, room.cast())?, command.program.lay_out(room.add(slots_size)))
    };
    let args = CloneArgs::new(CloneFlags::VFORK).stack(stack.lowest_byte(), DEFAULT_SIZE);
    // Only now that the caller's descriptors are checked may we open any of our own.
    let parent = command.signals.know_parent.map(|know| know());
    let plan = Plan { command, args, argv, envp, table, parent };

    let _blocked = AllBlocked::new().map_err(Error::at(Step::Signals))?;
    let foreground = session::Foreground::save(command);
    let mut way = Way::fastest(command, plan.table.fetch_from.is_some());
    loop {
        match attempt(&plan, way) {
            Ok(child) => {
                stack.served();
                return Ok(child);
            }
            Err(error) => {
                foreground.restore();
                way = way.slower(&error).ok_or(error)?;
            }
        }
    }
}

/// Returns when the child has execed, or has been reaped.
fn attempt(plan: &Plan<'_>, way: Way) -> Result<Child, Error> {
    let command = plan.command;
    let channel = Error::at(Step::Channel);
    let needs_page = way.barrier || !way.flags.contains(CloneFlags::VM);
    let page = needs_page.then(SharedReport::new).transpose().map_err(&channel)?;
    let barrier = way.barrier.then(crate::pipe).transpose().map_err(&channel)?;
    let local = Report::new();
    let setup = Setup {
        command,
        way,
        argv: plan.argv,
        envp: plan.envp,
        table: plan.table.clone(),
        inherited: Cell::new(u32::MAX),
        parent: plan.parent.as_ref(),
        report: page.as_ref().map_or(&local, SharedReport::get),
        own_ids: Cell::new([0; 2]),
        gate: Cell::new(None),
    };
    setup.table.hold(Held::Barrier, barrier.as_ref().map(|(_, writer)| writer.as_fd()));
    setup.table.hold(Held::Parent, plan.parent.as_ref().and_then(signals::Parent::pidfd));

    let mut args = plan.args.with(way.flags).exit_signal(Signal::CHLD);
    if command.pidfd.is_some() && command.stager().is_none() {
        args = args.with(CloneFlags::PIDFD);
    }
    // SAFETY: the stack, `setup` and all that it borrows stay until the child has execed or ended,
    // which VFORK, the barrier or the wait below makes sure of.
    let mut child = unsafe { command.stager().unwrap_or(launch_child)(&setup, args) }?;

    let mut result = Ok(());
    if let Some((reader, writer)) = barrier {
        // If a filter kept this end open, the wait would never end.
        let closed = sys::close(writer.into_raw_fd());
        // Where VFORK works there is no need, and another thread's fork could hold the pipe open.
        if !Host::HasVfork.is_shown() {
            result = closed.and_then(|()| wait_for_end(&reader)).map_err(channel);
        }
    }
    result = result.and_then(|()| setup.report.outcome());
    if let Some(tracing) = command.signals.tracing {
        result = result.and_then(|()| (tracing.finish)(command, &child));
    }
    if let Err(error) = result {
        let _ = child.kill(Signal::KILL);
        while child.wait().is_ok_and(|status| status.stopped_signal().is_some()) {}
        return Err(error);
    }
    Ok(child)
}

/// Makes the process that becomes the program, with what only a clone can give it.
///
/// # Safety
/// `args` has a free stack. That and `setup` stay until the child has execed or ended.
pub(super) unsafe fn launch_child(setup: &Setup<'_>, args: CloneArgs) -> Result<Child, Error> {
    let command = setup.command;
    let args =
        args.with(command.namespaces.create).placed(command.set_tid, command.resources.cgroup);
    command.id_maps.note_own_ids.map_or(Ok(()), |note| note(setup))?;
    let (enter, setup) = (setup::enter, ptr::from_ref(setup).cast_mut().cast());
    // SAFETY: the caller's contract.
    unsafe {
        match command.pidfd {
            Some(launch_with_pidfd) => launch_with_pidfd(args, enter, setup),
            None => launch(&args, enter, setup).map(Child::new),
        }
    }
}

/// Waits until the writing end of a pipe is closed, by exec or exit. Nothing is written to it.
pub(super) fn wait_for_end(reader: &OwnedFd) -> Result<(), crate::Errno> {
    reader.as_fd().read(&mut [0]).map(drop)
}

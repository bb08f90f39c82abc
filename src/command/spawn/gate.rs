//! The gate: a socket at which the child waits until the caller has worked on it from outside.
//!
//! The caller uses that time to write id maps, to reap the intermediate process, or to open a pidfd
//! while the PID cannot yet be another's. With `start_held` the time is the user's.

use super::launch::{launch, launch_and_map_ids};
use super::{intermediate, wait};
use crate::command::builder::Command;
use crate::command::context::{Context, Kept, close};
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys::{self, Errno};
use crate::task::Child;
use crate::types::OwnedFd;

impl Command<'_> {
    /// For each option that may need a gate or a pidfd.
    pub(in crate::command) fn allow_gate(&mut self) -> &mut Self {
        Error::link_flag_causes();
        self.launch_with_pidfd = Some(Child::launch);
        self.launch_at_gate = Some(launch_and_open);
        self.set(Slot::Gate, (), pass).set(Slot::CloseCallersEnd, (), |(), context| {
            // Otherwise the child would not see the caller's end close.
            Ok(context.notes.callers_end.get().map_or(Ok(()), |fd| close(fd as u32))?)
        })
    }
}

/// The caller's end of the gate. A child that is still waiting ends when this is closed.
pub(super) struct Gate(pub OwnedFd);

impl Gate {
    pub fn open(&self) -> Result<(), Error> {
        sys::send(self.0.0, 1, None).map_err(Error::at(Step::Channel))
    }

    /// As `open`, but with no system call if the child has not come to the gate yet.
    pub fn open_early(&self, context: &Context<'_>) -> Result<(), Error> {
        // Under an emulator, a swap need not be atomic between two address spaces.
        let may_be_waiting =
            !context.strategy.shares(CloneFlags::VM) || context.report.meet_at_gate();
        if may_be_waiting { self.open() } else { Ok(()) }
    }
}

/// In the child.
fn pass((): (), context: &Context<'_>) -> Result<(), Error> {
    let table = &context.descriptors;
    let Some(gate) = table.kept(Kept::Gate) else { return Ok(()) };
    let is_open = context.report.meet_at_gate();
    if context.request.reports_arrival() {
        sys::send(gate, 1, None)?;
    }
    // A fork of the caller can keep its end open after its death, which the pidfd shows all the same.
    let has_word = || table.kept(Kept::Caller).map_or(Ok(true), |fd| sys::poll_either([gate, fd]));
    if !is_open && (!has_word()? || sys::read(gate, &mut [0; 4])? == 0) {
        return Err(Errno::CANCELED.into());
    }
    if !context.request.watches_caller {
        table.release(Kept::Caller)?;
    }
    Ok(table.release(Kept::Cgroup)?)
}

/// As [`launch`], through a gate if the child needs one.
///
/// # Safety
/// As for [`launch`].
unsafe fn launch_and_open(
    command: &Command<'_>,
    context: &Context<'_>,
    args: CloneArgs,
) -> Result<Child, Error> {
    let request = context.request;
    // An emulator's clone makes no pidfd.
    let opens_pidfd_late = request.wants_pidfd && context.strategy.needs_barrier();
    if !request.always_has_gate() && !opens_pidfd_late {
        let args = if request.wants_pidfd { args.with(CloneFlags::PIDFD) } else { args };
        // SAFETY: the caller's contract.
        return unsafe { launch(command, context, args) };
    }
    // SAFETY: the caller's contract.
    let (child, gate) = unsafe { launch_to_gate(command, context, args) }?;
    match gate.open() {
        Ok(()) if request.wants_pidfd => Ok(child),
        Ok(()) => Ok(Child::new(child.pid())),
        Err(error) => {
            drop(gate);
            Err(wait::abandon(command, context, child, error))
        }
    }
}

/// Makes a child that waits at the gate, has its id maps, and has a pidfd if there can be one.
///
/// # Safety
/// As for [`launch`].
pub(super) unsafe fn launch_to_gate(
    command: &Command<'_>,
    context: &Context<'_>,
    args: CloneArgs,
) -> Result<(Child, Gate), Error> {
    let [ours, theirs] = sys::socket_pair().map_err(Error::at(Step::Channel))?.map(OwnedFd);
    context.descriptors.keep(Kept::Gate, theirs.0);
    context.notes.callers_end.set(Some(ours.0));
    // SAFETY: the caller's contract.
    let (child, result) = unsafe {
        match context.request.needs_intermediate() {
            true => intermediate::launch(command, context, args, &ours),
            false => launch_and_map_ids(command, context, args),
        }
    }?;
    drop(theirs);
    let Err(error) = result else { return Ok((child, Gate(ours))) };
    // Nothing can be done to a child that has ended, and then its own end is the cause.
    let killed =
        sys::has_hung_up(ours.0).then(|| Error::new(error.step(), Errno::CANCELED, Cause::Killed));
    let error = context.report.error().or(killed).unwrap_or(error);
    drop(ours);
    Err(wait::abandon(command, context, child, error))
}

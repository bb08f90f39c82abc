//! Starting the child from a second, short-lived process: the stager.
//!
//! Two things cannot be done by the child, nor by a caller that is suspended. A PID namespace that is
//! joined holds only the joiner's later children; and ranges of ids can be mapped only from outside the
//! new user namespace. The stager does both. It makes the child with `PARENT`, so that the child is the
//! caller's, and its pipes are in a descriptor table that no other thread's fork can copy.

use core::ffi::{c_int, c_void};

use super::descriptors::Held;
use super::report::Fault;
use super::setup::Setup;
use super::spawn::{launch_child, wait_for_end};
use crate::error::Cause;
use crate::launch::launch;
use crate::stack::DEFAULT_SIZE;
use crate::{Child, CloneArgs, CloneFlags, Errno, Error, Pid, Signal, Stack, Step, pipe, sys};

pub(super) type Stager = unsafe fn(&Setup<'_>, CloneArgs) -> Result<Child, Error>;

/// Returns the child once the stager has ended. The report says whether all went well.
///
/// # Safety
/// As for [`launch_child`].
pub(super) unsafe fn stage(setup: &Setup<'_>, args: CloneArgs) -> Result<Child, Error> {
    let report = setup.report;
    if setup.command.pidfd.is_some() {
        Child::check_pidfd_open()?;
    }
    let mut stack = Stack::take(DEFAULT_SIZE, 1)?;
    let job = (setup, args);
    report.staging.set(Err(Fault::KILLED.at(Step::Clone)));
    // SAFETY: the caller's contract. The stack and `job` stay until the wait.
    let mut stager = Child::new(unsafe {
        let args = args.stack(stack.lowest_byte(), stack.size());
        launch(&args, enter, (&raw const job).cast_mut().cast())
    }?);
    // If this fails, something else has reaped it.
    let _ = stager.wait();

    let Some(pid) = Pid::from_raw(report.staged_pid.get()) else {
        return Err(report.staging.get().err().unwrap_or(Fault::KILLED.at(Step::Clone)));
    };
    let child = Child::new(pid);
    // A stager that was killed can leave the child running on this memory. End that here, in a way
    // that holds even if a filter refuses to kill or to wait.
    if report.staging.get().is_err() && args.flags().contains(CloneFlags::VM) {
        let _ = child.kill(Signal::KILL);
        sys::wait_until_cleared(&report.staged_in_memory);
    }
    if report.outcome().is_ok() {
        stack.served();
        if setup.command.pidfd.is_some() {
            // If this fails, so will the caller's own call, which can say why.
            let _ = child.pidfd();
        }
    }
    Ok(child)
}

unsafe extern "C" fn enter(job: *mut c_void) -> c_int {
    // SAFETY: `stage` passes its `job`, and waits for this process.
    let (setup, args) = unsafe { *job.cast::<(&Setup<'_>, CloneArgs)>() };
    // SAFETY: the contract of `stage`.
    setup.report.staging.set(unsafe { run(setup, args) });
    0
}

/// # Safety
/// As for [`launch_child`].
unsafe fn run(setup: &Setup<'_>, args: CloneArgs) -> Result<(), Error> {
    let command = setup.command;
    // From a PID namespace that is not the caller's, the child's PID would be no use to the caller.
    if sys::getppid().map_err(Error::at(Step::Clone))? == 0 {
        return Err(Error::new(Step::Clone, Errno::OPNOTSUPP, Cause::PendingPidNamespace));
    }
    command.namespaces.join_all().map_err(Error::at(Step::Join))?;
    // The kernel notes the PID, so that the caller can end the child even if this process is killed.
    let args = args.with(flags!(PARENT | PARENT_SETTID | CHILD_CLEARTID)).exit_signal(None);
    let args = args.parent_tid(setup.report.staged_pid.as_ptr());
    let args = args.child_tid(setup.report.staged_in_memory.as_ptr());
    if !command.id_maps.need_outside_writer() {
        // SAFETY: the caller's contract.
        return unsafe { launch_child(setup, args) }.map(drop);
    }

    let channel = Error::at(Step::Channel);
    let (from_child, to_stager) = pipe().map_err(&channel)?;
    let (from_stager, to_child) = pipe().map_err(&channel)?;
    setup.gate.set(Some(Gate {
        to_stager: to_stager.0,
        from_stager: from_stager.0,
        to_child: to_child.0,
    }));
    // The child keeps this end until it execs or ends.
    setup.table.hold(Held::Barrier, Some(to_stager.as_fd()));
    // SAFETY: the caller's contract. If this returns early, the caller kills and reaps the child.
    drop(unsafe { launch_child(setup, args.without(CloneFlags::VFORK)) }?);
    // If a filter kept this end open, no read below would ever see the child go.
    sys::close(to_stager.into_raw_fd()).map_err(&channel)?;

    let mut name = [0; 16];
    let len = from_child.as_fd().read(&mut name).map_err(&channel)?;
    // With no name, the child has failed already, and the report has that.
    let Some(name @ [_, ..]) = name.get(..len) else { return Ok(()) };
    let mapped = command.id_maps.write(name, setup.own_ids.get()).map_err(Error::at(Step::IdMap));
    match mapped {
        Ok(()) => to_child.as_fd().write_all(&[1]),
        Err(_) => sys::close(to_child.into_raw_fd()),
    }
    .and_then(|()| wait_for_end(&from_child))
    .map_err(channel)?;
    // The maps of a child that has ended cannot be written. Then its own report has the cause.
    match setup.report.fault.get() {
        Some(Fault(Errno::CANCELED, _)) => mapped,
        _ => Ok(()),
    }
}

/// The pipes at which the child waits for its id maps.
#[derive(Clone, Copy)]
pub(super) struct Gate {
    to_stager: i32,
    from_stager: i32,
    to_child: i32,
}

impl Gate {
    /// In the child: tells the stager its name in /proc, and waits for the word to go on.
    ///
    /// That name is not the PID that the stager knows, if /proc is of another PID namespace.
    pub(super) fn pass(self) -> Result<(), Errno> {
        // So that the stager's death ends the wait.
        sys::close(self.to_child)?;
        let mut name = [0; 16];
        let len = sys::readlink(c"/proc/self", &mut name)?;
        sys::write(self.to_stager, name.get(..len).unwrap_or_default())?;
        if sys::read(self.from_stager, &mut [0])? == 0 { Err(Errno::CANCELED) } else { Ok(()) }
    }
}

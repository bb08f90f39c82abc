//! The parent-death signal.

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::engine::caller;
use crate::command::order::Slot;
use crate::command::request::Kept;
use crate::error::Error;
use crate::sys::{self, Prctl};
use crate::types::Signal;

impl Command<'_> {
    /// Has the kernel send `signal` to the program when the **thread** that spawned it ends.
    ///
    /// If the caller dies during the spawn, the program is not run. The signal does not come if:
    ///
    /// - the program is set-id or has file capabilities, or its real and effective ids differ;
    /// - the exec gains a capability, as root's does if the caller had dropped one that is still in its
    ///   bounding set;
    /// - the program changes its ids;
    /// - the dying thread has no right to signal the program, as after the caller gave up root;
    /// - the program is the init of a PID namespace, and the signal is neither `SIGKILL` nor handled.
    ///
    /// With [`start`](Self::start), a thread that ends before the child is ready passes its part on to
    /// another thread of the process.
    pub fn parent_death_signal(&mut self, signal: Signal) -> &mut Self {
        self.request.watches_caller = true;
        self.set(Slot::NoteCaller, (), caller::note);
        self.set(Slot::ArmEarly, signal, arm_early).set(Slot::ParentDeathSignal, signal, arm)
    }
}

/// To keep the caller's pidfd, the child would have to copy the table up to that number. So it does without
/// where it can.
fn arm_early(signal: Signal, context: &Context<'_>) -> Result<(), Error> {
    // The child would outlive any other signal, and a change of credentials would disarm this one.
    if signal == Signal::KILL && !context.request.changes_credentials() {
        arm(signal, context)?;
    } else if sys::getppid()? == 0 {
        return Ok(());
    }
    context.layout.keep(Kept::Caller, None);
    Ok(())
}

fn arm(signal: Signal, context: &Context<'_>) -> Result<(), Error> {
    if !context.notes.is_armed.replace(true) {
        sys::prctl(Prctl::ParentDeathSignal, signal.as_raw() as u32, 0)?;
        // Nothing fires if the caller has died already.
        caller::check(context)?;
    }
    Ok(context.table.map_or(Ok(()), |table| table.release(Kept::Caller))?)
}

//! The parent-death signal.

use crate::command::builder::Command;
use crate::command::context::{Context, Kept};
use crate::command::order::Slot;
use crate::command::spawn::caller;
use crate::error::Error;
use crate::raw::CloneFlags;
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
        self.set(Slot::WatchCallerEarly, signal, arm_early);
        self.set(Slot::ParentDeathSignal, signal, arm)
    }
}

/// To keep the caller's pidfd, a child that shares the caller's table would have to copy all of that
/// up to the pidfd's number. So it does without where it can.
fn arm_early(signal: Signal, context: &Context<'_>) -> Result<(), Error> {
    if !context.strategy.shares(CloneFlags::FILES) {
        return Ok(());
    }
    // The child would outlive any other signal, and a change of credentials would disarm this one.
    if signal == Signal::KILL && !context.request.changes_credentials() {
        arm_and_check(signal, context)?;
        context.notes.is_armed.set(true);
    } else if sys::getppid()? == 0 {
        return Ok(());
    }
    context.descriptors.keep(Kept::Caller, -1);
    Ok(())
}

fn arm(signal: Signal, context: &Context<'_>) -> Result<(), Error> {
    if !context.notes.is_armed.get() {
        arm_and_check(signal, context)?;
    }
    Ok(context.descriptors.release(Kept::Caller)?)
}

fn arm_and_check(signal: Signal, context: &Context<'_>) -> Result<(), Error> {
    sys::prctl(Prctl::ParentDeathSignal, signal.as_raw() as u32, 0)?;
    // Nothing fires if the caller has died already.
    Ok(caller::check(context)?)
}

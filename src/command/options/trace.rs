//! Tracing the program.

use core::time::Duration;

use super::signals::drop_sigcont;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::Error;
use crate::sys::{self, Errno};
use crate::task::Condition;
use crate::types::{AllBlocked, Signal};

impl Command<'_> {
    /// ptrace(2): makes the calling thread the program's tracer.
    ///
    /// `spawn` returns with the program stopped by `SIGTRAP` before its first instruction, which the
    /// first wait reports. No other thread may wait for any child meanwhile. After `start`, call `finish` before you
    /// let the program go on: that is what gives it its signal mask.
    pub fn traced(&mut self, trace: bool) -> &mut Self {
        self.request.traced = trace;
        self.set_if(trace, Slot::TraceMe, |(), _| Ok(sys::trace_me()?));
        self.set_if(trace, Slot::HoldBackSigchld, |(), context| {
            // A handler that waits for any child would take the trap, before the tracee has its mask.
            if !context.plan.launch.has_handle() {
                context.notes.held().blocked.set(Some(AllBlocked::only(Signal::CHLD)?));
            }
            Ok(())
        });
        self.set(Slot::DropSigcont, (), drop_sigcont).set_if(trace, Slot::FinishTracing, finish)
    }
}

/// In the caller: waits for the trap, which it leaves to be reported, and sets the tracee's mask. That
/// works only while it is stopped, whether or not another wait has consumed the notification.
fn finish((): (), context: &Context<'_>) -> Result<(), Error> {
    // No trap comes until the listener has answered, and the caller does not have that yet.
    if context.report.is_parked() {
        return Err(Errno::DEADLK.into());
    }
    let (child, _blocked) = (context.child()?, AllBlocked::only(Signal::CHLD)?);
    loop {
        let condition = child.condition();
        match condition {
            // After `start`, the caller may have let the program run to its end.
            Condition::Zombie | Condition::Gone if context.plan.launch.has_handle() => {
                return Ok(());
            }
            Condition::Zombie | Condition::Gone => return Err(context.killed()),
            Condition::Running | Condition::Stopped => {}
        }
        match sys::set_tracee_mask(child.pid().0, &context.request.signal_mask.0) {
            Err(Errno::SRCH)
                if condition != Condition::Stopped || child.condition() != Condition::Stopped =>
            {
                let _ = sys::pause_briefly(Duration::from_micros(50));
            }
            result => return Ok(result?),
        }
    }
}

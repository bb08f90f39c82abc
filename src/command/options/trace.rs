//! Tracing the program.

use linux_raw_sys::general::{P_PID, WNOWAIT};

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::Error;
use crate::sys;
use crate::types::{AllBlocked, ExitStatus, Signal};

impl Command<'_> {
    /// ptrace(2): makes the calling thread the program's tracer.
    ///
    /// `spawn` returns with the program stopped by `SIGTRAP` before its first instruction, which the
    /// first wait reports. No other thread may wait for any child meanwhile.
    pub fn traced(&mut self, trace: bool) -> &mut Self {
        self.request.traced = trace;
        self.set_if(trace, Slot::TraceMe, |(), _| Ok(sys::trace_me()?));
        self.set_if(trace, Slot::HoldBackSigchld, |(), context| {
            // A handler that waits for any child would take the trap, before the tracee has its mask.
            if !context.request.is_started {
                context.notes.blocked.set(Some(AllBlocked::only(Signal::CHLD)?));
            }
            Ok(())
        });
        self.set_if(trace, Slot::FinishTracing, finish)
    }
}

/// In the caller: gives the tracee its mask, which works only while it is stopped.
pub(super) fn is_stopped_with_its_mask(context: &Context<'_>) -> bool {
    sys::set_tracee_mask(context.notes.child.get().0, &context.request.signal_mask.0).is_ok()
}

/// In the caller: waits for the trap, which it leaves to be reported, and sets the tracee's mask.
fn finish((): (), context: &Context<'_>) -> Result<(), Error> {
    let (pid, _) = context.notes.child.get();
    let _blocked = AllBlocked::only(Signal::CHLD)?;
    let set_mask = || sys::set_tracee_mask(pid, &context.request.signal_mask.0);
    // With `start`, the caller may have taken the news of the trap, which a wait would then never bring.
    if set_mask().is_err() && !ExitStatus::new(&sys::waitid(P_PID, pid, WNOWAIT)?).has_ended() {
        set_mask()?;
    }
    Ok(())
}

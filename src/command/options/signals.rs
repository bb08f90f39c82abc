//! The program's signal actions and mask.

use core::time::Duration;

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::plan::Handlers;
use crate::error::Error;
use crate::sys;
use crate::types::{Signal, SignalSet};

impl Command<'_> {
    /// Sets the signals that the program starts with blocked. By default there are none.
    pub fn signal_mask(&mut self, mask: SignalSet) -> &mut Self {
        self.request.signal_mask = mask;
        self.set(Slot::DropSigcont, (), drop_sigcont)
    }

    /// Gives these signals their default actions even if the caller ignores them, as is done for
    /// `SIGPIPE` unless it is [kept](Self::keep_sigpipe).
    pub fn default_signals(&mut self, signals: SignalSet) -> &mut Self {
        self.request.default_signals = signals;
        self
    }

    /// Leaves `SIGPIPE` ignored if the caller ignores it, as for any other signal.
    ///
    /// By default it is reset, because Rust's std and many other runtimes ignore it for their own sake.
    pub fn keep_sigpipe(&mut self, keep: bool) -> &mut Self {
        self.request.keep_sigpipe = keep;
        self
    }
}

/// Resets actions, and only then lets signals through.
pub(super) fn reset((): (), context: &Context<'_>) -> Result<(), Error> {
    let request = context.request;
    if context.plan.handlers == Handlers::ResetByChild {
        for signal in Signal::every().map(Signal::as_raw) {
            if sys::handler_of(signal)? > 1 {
                sys::set_default_action(signal)?;
            }
        }
    }
    let defaults = request.default_signals;
    if request.keep_sigpipe { defaults } else { defaults.with(Signal::PIPE) }.reset_to_default()?;
    // A tracee that stopped before its exec would wait for a tracer that waits for the exec. So it gets only the trap
    // that follows the exec, and the caller then sets its mask.
    let mask =
        if request.traced { SignalSet::all().without(Signal::TRAP) } else { request.signal_mask };
    Ok(mask.set_mask().map(drop)?)
}

/// A child that blocks `SIGCONT` would hand the program the one with which the caller has continued it.
pub(super) fn drop_sigcont((): (), context: &Context<'_>) -> Result<(), Error> {
    context.report.watch.note_progress();
    if context.report.watch.has_continued() {
        let _ = sys::sigtimedwait(&SignalSet::empty().with(Signal::CONT).0, Duration::ZERO);
    }
    Ok(())
}

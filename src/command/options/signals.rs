//! The program's signal actions and mask.

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::error::Error;
use crate::raw::CloneFlags;
use crate::sys;
use crate::types::{Signal, SignalSet};

impl Command<'_> {
    /// Sets the signals that the program starts with blocked. By default there are none.
    pub fn signal_mask(&mut self, mask: SignalSet) -> &mut Self {
        self.request.signal_mask = mask;
        self
    }

    /// Gives these signals their default actions even if the caller ignores them, as is always done
    /// for `SIGPIPE`.
    pub fn default_signals(&mut self, signals: SignalSet) -> &mut Self {
        self.request.default_signals = signals;
        self
    }
}

/// Resets actions, and only then lets signals through.
pub(super) fn reset((): (), context: &Context<'_>) -> Result<(), Error> {
    let request = context.request;
    if !context.strategy.flags.contains(CloneFlags::CLEAR_SIGHAND) {
        for signal in Signal::every().map(Signal::as_raw) {
            if sys::is_handled(signal)? {
                sys::set_default_action(signal)?;
            }
        }
    }
    request.default_signals.with(Signal::PIPE).reset_to_default()?;
    // A tracee that stopped before its exec would never release its tracer. So it gets only the trap
    // that follows the exec, and the caller then sets its mask.
    let mask =
        if request.traced { SignalSet::all().without(Signal::TRAP) } else { request.signal_mask };
    Ok(mask.set_mask().map(drop)?)
}

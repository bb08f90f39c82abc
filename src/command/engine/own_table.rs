//! A handle for a child that was born sharing the caller's descriptor table.
//!
//! Once it has the handle, the caller may close any descriptor. So it first waits until the child has taken those
//! that it needs, which is the child's first step. If somebody holds the child up even there, the caller gives it up,
//! and starts another with a copy of the table.

use core::time::Duration;

use super::birth::NO_UNSHARE;
use super::flight::InFlight;
use super::verdict::State;
use crate::command::context::{Attempt, Context};
use crate::error::Error;
use crate::sys;

/// Most programs have been executed by then, and their handles need no second wait.
const MOMENT: Duration = Duration::from_millis(1);
const MOST_MOMENTS: u64 = 100;

/// In the child. It goes on only if the caller has not given it up.
pub(in crate::command) fn claim((): (), context: &Context<'_>) -> Result<(), Error> {
    if context.report.claim_table() { Ok(()) } else { Err(NO_UNSHARE) }
}

impl InFlight<'_> {
    pub fn await_own_table(&mut self) -> Result<(), Error> {
        let (Attempt { report, notes, .. }, mut moments) = (&self.job().attempt, 0);
        loop {
            moments += 1;
            match self.wait(MOMENT.into()) {
                // This error may call for another plan.
                state @ Some(State::Failed) => return Err(self.error(state)),
                Some(state) => {
                    self.state = state;
                    break;
                }
                None if report.is_table_claimed() => break,
                // The child may be the init of that namespace, which can have no other.
                None if moments < MOST_MOMENTS || sys::has_pending_pid_namespace() => {}
                None if report.claim_table() => return Err(NO_UNSHARE),
                None => break,
            }
        }
        // Releasing one later would drop a record lock that the caller has taken by then.
        drop(notes.held().low_numbers.take());
        Ok(())
    }
}

//! A handle for a child that was born sharing the caller's descriptor table.
//!
//! Once it has the handle, the caller may close any descriptor. So it first waits until the child has taken those
//! that it needs, which is the child's first step. If somebody holds the child up even there, the caller gives it up,
//! and starts another with a copy of the table.
//!
//! The child of `start` says so on its sync socket. That of a job has none, and claims its table in the report.

use core::time::Duration;

use super::birth::NO_UNSHARE;
use super::flight::InFlight;
use super::messages::Message;
use super::verdict::State;
use crate::command::context::{Attempt, Context};
use crate::command::plan::{Handshake, Table};
use crate::command::request::Kept;
use crate::error::Error;
use crate::sys::{self, Errno, OwnedFd};

/// Most programs have been executed by then, and their handles need no second wait.
const MOMENT: Duration = Duration::from_millis(1);
const MOST_MOMENTS: u32 = 100;

/// In the child. It goes on only if the caller has not given it up.
pub(in crate::command) fn claim((): (), context: &Context<'_>) -> Result<(), Error> {
    match (context.plan.table, context.plan.handshake) {
        (Table::Copied, _) => Ok(()),
        (_, Handshake::SyncSocket) => Message::Arrived.send(context.kept(Kept::Channel), None),
        (_, Handshake::None) => context.report.claim_table().then_some(()).ok_or(NO_UNSHARE),
    }
}

impl InFlight<'_> {
    /// Makes the child of a `start` in a caller with many descriptors.
    ///
    /// # Safety
    /// As for a [`Maker`](super::Maker).
    pub(super) unsafe fn make_among_many(
        &mut self,
        childs_end: Option<OwnedFd>,
    ) -> Result<(), Error> {
        // The child may be the init of that namespace, which can have no other. It must not be given up.
        if sys::has_pending_pid_namespace() {
            return Err(NO_UNSHARE);
        }
        let (attempt, held) = (&self.job().attempt, self.job().attempt.notes.held());
        // After an error, its number must not go to another file until the child has been ended.
        held.childs_end.set(childs_end);
        attempt.allow_fetching();
        // SAFETY: the caller's contract.
        unsafe { self.make_directly() }?;
        match self.await_arrival(MOMENT.saturating_mul(MOST_MOMENTS).into()) {
            Ok(true) => {
                drop((held.childs_end.take(), held.caller_pidfd.take(), held.low_numbers.take()))
            }
            // A table that is copied by the clone has one more free number: that of the pidfd.
            Err(error) if error.errno() != Errno::MFILE => return Err(error),
            _ => return Err(NO_UNSHARE),
        }
        // A child that cannot fetch copies the table up to a start's four descriptors. So leave these numbers to
        // the next start.
        let move_up =
            |fd: OwnedFd| sys::duplicate(fd.as_fd(), fd.as_raw_fd() as u32 + 4).unwrap_or(fd);
        let socket = self.channel.take().map(move_up);
        self.keep_socket(socket);
        self.poller = self.poller.take().map(move_up);
        if let Some(child) = &mut self.child {
            let pidfd = child.replace_pidfd(None).map(move_up);
            child.replace_pidfd(pidfd);
        }
        Ok(())
    }

    /// For a job.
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

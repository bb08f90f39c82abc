//! Taking a child's steps in the caller itself.

use super::flight::InFlight;
use crate::command::context::{Attempt, OwnTable};
use crate::command::order::{BECOME_THE_PROGRAM, BEFORE_CLONE, ENTER};
use crate::error::{Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys;
use crate::types::AllBlocked;

/// The [`Maker`](super::Maker) that makes nothing, and returns only with an error.
pub(in crate::command) unsafe fn become_the_program(
    flight: &mut InFlight<'_>,
) -> Result<(), Error> {
    let job = flight.job();
    let Attempt { request, layout, notes, arena, .. } = &job.attempt;
    // As a child is born.
    let _blocked = AllBlocked::new().map_err(Error::at(Step::Signals))?;
    // SAFETY: it is used only within `restoring`.
    let table = unsafe { OwnTable::new(layout) };
    let steps = || {
        job.run(ENTER, Some(table), None)?;
        job.run(BEFORE_CLONE, Some(table), None)?;
        let mut kinds = request.created - CloneFlags::NEWTIME;
        kinds.set(
            CloneFlags::NEWUSER,
            kinds.contains(CloneFlags::NEWUSER) && !notes.has_user_namespace.get(),
        );
        if !kinds.is_empty() {
            sys::unshare(kinds.bits() as u32)
                .map_err(|errno| Error::from_clone(&CloneArgs::new(kinds), errno))?;
        }
        job.run(BECOME_THE_PROGRAM, Some(table), None)
    };
    table.restoring(arena, &request.lent, steps).map_err(Error::at(Step::Descriptors))?
}

//! The offsets of a new time namespace.

use linux_raw_sys::general as k;

use super::proc;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys;
use crate::types::text::Text;

impl Command<'_> {
    /// Sets by how many **nanoseconds** the program's `CLOCK_MONOTONIC` and `CLOCK_BOOTTIME` are ahead of
    /// the machine's. This needs `NEWTIME` among the [`namespaces`](Self::namespaces), and /proc.
    pub fn time_offsets(&mut self, monotonic: i64, boottime: i64) -> &mut Self {
        self.request.has_time_offsets = true;
        self.keep_proc().set(Slot::CheckTimeOffsets, (), |(), context| {
            match context.request.created.contains(CloneFlags::NEWTIME) {
                true => Ok(()),
                false => Err(Error::invalid(Step::TimeOffsets, Cause::NeedsNewTime)),
            }
        });
        self.set(Slot::TimeOffsets, [monotonic, boottime], enter_namespace)
    }
}

fn enter_namespace(offsets: [i64; 2], context: &Context<'_>) -> Result<(), Error> {
    const SECOND: i64 = 1_000_000_000;
    let mut text = Text::<80>::new();
    for (clock, offset) in [&b"monotonic "[..], b"\nboottime "].into_iter().zip(offsets) {
        text.push(clock)?;
        text.push_signed(offset.div_euclid(SECOND))?;
        text.push(b" ")?;
        text.push_signed(offset.rem_euclid(SECOND))?;
    }
    sys::unshare(k::CLONE_NEWTIME)?;
    sys::write(
        proc::open(context, [b"self", b"/timens_offsets"], k::O_WRONLY)?.as_fd(),
        text.as_bytes(),
    )?;
    Ok(sys::setns(
        proc::open(context, [b"self", b"/ns/time_for_children"], 0)?.as_fd(),
        k::CLONE_NEWTIME,
    )?)
}

//! Giving the child a descriptor table of its own, with only what it should have.

use core::mem::offset_of;

use linux_raw_sys::general::{self as k, linux_dirent64};

use crate::command::builder::Command;
use crate::command::context::{
    Context, FIRST_EXTRA, HostFeature, Kept, SHORTCUT_FAILED, Table, check_open, close,
};
use crate::command::order::Slot;
use crate::error::{Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::task::launch::allow_new_calls;
use crate::types::{BorrowedFd, OwnedFd, text};

impl<'a> Command<'a> {
    /// Leaves open every descriptor of the caller's that is not close-on-exec, as `fork` and `exec`
    /// would. By default all but 0, 1, 2 and those in [`fds`](Self::fds) are closed.
    pub fn inherit_fds(&mut self, inherit: bool) -> &mut Self {
        self.request.inherit_fds = inherit;
        self
    }

    /// For each setter that takes a descriptor which the child uses.
    pub(super) fn lend(&mut self, fd: impl Into<BorrowedFd<'a>>) -> BorrowedFd<'a> {
        self.set(Slot::CheckLentDescriptors, (), check_lent);
        fd.into()
    }
}

/// A number that is closed could become that of a descriptor of our own.
fn check_lent((): (), context: &Context<'_>) -> Result<(), Error> {
    let request = context.request;
    for (fds, step) in [
        (&[request.program_fd][..], Step::Exec),
        (&[request.directory_fd], Step::Chdir),
        (&request.terminals, Step::Terminal),
        (&request.namespace_fds, Step::Join),
    ] {
        let check = |fd: &BorrowedFd<'_>| check_open(fd.as_raw_fd());
        fds.iter().flatten().try_for_each(check).map_err(Error::at(step))?;
    }
    context.descriptors.keep(Kept::Program, request.program_fd);
    context.descriptors.keep(Kept::Directory, request.directory_fd);
    Ok(())
}

/// Stops sharing the caller's table, and copies only as much of it as the child needs.
pub(super) fn unshare((): (), context: &Context<'_>) -> Result<(), Error> {
    let table = &context.descriptors;
    if context.strategy.flags.contains(CloneFlags::FILES) {
        // In another PID namespace the caller's ids would be a stranger's. Find that out now: this
        // child may be the namespace's init, after whose end there can be no second try.
        let is_parent = |(process, _)| sys::getppid() == Ok(process);
        let fetch = table.fetch_from.get().is_some_and(is_parent);
        let sources = if fetch { table.low_end.get() } else { table.end.get() };
        let end =
            table.kept.iter().fold(sources, |end, kept| end.max(kept.get().wrapping_add(1) as u32));
        if sys::close_range(end, u32::MAX, sys::CLOSE_RANGE_UNSHARE).is_ok() {
            table.inherited.set(end);
        } else if sys::unshare(k::CLONE_FILES).is_err() {
            return Err(SHORTCUT_FAILED);
        }
    }
    Ok(())
}

/// All that there is to place if the command has no maps.
pub(super) fn set_kept_aside((): (), context: &Context<'_>) -> Result<(), Error> {
    Ok(context.descriptors.set_kept_aside()?)
}

/// Closes what the program should not get.
pub(super) fn close_the_rest((): (), context: &Context<'_>) -> Result<(), Error> {
    let table = &context.descriptors;
    if !context.request.inherit_fds && close_gaps(table, table.inherited.get()).is_err() {
        close_listed(table).or_else(|_| close_up_to_the_limit(table))?;
    }
    Ok(())
}

/// Closes, in ranges, everything below `end` that is not kept.
fn close_gaps(table: &Table<'_>, end: u32) -> Result<(), Errno> {
    let mut first = FIRST_EXTRA;
    while first < end {
        let kept = table.next_kept(first);
        if first < kept {
            allow_new_calls()?;
            sys::close_range(first, kept - 1, 0)?;
            HostFeature::HasCloseRange.note();
        }
        first = kept.saturating_add(1);
    }
    Ok(())
}

fn close_unless_kept(table: &Table<'_>, fd: u32) -> Result<(), Errno> {
    if fd < FIRST_EXTRA || table.next_kept(fd) == fd { Ok(()) } else { close(fd) }
}

/// Without `close_range`.
#[cold]
fn close_listed(table: &Table<'_>) -> Result<(), Errno> {
    const LEN: usize = offset_of!(linux_dirent64, d_reclen);
    const NAME: usize = offset_of!(linux_dirent64, d_name);
    let listing = OwnedFd(sys::open(c"/proc/self/fd", k::O_DIRECTORY | k::O_CLOEXEC, 0)?);
    // Entries are written with the alignment of their 64-bit fields.
    #[repr(align(8))]
    struct Buffer([u8; 1024]);
    let mut buffer = Buffer([0; 1024]);
    loop {
        let filled = sys::getdents(listing.0, &mut buffer.0)?;
        if filled == 0 {
            return Ok(());
        }
        let mut entries = buffer.0.get(..filled).unwrap_or_default();
        while let Some(&[a, b]) = entries.get(LEN..LEN + 2) {
            let len = usize::from(u16::from_ne_bytes([a, b]));
            let name = entries.get(NAME..len).ok_or(Errno::IO)?;
            if let Some(fd) = text::leading_number(name).filter(|&fd| fd != listing.0 as u32) {
                close_unless_kept(table, fd)?;
            }
            entries = entries.get(len..).unwrap_or_default();
        }
    }
}

/// Without /proc either.
#[cold]
fn close_up_to_the_limit(table: &Table<'_>) -> Result<(), Errno> {
    let limit = sys::hard_limit(k::RLIMIT_NOFILE)?.min(i32::MAX as u64) as u32;
    (FIRST_EXTRA..limit).try_for_each(|fd| close_unless_kept(table, fd))
}

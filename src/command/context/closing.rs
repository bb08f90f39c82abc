//! Closing, in the child, the descriptors that it must not hold.

use core::mem::offset_of;

use linux_raw_sys::general::{self as k, linux_dirent64};

use super::descriptors::{FIRST_EXTRA, Table, close};
use super::strategy::HostFeature;
use crate::sys::{self, Errno};
use crate::task::launch::allow_new_calls;
use crate::types::{OwnedFd, text};

type Visit = fn(&Table<'_>, u32) -> Result<(), Errno>;

/// Closes all but the standard three, the targets of maps, and those that are kept.
pub(in crate::command) fn close_the_rest(table: &Table<'_>) -> Result<(), Errno> {
    close_gaps(table).or_else(|_| visit_each(table, close_unless_kept))
}

/// Closes now what exec would close, except for those that are kept. Unless the child `inherits`
/// descriptors, only the standard three are left to look at.
pub(in crate::command) fn close_close_on_exec(
    table: &Table<'_>,
    inherits: bool,
) -> Result<(), Errno> {
    let visit: Visit = |table, fd| match sys::fcntl(fd as i32, k::F_GETFD, 0) {
        Ok(0) | Err(Errno::BADF) => Ok(()),
        Ok(_) if table.kept.iter().any(|kept| kept.get() == fd as i32) => Ok(()),
        flags => flags.and_then(|_| close(fd)),
    };
    if inherits {
        visit_each(table, visit)
    } else {
        (0..FIRST_EXTRA).try_for_each(|fd| visit(table, fd))
    }
}

/// Closes, in ranges, everything inherited that is not kept.
fn close_gaps(table: &Table<'_>) -> Result<(), Errno> {
    let mut first = FIRST_EXTRA;
    while first < table.inherited.get() {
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

/// Visits each open descriptor. Without /proc, that takes a visit to every number below the limit.
#[cold]
fn visit_each(table: &Table<'_>, visit: Visit) -> Result<(), Errno> {
    if visit_listed(table, visit) == Ok(true) {
        return Ok(());
    }
    let limit = sys::limit(k::RLIMIT_NOFILE)?[1].min(i32::MAX as u64) as u32;
    (0..limit).try_for_each(|fd| visit(table, fd))
}

/// Says whether the listing had its own descriptor in it, as a real one does.
fn visit_listed(table: &Table<'_>, visit: Visit) -> Result<bool, Errno> {
    const LEN: usize = offset_of!(linux_dirent64, d_reclen);
    const NAME: usize = offset_of!(linux_dirent64, d_name);
    let listing = OwnedFd(sys::open(c"/proc/self/fd", k::O_DIRECTORY | k::O_CLOEXEC, 0)?);
    // Entries are written with the alignment of their 64-bit fields.
    #[repr(align(8))]
    struct Buffer([u8; 1024]);
    let mut buffer = Buffer([0; 1024]);
    let mut is_real = false;
    loop {
        let filled = sys::getdents(listing.0, &mut buffer.0)?;
        if filled == 0 {
            return Ok(is_real);
        }
        let mut entries = buffer.0.get(..filled).unwrap_or_default();
        while let Some(&[a, b]) = entries.get(LEN..LEN + 2) {
            let len = usize::from(u16::from_ne_bytes([a, b]));
            let name = entries.get(NAME..len).ok_or(Errno::IO)?;
            match text::leading_number(name) {
                Some(fd) if fd == listing.0 as u32 => is_real = true,
                Some(fd) => visit(table, fd)?,
                None => {}
            }
            entries = entries.get(len..).unwrap_or_default();
        }
    }
}

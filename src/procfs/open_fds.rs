//! The calling process's open descriptors.

use core::mem::offset_of;

use linux_raw_sys::general::{self as k, linux_dirent64};

use crate::sys::{self, Errno};
use crate::types::text;

type Visit<'a> = &'a dyn Fn(u32) -> Result<(), Errno>;

/// Visits each open descriptor. Without /proc, that takes a visit to every number of the table.
#[cold]
pub(crate) fn for_each_open_fd(visit: Visit<'_>) -> Result<(), Errno> {
    if visit_listed(visit).is_some() {
        return Ok(());
    }
    // `RLIMIT_NOFILE` is no bound, since it can be lowered past a descriptor that is open.
    (0..sys::table_size()?).try_for_each(visit)
}

/// Fails unless the listing has its own descriptor in it, as a real one does.
fn visit_listed(visit: Visit<'_>) -> Option<()> {
    const LEN: usize = offset_of!(linux_dirent64, d_reclen);
    const NAME: usize = offset_of!(linux_dirent64, d_name);
    let listing = sys::open(c"/proc/thread-self/fd", k::O_DIRECTORY | k::O_CLOEXEC, 0).ok()?;
    // Entries are written with the alignment of their 64-bit fields.
    #[repr(align(8))]
    struct Buffer([u8; 1024]);
    let mut buffer = Buffer([0; 1024]);
    let mut is_real = false;
    loop {
        let filled = sys::getdents(listing.as_fd(), &mut buffer.0).ok()?;
        if filled == 0 {
            return is_real.then_some(());
        }
        let mut entries = buffer.0.get(..filled)?;
        while let Some(&[a, b]) = entries.get(LEN..LEN + 2) {
            let len = usize::from(u16::from_ne_bytes([a, b]));
            match text::leading_number(entries.get(NAME..len)?) {
                Some(fd) if fd == listing.as_raw_fd() as u32 => is_real = true,
                Some(fd) => visit(fd).ok()?,
                None => {}
            }
            entries = entries.get(len..)?;
        }
    }
}

//! /proc/self/mountinfo, whose lines have no bound on their length.

use linux_raw_sys::general as k;

use crate::sys::{self, BorrowedFd, Errno, OwnedFd};
use crate::types::text::{Path, Text};

pub(crate) struct MountInfo {
    file: OwnedFd,
    buffer: [u8; 2048],
    unread: core::ops::Range<usize>,
}

impl MountInfo {
    pub(crate) fn open(proc: BorrowedFd<'_>) -> Result<Self, Errno> {
        // A thread that calls `exec` can have a mount namespace that the rest of its process has not.
        let file = sys::open_at(proc, c"thread-self/mountinfo", k::O_CLOEXEC, 0)?;
        Ok(Self { file, buffer: [0; 2048], unread: 0..0 })
    }

    fn byte(&mut self) -> Result<Option<u8>, Errno> {
        if self.unread.is_empty() {
            self.unread = 0..sys::read(self.file.as_fd(), &mut self.buffer)?;
        }
        Ok(self.unread.next().and_then(|index| self.buffer.get(index).copied()))
    }

    /// The ids of the next mount and of its parent. Its mount point and options are left in `path` and `options`.
    pub(crate) fn next(
        &mut self,
        path: &mut Path,
        options: &mut Text<128>,
    ) -> Result<Option<[u32; 2]>, Errno> {
        let (mut ids, mut field) = ([0u32; 2], 0);
        path.clear();
        options.clear();
        while let Some(byte) = self.byte()? {
            match (byte, field) {
                (b'\n', _) => return Ok(Some(ids)),
                (b' ', _) => field += 1,
                (_, 0 | 1) => {
                    ids[field & 1] =
                        ids[field & 1].wrapping_mul(10).wrapping_add(u32::from(byte & 15))
                }
                // A space, a tab, a newline or a backslash, as three octal digits.
                (b'\\', 4) => {
                    let add =
                        |value: u8, _| Ok::<_, Errno>(value << 3 | self.byte()?.unwrap_or(0) & 7);
                    path.push(&[(0..3).try_fold(0, add)?])?;
                }
                (_, 4) => path.push(&[byte])?,
                (_, 5) => options.push(&[byte])?,
                _ => {}
            }
        }
        Ok(None)
    }
}

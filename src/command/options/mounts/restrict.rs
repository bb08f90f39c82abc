//! Adding flags such as read-only to a mount, and to every mount below it.

use linux_raw_sys::general as k;

use super::filesystems::MOUNT_OPTIONS;
use super::tree::open_within;
use crate::command::options::proc::decimal;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno};
use crate::types::OwnedFd;
use crate::types::text::{self, Path, Text};

/// Adds `attributes`, and takes no flag away, so the kernel allows it whatever flags are locked. `mount` is
/// attached. `proc` is the caller's /proc.
pub(super) fn restrict(
    mount: i32,
    attributes: u32,
    is_recursive: bool,
    proc: &Result<OwnedFd, Errno>,
) -> Result<(), Error> {
    let flags = if is_recursive { k::AT_RECURSIVE } else { 0 };
    match sys::add_mount_attributes(mount, attributes, flags) {
        Err(Errno::NOSYS | Errno::PERM) => {
            let result = proc
                .as_ref()
                .map_err(|&errno| errno)
                .and_then(|proc| remount_each(mount, attributes, is_recursive, proc));
            result.map_err(|errno| Error::new(Step::Mount, errno, Cause::CannotRestrict))
        }
        result => Ok(result?),
    }
}

/// Before Linux 5.12. This changes the working directory.
#[cold]
fn remount_each(
    top: i32,
    attributes: u32,
    is_recursive: bool,
    proc: &OwnedFd,
) -> Result<(), Errno> {
    // mount(2) takes no descriptor, but it does take a descriptor's link.
    sys::fchdir(proc.0)?;
    let (mut link, mut top_path) = (Text::<32>::new(), [0; k::PATH_MAX as usize]);
    let len =
        sys::readlink(proc.0, link.join(&[b"self/fd/", decimal(top)?.as_bytes()])?, &mut top_path)?;
    let top_path = top_path.get(..len).unwrap_or_default();
    let (top_path, top_id) =
        (top_path.strip_suffix(b"/").unwrap_or(top_path), sys::file_info(top)?.mount_id);
    let mut remount = |mount, options: &[u8]| {
        let has = |name: &[u8]| options.split(|&byte| byte == b',').any(|option| option == name);
        let rows = MOUNT_OPTIONS.iter().filter(|row| has(row.0) || attributes & row.2 != 0);
        // With no flag for access times, the kernel leaves them as they are.
        let times = k::MS_RELATIME | k::MS_NOATIME | k::MS_STRICTATIME | k::MS_NODIRATIME;
        let flags = rows.fold(k::MS_REMOUNT | k::MS_BIND, |flags, row| flags | row.1) & !times;
        sys::mount(c"none", link.join(&[b"self/fd/", decimal(mount)?.as_bytes()])?, flags)
    };

    let mut lines = MountInfo::open(proc)?;
    let (mut path, mut options, mut has_seen_top) = (Path::new(), Text::<128>::new(), false);
    while let Some(id) = lines.next(&mut path, &mut options)? {
        let below = path.as_bytes().strip_prefix(top_path).filter(|rest| rest.starts_with(b"/"));
        if id == top_id {
            has_seen_top = true;
            remount(top, options.as_bytes())?;
        } else if let (true, Some(below)) = (is_recursive, below) {
            match open_within(top, below) {
                Ok(found) if sys::file_info(found.0)?.mount_id == id => {
                    remount(found.0, options.as_bytes())?
                }
                // Another mount covers it, so that the program cannot reach it either.
                Ok(_) | Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {}
                Err(errno) => return Err(errno),
            }
        }
    }
    if has_seen_top { Ok(()) } else { Err(Errno::NOSYS) }
}

/// Reads /proc/self/mountinfo, whose lines have no bound on their length.
struct MountInfo {
    file: OwnedFd,
    buffer: [u8; 2048],
    unread: core::ops::Range<usize>,
}

impl MountInfo {
    fn open(proc: &OwnedFd) -> Result<Self, Errno> {
        let file = OwnedFd(sys::open_at(proc.0, c"self/mountinfo", k::O_CLOEXEC, 0)?);
        Ok(Self { file, buffer: [0; 2048], unread: 0..0 })
    }

    fn byte(&mut self) -> Result<Option<u8>, Errno> {
        if self.unread.is_empty() {
            self.unread = 0..sys::read(self.file.0, &mut self.buffer)?;
        }
        Ok(self.unread.next().and_then(|index| self.buffer.get(index).copied()))
    }

    /// The id of the next mount, whose mount point and options are left in `path` and `options`.
    fn next(&mut self, path: &mut Path, options: &mut Text<128>) -> Result<Option<u64>, Errno> {
        let (mut id, mut field) = (Text::<16>::new(), 0);
        path.clear();
        options.clear();
        while let Some(byte) = self.byte()? {
            match (byte, field) {
                (b'\n', _) => return Ok(text::leading_number(id.as_bytes()).map(u64::from)),
                (b' ', _) => field += 1,
                (_, 0) => id.push(&[byte])?,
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

//! What users can do with a descriptor.

use linux_raw_sys::general as k;

use crate::sys::{self, BorrowedFd, Errno, OwnedFd};
use crate::types::text::Path;
use crate::types::{AllBlocked, Arg, Pid};

impl BorrowedFd<'_> {
    /// fcntl(2): a new descriptor for the same open file, close-on-exec and numbered 3 or more.
    ///
    /// # Errors
    ///
    /// The kernel's, such as `EMFILE`.
    pub fn try_clone_to_owned(&self) -> Result<OwnedFd, Errno> {
        sys::duplicate(*self, sys::FIRST_EXTRA)
    }

    /// read(2): reads some bytes and returns their count, or 0 at the end.
    ///
    /// # Errors
    ///
    /// The kernel's, except `EINTR`, after which it goes on.
    pub fn read(&self, buffer: &mut [u8]) -> Result<usize, Errno> {
        sys::read(*self, buffer)
    }

    /// write(2), until all of `bytes` are written.
    ///
    /// # Errors
    ///
    /// The kernel's, except `EINTR`, after which it goes on; `EIO` if a write takes nothing.
    pub fn write_all(&self, mut bytes: &[u8]) -> Result<(), Errno> {
        while !bytes.is_empty() {
            match sys::write(*self, bytes)? {
                0 => return Err(Errno::IO),
                written => bytes = bytes.get(written..).unwrap_or_default(),
            }
        }
        Ok(())
    }

    /// tcgetpgrp(3): the process group in the foreground of this, the caller's controlling terminal.
    /// It is `None` if there is none, or if the group is outside the caller's PID namespace.
    ///
    /// # Errors
    ///
    /// `ENOTTY` for another descriptor.
    pub fn foreground(&self) -> Result<Option<Pid>, Errno> {
        sys::tcgetpgrp(*self).map(Pid::from_raw)
    }

    /// Whether this is the caller's controlling terminal, and the caller is in its foreground: that
    /// is, whether the caller has the terminal to hand on with
    /// [`Command::foreground`](crate::Command::foreground).
    pub fn is_foreground(&self) -> bool {
        match (sys::tcgetpgrp(*self), sys::getpgid(0)) {
            // Both groups are outside the caller's PID namespace, and may or may not be the same.
            (Ok(0), Ok(0)) => terminal_refuses_reads() != Ok(true),
            (Ok(foreground), own) => Ok(foreground) == own,
            (Err(_), _) => false,
        }
    }

    /// tcsetpgrp(3): puts the caller's process group in the foreground of this, its controlling
    /// terminal. Block `SIGTTOU` first, or a caller in the background is stopped.
    ///
    /// # Errors
    ///
    /// `ENOTTY` for another descriptor, and `ESRCH` if the group is outside the caller's PID namespace.
    pub fn take_foreground(&self) -> Result<(), Errno> {
        sys::tcsetpgrp(*self, sys::getpgid(0)?)
    }

    /// As [`take_foreground`](Self::take_foreground), for another process group: what a shell's `fg`
    /// does before it continues a job.
    ///
    /// # Errors
    ///
    /// `ENOTTY` for another descriptor, and `ESRCH` or `EPERM` unless the group is in the caller's session.
    pub fn give_foreground(&self, group: Pid) -> Result<(), Errno> {
        sys::tcsetpgrp(*self, group.0)
    }
}

/// With `SIGTTIN` blocked, even an empty read of the controlling terminal fails in the background.
fn terminal_refuses_reads() -> Result<bool, Errno> {
    let _blocked = AllBlocked::new()?;
    let terminal = OwnedFd::open(c"/dev/tty", OpenFlags::NONBLOCK, 0)?;
    Ok(terminal.as_fd().read(&mut []) == Err(Errno::IO))
}

impl OwnedFd {
    /// open(2), always close-on-exec. `mode` counts only when a file is created.
    ///
    /// # Errors
    ///
    /// The kernel's, and `EINVAL` for a NUL in the path.
    pub fn open(path: &(impl Arg + ?Sized), flags: OpenFlags, mode: u32) -> Result<Self, Errno> {
        let flags = flags.bits() | k::O_CLOEXEC;
        sys::open(Path::new().join(&[path.arg_bytes()])?, flags, mode)
    }
}

/// pipe2(2): the reading end and the writing end of a new pipe, both close-on-exec.
///
/// # Errors
///
/// The kernel's, such as `EMFILE`.
///
/// # Examples
///
/// ```
/// let (reader, writer) = bareclone::pipe()?;
/// writer.as_fd().write_all(b"hi")?;
/// assert_eq!(reader.as_fd().read(&mut [0; 8])?, 2);
/// # Ok::<(), bareclone::Errno>(())
/// ```
#[inline]
pub fn pipe() -> Result<(OwnedFd, OwnedFd), Errno> {
    sys::pipe().map(Into::into)
}

bitflags::bitflags! {
    /// The flags of open(2), without `O_`. Their values differ by port.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub struct OpenFlags: u32 {
        /// For reading. Its value is zero, so it applies unless `WRONLY` or `RDWR` is set.
        const RDONLY = k::O_RDONLY;
        /// For writing.
        const WRONLY = k::O_WRONLY;
        /// For reading and writing.
        const RDWR = k::O_RDWR;
        /// Create the file if it is missing.
        const CREAT = k::O_CREAT;
        /// With `CREAT`, fail if the file exists.
        const EXCL = k::O_EXCL;
        /// Empty the file.
        const TRUNC = k::O_TRUNC;
        /// Write at the end.
        const APPEND = k::O_APPEND;
        /// Do not block.
        const NONBLOCK = k::O_NONBLOCK;
        /// Do not make a terminal the controlling one.
        const NOCTTY = k::O_NOCTTY;
        /// Fail if the last part of the path is a symbolic link.
        const NOFOLLOW = k::O_NOFOLLOW;
        /// Fail unless it is a directory.
        const DIRECTORY = k::O_DIRECTORY;
        /// Only refer to the file, for neither reading nor writing.
        const PATH = k::O_PATH;

        const _ = !0;
    }
}

//! Telling apart the many causes for which exec gives `ENOENT`, `ENOEXEC` or `EACCES`.

use core::ffi::CStr;

use linux_raw_sys::general as k;

use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno};
use crate::types::BorrowedFd;

/// The error of reading a path as a link.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Found(pub Option<Errno>);

impl Found {
    pub const LINK: Self = Self(None);

    pub fn exists(self) -> bool {
        matches!(self.0, None | Some(Errno::INVAL))
    }
}

/// Finds a file with the effective ids. This is the one call that does so, needs no descriptor, and is the
/// same on every port.
pub(super) fn look_up(path: &CStr) -> Found {
    Found(sys::readlink(BorrowedFd::CWD, path, &mut [0]).err())
}

/// What a look at the program's file shows: the cause that each of the three errors would have.
#[derive(Clone, Copy, PartialEq)]
#[repr(align(4))] // It then moves as one word.
pub(super) struct ProgramFile {
    if_not_found: Cause,
    if_bad_format: Cause,
    if_denied: Cause,
}

impl ProgramFile {
    pub const UNKNOWN: Self = Self {
        if_not_found: Cause::Unknown,
        if_bad_format: Cause::Unknown,
        if_denied: Cause::Unknown,
    };
    pub const OUT_OF_REACH: Self = Self { if_denied: Cause::ClosedFolder, ..Self::UNKNOWN };

    /// The file at `path`, of which [`look_up`] said `found`. If it may not be executed it may be a device,
    /// which opening could set going.
    #[cold]
    pub fn at(path: &CStr, found: Found, may_be_executed: bool) -> Self {
        if !found.exists() {
            return Self::OUT_OF_REACH;
        }
        let only_folder = if may_be_executed { 0 } else { k::O_DIRECTORY };
        let flags = k::O_CLOEXEC | k::O_NONBLOCK | k::O_NOCTTY | only_folder;
        let mut file = match sys::open(path, flags, 0) {
            Ok(file) => Self::with_contents_of(file.as_fd()),
            Err(Errno::NOENT) => Self { if_not_found: Cause::DanglingLink, ..Self::UNKNOWN },
            Err(_) => Self { if_not_found: Cause::NoInterpreterOrLoader, ..Self::UNKNOWN },
        };
        if file.if_denied == Cause::Unknown {
            let is_allowed = sys::may_execute(path);
            file.if_denied =
                if is_allowed { Cause::InterpreterDenied } else { Cause::NotExecutable };
        }
        file
    }

    /// The file that is open as `fd`.
    #[cold]
    pub fn open_as(fd: BorrowedFd<'_>) -> Self {
        let mut file = Self::with_contents_of(fd);
        if file.if_not_found != Cause::CarriageReturn {
            file.if_not_found = Cause::NoDevFd;
        }
        file
    }

    fn with_contents_of(fd: BorrowedFd<'_>) -> Self {
        // The kernel reads no more than this of a `#!` line.
        let mut start = [0; 256];
        let (if_not_found, if_bad_format) = match (sys::read_start(fd, &mut start), &start) {
            (Err(Errno::ISDIR), _) => return Self { if_denied: Cause::IsFolder, ..Self::UNKNOWN },
            (Err(_), _) => return Self::UNKNOWN,
            (_, [b'#', b'!', rest @ ..]) => {
                match rest.iter().find(|byte| matches!(byte, b'\r' | b'\n')) {
                    Some(b'\r') => (Cause::CarriageReturn, Cause::BadShebang),
                    _ => (Cause::NoInterpreter, Cause::BadShebang),
                }
            }
            (_, [0x7f, b'E', b'L', b'F', ..]) => (Cause::NoLoader, Cause::ForeignProgram),
            _ => (Cause::NoInterpreterOrLoader, Cause::NoShebang),
        };
        Self { if_not_found, if_bad_format, ..Self::UNKNOWN }
    }

    pub fn is_script(self) -> bool {
        self.if_bad_format == Cause::BadShebang
    }

    pub fn explain(self, errno: Errno) -> Error {
        let cause = match errno {
            Errno::NOENT => self.if_not_found,
            Errno::NOEXEC => self.if_bad_format,
            Errno::ACCES => self.if_denied,
            _ => Cause::Unknown,
        };
        Error::new(Step::Exec, errno, cause)
    }
}

//! Conversions to and from the standard library's types.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::vec::Vec;
use std::{io, process};

use crate::command::{Command, Stdio};
use crate::error::Error;
use crate::sys::Errno;
use crate::types::{BorrowedFd, Bytes, ExitStatus, OwnedFd};

impl From<Errno> for io::Error {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.as_raw())
    }
}

/// The kind is the errno's, and the text keeps the step and the cause. An `io::Error` cannot hold
/// a `raw_os_error` as well as those: [`Errno::from_io`] gets the errno back. For one that has only the
/// `raw_os_error`, convert [`Error::errno`].
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from(error.errno()).kind(), error)
    }
}

impl Errno {
    /// The errno of an error of the operating system, or of one that was made from an [`Error`].
    ///
    /// ```
    /// use bareclone::{Command, Errno};
    ///
    /// let error = std::io::Error::from(Command::new("/no/such").spawn().unwrap_err());
    /// assert_eq!(Errno::from_io(&error), Some(Errno::NOENT));
    /// ```
    pub fn from_io(error: &io::Error) -> Option<Self> {
        let ours = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>());
        ours.map(Error::errno).or_else(|| Self::from_raw(error.raw_os_error()?))
    }
}

/// std's type cannot name signals 127 and 128, which only mips has. A child that they killed is a
/// failure there, with neither a code nor a signal.
impl From<ExitStatus> for process::ExitStatus {
    fn from(status: ExitStatus) -> Self {
        Self::from_raw(match status.to_wait_status() {
            // std would read signal 128 as the exit code 0.
            0x80 => 0xff,
            raw => raw,
        })
    }
}

// A list, because an implementation for every `AsFd` could collide with a user's own.
macro_rules! owners {
    ($($type:ty),*) => {$(
        impl<'a> From<&'a $type> for BorrowedFd<'a> {
            fn from(owner: &'a $type) -> Self {
                Self::of(owner)
            }
        }
    )*};
}

owners!(File, io::PipeReader, io::PipeWriter, io::Stdin, io::Stdout, io::Stderr);
owners!(process::ChildStdin, process::ChildStdout, process::ChildStderr);
owners!(TcpListener, TcpStream, UdpSocket, UnixDatagram, UnixListener, UnixStream);

macro_rules! streams {
    ($($type:ty),*) => {$(
        impl From<$type> for Stdio {
            fn from(owner: $type) -> Self {
                fd::OwnedFd::from(owner).into()
            }
        }
    )*};
}

streams!(
    File,
    io::PipeReader,
    io::PipeWriter,
    process::ChildStdin,
    process::ChildStdout,
    process::ChildStderr
);

impl From<OwnedFd> for File {
    fn from(fd: OwnedFd) -> Self {
        fd::OwnedFd::from(fd).into()
    }
}

impl Bytes for OsStr {
    fn arg_bytes(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl Bytes for OsString {
    fn arg_bytes(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl Bytes for Path {
    fn arg_bytes(&self) -> &[u8] {
        self.as_os_str().as_bytes()
    }
}

impl Bytes for PathBuf {
    fn arg_bytes(&self) -> &[u8] {
        self.as_os_str().as_bytes()
    }
}

impl Command<'_> {
    /// Passes on the caller's environment, as [`std::env::vars_os`] gives it at each spawn.
    pub fn inherit_environ(&mut self) -> &mut Self {
        self.environ_from(environment)
    }
}

/// The caller's environment as `NAME=value` strings, read under std's lock.
fn environment() -> Vec<Vec<u8>> {
    let variables = std::env::vars_os();
    variables.map(|(name, value)| [name.as_bytes(), b"=", value.as_bytes()].concat()).collect()
}

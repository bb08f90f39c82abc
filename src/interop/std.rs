//! Conversions to and from the standard library's types.

use std::ffi::{CString, OsStr, OsString};
use std::fs::File;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{self, AsFd, AsRawFd, FromRawFd, IntoRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::string::String;
use std::vec::Vec;
use std::{io, process};

use crate::command::Command;
use crate::error::Error;
use crate::sys::Errno;
use crate::types::{BorrowedFd, Bytes, ExitStatus, Outcome, OwnedFd};

impl From<Errno> for io::Error {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.as_raw())
    }
}

/// The kind is the errno's, and the text keeps the step and the cause. An `io::Error` cannot hold
/// both those and a `raw_os_error`: `downcast` gives the `Error` back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from(error.errno()).kind(), error)
    }
}

impl From<ExitStatus> for process::ExitStatus {
    fn from(status: ExitStatus) -> Self {
        Self::from_raw(match status.0 {
            Outcome::Exited(code) => i32::from(code) << 8,
            Outcome::Killed(signal) => signal.as_raw(),
            Outcome::Dumped(signal) => signal.as_raw() | 0x80,
            Outcome::Stopped(signal) => signal.as_raw() << 8 | 0x7f,
        })
    }
}

impl<'a> From<fd::BorrowedFd<'a>> for BorrowedFd<'a> {
    fn from(fd: fd::BorrowedFd<'a>) -> Self {
        // SAFETY: the same borrow.
        unsafe { Self::borrow_raw(fd.as_raw_fd()) }
    }
}

impl<'a> From<BorrowedFd<'a>> for fd::BorrowedFd<'a> {
    fn from(fd: BorrowedFd<'a>) -> Self {
        // SAFETY: the same borrow.
        unsafe { Self::borrow_raw(fd.as_raw_fd()) }
    }
}

// A list, because an implementation for every `AsFd` could collide with a user's own.
macro_rules! owners {
    ($($type:ty),*) => {$(
        impl<'a> From<&'a $type> for BorrowedFd<'a> {
            fn from(owner: &'a $type) -> Self {
                owner.as_fd().into()
            }
        }
    )*};
}

owners!(fd::OwnedFd, File, io::PipeReader, io::PipeWriter);
owners!(TcpListener, TcpStream, UdpSocket, UnixDatagram, UnixListener, UnixStream);

impl From<fd::OwnedFd> for OwnedFd {
    fn from(fd: fd::OwnedFd) -> Self {
        Self(fd.into_raw_fd())
    }
}

impl From<OwnedFd> for fd::OwnedFd {
    fn from(fd: OwnedFd) -> Self {
        // SAFETY: ownership moves.
        unsafe { Self::from_raw_fd(fd.into_raw_fd()) }
    }
}

impl From<OwnedFd> for File {
    fn from(fd: OwnedFd) -> Self {
        fd::OwnedFd::from(fd).into()
    }
}

impl AsFd for BorrowedFd<'_> {
    fn as_fd(&self) -> fd::BorrowedFd<'_> {
        (*self).into()
    }
}

impl AsFd for OwnedFd {
    fn as_fd(&self) -> fd::BorrowedFd<'_> {
        Self::as_fd(self).into()
    }
}

impl AsRawFd for BorrowedFd<'_> {
    fn as_raw_fd(&self) -> i32 {
        Self::as_raw_fd(self)
    }
}

impl AsRawFd for OwnedFd {
    fn as_raw_fd(&self) -> i32 {
        self.0
    }
}

macro_rules! strings {
    ($($type:ty: $terminated:literal, |$string:ident| $bytes:expr;)*) => {$(
        impl Bytes for $type {
            const TERMINATED: bool = $terminated;

            fn arg_bytes(&self) -> &[u8] {
                let $string = self;
                $bytes
            }
        }
    )*};
}

strings! {
    CString: true, |string| string.as_bytes();
    String: false, |string| string.as_bytes();
    Vec<u8>: false, |bytes| bytes;
    OsStr: false, |string| string.as_bytes();
    OsString: false, |string| string.as_bytes();
    Path: false, |path| path.as_os_str().as_bytes();
    PathBuf: false, |path| path.as_os_str().as_bytes();
}

impl Command<'_> {
    /// Passes on the caller's environment, as [`std::env::vars_os`] gives it at each spawn.
    pub fn inherit_environ(&mut self) -> &mut Self {
        self.complete_and_spawn = Some(|command| command.clone().environ(&environment()).spawn());
        self
    }
}

/// The caller's environment as `NAME=value` strings, read under std's lock.
fn environment() -> Vec<Vec<u8>> {
    let variables = std::env::vars_os();
    variables.map(|(name, value)| [name.as_bytes(), b"=", value.as_bytes()].concat()).collect()
}

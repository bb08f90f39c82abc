//! Conversions to and from the descriptors of std or rustix.
//!
//! rustix's descriptors are std's when its own feature `std` is on, and any crate can turn that on.
//! A set of conversions for each library would then collide, so there is one set. With both of our
//! features it serves both libraries, because our `std` turns rustix's on.

#[cfg(feature = "std")]
use std::os::fd;

use fd::{AsFd, AsRawFd, FromRawFd, IntoRawFd};
#[cfg(not(feature = "std"))]
use rustix::fd;

use crate::command::Starting;
use crate::types::{BorrowedFd, OwnedFd, SignalFd};

impl<'a> BorrowedFd<'a> {
    /// Borrows the descriptor of any `AsFd`, such as one of tokio's sockets. It needs the feature
    /// `std` or `rustix`.
    ///
    /// ```
    /// use bareclone::{BorrowedFd, Command, FdMap};
    /// use std::sync::Arc;
    ///
    /// # #[cfg(feature = "std")] {
    /// let input = Arc::new(std::fs::File::open("/dev/null")?);
    /// let fds = [FdMap::new(BorrowedFd::of(&input), 0)];
    /// assert!(Command::new("cat").fds(&fds).spawn()?.wait()?.success());
    /// # }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn of(owner: &'a (impl AsFd + ?Sized)) -> Self {
        owner.as_fd().into()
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

impl<'a> From<&'a fd::OwnedFd> for BorrowedFd<'a> {
    fn from(owner: &'a fd::OwnedFd) -> Self {
        Self::of(owner)
    }
}

impl From<fd::OwnedFd> for OwnedFd {
    fn from(fd: fd::OwnedFd) -> Self {
        // SAFETY: ownership moves.
        unsafe { Self::from_raw_fd(fd.into_raw_fd()) }
    }
}

#[cfg(feature = "alloc")]
impl From<fd::OwnedFd> for crate::command::Stdio {
    fn from(fd: fd::OwnedFd) -> Self {
        OwnedFd::from(fd).into()
    }
}

impl From<OwnedFd> for fd::OwnedFd {
    fn from(fd: OwnedFd) -> Self {
        // SAFETY: ownership moves.
        unsafe { Self::from_raw_fd(fd.into_raw_fd()) }
    }
}

impl AsFd for BorrowedFd<'_> {
    fn as_fd(&self) -> fd::BorrowedFd<'_> {
        (*self).into()
    }
}

impl AsRawFd for BorrowedFd<'_> {
    fn as_raw_fd(&self) -> i32 {
        Self::as_raw_fd(self)
    }
}

/// Implements the traits for types that have an `as_fd` of their own.
macro_rules! lenders {
    ($($type:ty),*) => {$(
        impl AsFd for $type {
            fn as_fd(&self) -> fd::BorrowedFd<'_> {
                Self::as_fd(self).into()
            }
        }

        impl AsRawFd for $type {
            fn as_raw_fd(&self) -> i32 {
                Self::as_fd(self).as_raw_fd()
            }
        }
    )*};
}

lenders!(OwnedFd, SignalFd, Starting);

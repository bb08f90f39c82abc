//! What one of the program's descriptors is to be.

use crate::sys::Errno;
use crate::task::low_numbers;
use crate::types::arena::{Arena, Relocate};
use crate::types::{Arg, BorrowedFd, OpenFlags};

/// What one of the program's descriptors is to be. [`Command::fds`](crate::Command::fds) takes a list of them.
///
/// ```
/// use bareclone::{BorrowedFd, Command, FdMap, OpenFlags};
///
/// let fds = [
///     FdMap::null(0),
///     FdMap::new(BorrowedFd::STDERR, 1),
///     FdMap::open(c"/proc/version", OpenFlags::RDONLY, 0, 7),
/// ];
/// let mut child = Command::new(c"sh").args(&[c"-c", c"read line <&7"]).fds(&fds).spawn()?;
/// assert!(child.wait()?.success());
/// # Ok::<(), bareclone::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct FdMap<'a> {
    pub(in crate::command) source: Source<'a>,
    pub(in crate::command) target: i32,
}

#[derive(Clone, Copy, Debug)]
pub(in crate::command) enum Source<'a> {
    Fd(BorrowedFd<'a>),
    Path { path: &'a [u8], flags: OpenFlags, mode: u32 },
    SameAs(i32),
    Null,
    Closed,
}

// SAFETY: a map borrows a path or a descriptor.
unsafe impl Relocate for FdMap<'_> {
    unsafe fn relocate(&mut self, arena: &Arena<'_>) {
        // SAFETY: the caller's contract.
        unsafe {
            match &mut self.source {
                Source::Path { path, .. } => path.relocate(arena),
                Source::Fd(fd) => fd.relocate(arena),
                Source::SameAs(_) | Source::Null | Source::Closed => {}
            }
        }
    }
}

impl<'a> FdMap<'a> {
    /// The caller's `fd` becomes the program's `target`, even if it is close-on-exec.
    pub fn new(fd: impl Into<BorrowedFd<'a>>, target: i32) -> Self {
        Self { source: Source::Fd(fd.into()), target }
    }

    /// The child opens `path` as `target`, in its own root and working directory, with the ids and the
    /// capabilities that the program will have. `mode` counts only when a file is created.
    ///
    /// With mounts, a new root or a joined mount namespace, the path may not pass through a magic link of
    /// /proc, such as /proc/1/root, or the one to which /dev/stdout leads.
    pub fn open(path: &'a (impl Arg + ?Sized), flags: OpenFlags, mode: u32, target: i32) -> Self {
        Self { source: Source::Path { path: path.arg_bytes(), flags, mode }, target }
    }

    /// `target` is a copy of the **program's** descriptor `source`, once all other maps are made. That
    /// is a shell's `2>&1`, where `source` is 1 and `target` is 2.
    pub const fn same_as(source: i32, target: i32) -> Self {
        Self { source: Source::SameAs(source), target }
    }

    /// `target` is the caller's /dev/null, for reading and writing.
    pub const fn null(target: i32) -> Self {
        Self { source: Source::Null, target }
    }

    /// Sets `count` low descriptor numbers aside for good, to keep spawns fast in a process that is going to
    /// have thousands of descriptors open. Call it early, while low numbers are free.
    ///
    /// A spawn copies the caller's table up to its highest source, unless it may use `pidfd_getfd`, which a
    /// seccomp filter rules out in most containers. With these numbers it passes high sources through
    /// them instead. Give as many as there are such sources in all the spawns that can run at once. A
    /// later call can only raise the count, and one more descriptor stays open besides.
    ///
    /// Releasing a number would drop the caller's record locks on the file. So a source that has one is not
    /// passed this way, and in a process with other threads only pipes, sockets and terminals are.
    ///
    /// # Errors
    ///
    /// `EINVAL` for a count above 32, and `EMFILE`.
    pub fn reserve_low_numbers(count: usize) -> Result<(), Errno> {
        low_numbers::reserve(count)
    }

    /// `target` is closed.
    pub const fn close(target: i32) -> Self {
        Self { source: Source::Closed, target }
    }
}

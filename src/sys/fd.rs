//! Owned and borrowed descriptors, which `core` lacks, and the calls on the table that holds them.
//!
//! A call that closes or replaces a descriptor by its number is `unsafe`.

use core::marker::PhantomData;
use core::mem;

use linux_raw_sys::general as k;

use super::{Errno, Result};

/// The first descriptor after standard input, output and error.
pub(crate) const FIRST_EXTRA: u32 = 3;

/// linux-raw-sys lacks `linux/close_range.h`.
pub(crate) const CLOSE_RANGE_UNSHARE: u32 = 1 << 1;

/// An open descriptor that something else owns, like std's type of this name.
///
/// Whatever takes a descriptor takes `impl Into<BorrowedFd>`: one of these or a `&OwnedFd`. The
/// features `std` and `rustix` add those libraries' types of the same names, references to std's
/// files, pipes and sockets, and `BorrowedFd::of` for any other `AsFd`.
#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub struct BorrowedFd<'a> {
    fd: i32,
    owner: PhantomData<&'a OwnedFd>,
}

impl BorrowedFd<'static> {
    /// Standard input. These three constants are simply the numbers 0, 1 and 2. In a program that was
    /// started with those closed, they refer to the first files that it opens.
    pub const STDIN: Self = Self { fd: 0, owner: PhantomData };
    /// Standard output.
    pub const STDOUT: Self = Self { fd: 1, owner: PhantomData };
    /// Standard error.
    pub const STDERR: Self = Self { fd: 2, owner: PhantomData };
    /// The working directory, for the calls that take a directory and a path.
    pub(crate) const CWD: Self = Self { fd: k::AT_FDCWD, owner: PhantomData };
}

impl BorrowedFd<'_> {
    /// Borrows the descriptor with this number.
    ///
    /// # Safety
    ///
    /// It stays open for the lifetime that the result is given.
    #[inline]
    pub const unsafe fn borrow_raw(fd: i32) -> Self {
        Self { fd, owner: PhantomData }
    }

    /// The descriptor's number.
    #[inline]
    pub const fn as_raw_fd(&self) -> i32 {
        self.fd
    }
}

/// An open descriptor that is closed on drop, like std's type of this name.
#[derive(Debug)]
#[repr(transparent)]
pub struct OwnedFd(i32);

impl OwnedFd {
    /// Takes over the descriptor with this number.
    ///
    /// # Safety
    ///
    /// It is open, and nothing else will close it.
    #[inline]
    pub const unsafe fn from_raw_fd(fd: i32) -> Self {
        Self(fd)
    }

    /// Gives the descriptor up without closing it.
    #[inline]
    #[must_use = "the descriptor stays open"]
    pub const fn into_raw_fd(self) -> i32 {
        let fd = self.0;
        mem::forget(self);
        fd
    }

    /// The descriptor's number.
    #[inline]
    pub const fn as_raw_fd(&self) -> i32 {
        self.0
    }

    /// Borrows the descriptor.
    #[inline]
    pub const fn as_fd(&self) -> BorrowedFd<'_> {
        BorrowedFd { fd: self.0, owner: PhantomData }
    }

    /// Moves the descriptor off 0, 1 and 2. In a program that has closed those, its own reads and log
    /// lines would otherwise reach a descriptor that the crate keeps for itself.
    #[inline(never)]
    pub(crate) fn lift(self) -> Result<Self> {
        if self.0 as u32 >= FIRST_EXTRA { Ok(self) } else { duplicate(self.as_fd(), FIRST_EXTRA) }
    }
}

impl Drop for OwnedFd {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the descriptor is this value's.
        let _ = unsafe { close(self.0 as u32) };
    }
}

impl<'a> From<&'a OwnedFd> for BorrowedFd<'a> {
    fn from(fd: &'a OwnedFd) -> Self {
        fd.as_fd()
    }
}

/// # Safety
/// `result` is that of a call which returns a new descriptor.
#[inline]
pub(super) unsafe fn opened(result: Result<usize>) -> Result<OwnedFd> {
    result.map(|fd| OwnedFd(fd as i32))
}

/// # Safety
/// Nothing uses or closes the descriptor with this number again.
#[inline(never)]
pub(crate) unsafe fn close(number: u32) -> Result {
    // SAFETY: the caller's contract.
    unsafe { call!(CLOSE, number) }.map(drop)
}

/// # Safety
/// As for [`close`], for each number in the table that the calling thread has afterwards.
#[inline]
pub(crate) unsafe fn close_range(first: u32, last: u32, flags: u32) -> Result {
    // SAFETY: the caller's contract.
    unsafe { call!(CLOSE_RANGE, first, last, flags) }.map(drop)
}

pub(crate) fn has_close_range() -> bool {
    // SAFETY: no descriptor can have this number.
    unsafe { close_range(u32::MAX, u32::MAX, 0) }.is_ok()
}

/// # Safety
/// Whatever owns the number `target`, if anything does, allows it to become another file.
#[inline]
pub(crate) unsafe fn duplicate_onto(fd: BorrowedFd<'_>, target: u32, flags: u32) -> Result {
    // SAFETY: the caller's contract.
    unsafe { call!(DUP3, fd.fd, target, flags) }.map(drop)
}

/// A close-on-exec copy, at the first free number from `lowest` on.
pub(crate) fn duplicate(fd: BorrowedFd<'_>, lowest: u32) -> Result<OwnedFd> {
    // SAFETY: no argument is a pointer.
    match unsafe { opened(call!(FCNTL, fd.fd, k::F_DUPFD_CLOEXEC, lowest)) } {
        // The kernel says this when `lowest` is past the limit.
        Err(Errno::INVAL) => Err(Errno::MFILE),
        result => result,
    }
}

/// `EBADF` if no descriptor has this number.
pub(crate) fn is_close_on_exec(number: u32) -> Result<bool> {
    // SAFETY: the call changes nothing.
    unsafe { call!(FCNTL, number, k::F_GETFD) }.map(|flags| flags != 0)
}

/// A number for which the descriptor table has no place. `select` refuses a closed descriptor that has one, and
/// passes over any that is beyond the table.
pub(crate) fn table_size() -> Result<u32> {
    let select = |count: usize, set: *mut usize| {
        let mut no_time = [0i64; 2];
        let args = [count, set as usize, 0, 0, no_time.as_mut_ptr() as usize];
        // SAFETY: a set below has as many bits as it says. The kernel updates no more of it, and the timeout.
        super::retry(|| unsafe { super::shared_call(k::__NR_pselect6, args) })
    };
    super::expect_refusal(select(usize::MAX, core::ptr::null_mut()), Errno::INVAL)?;
    let mut number = usize::BITS;
    while number < 1 << 31 {
        let (index, mut small) = ((number / usize::BITS) as usize, [0usize; 384]);
        let len = (index + 1) * size_of::<usize>();
        let large =
            if index < small.len() { None } else { Some(super::mmap(len, k::MAP_PRIVATE)?) };
        let set = large.map_or(small.as_mut_ptr(), <*mut u8>::cast);
        // SAFETY: the set has a word with this index.
        unsafe { set.add(index).write(1) };
        let result = select(number as usize + 1, set);
        // SAFETY: nothing uses the set again.
        large.inspect(|&large| unsafe { super::munmap(large, len) });
        if result != Err(Errno::BADF)
            && let Err(errno) = result.and_then(|_| is_close_on_exec(number))
        {
            return if errno == Errno::BADF { Ok(number) } else { Err(errno) };
        }
        number *= 2;
    }
    Ok(number)
}

pub(crate) fn keep_across_exec(fd: BorrowedFd<'_>) -> Result {
    // SAFETY: no argument is a pointer.
    unsafe { call!(FCNTL, fd.fd, k::F_SETFD, 0) }.map(drop)
}

pub(crate) fn close_at_exec(number: u32) -> Result {
    // SAFETY: the descriptor stays open for as long as this program runs.
    unsafe { call!(FCNTL, number, k::F_SETFD, k::FD_CLOEXEC) }.map(drop)
}

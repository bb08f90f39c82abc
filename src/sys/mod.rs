//! The port, call numbers, `Errno`, and one thin function for each system call that the crate makes.

// First, for the macros that a port defines.
#[macro_use]
pub(crate) mod arch;
mod errno;
pub mod nr;

pub use self::errno::Errno;
pub use self::fd::{BorrowedFd, OwnedFd};

pub(crate) type Result<T = ()> = core::result::Result<T, Errno>;

/// [syscall(2)]: makes any system call, in the same way on every port.
///
/// [`nr`](crate::nr) has the usual numbers. It takes up to six arguments, or seven on mips, and
/// passes zero for the rest. It touches no `errno`, so any child may use it.
///
/// # Errors
///
/// The kernel's. `EINTR` is returned like any other.
///
/// A result from -4095 to -1 is always taken for an error. On a 32-bit port, so is a user or group id
/// above 4294963200 from `getuid` and its kin. Use `GETRESUID` and `GETRESGID`, which write the ids
/// to memory.
///
/// # Safety
///
/// The arguments are valid for the call, and its effect breaks nothing that other code relies on,
/// such as a mapping or an owned descriptor. It must not return on another stack or in a child that
/// shares this one: use [`clone_raw`](crate::clone_raw) for that.
///
/// # Examples
///
/// ```
/// use bareclone::{nr, syscall};
///
/// // SAFETY: getpid takes nothing and changes nothing.
/// let pid = unsafe { syscall(nr::GETPID, []) }?;
/// assert_eq!(pid as u32, std::process::id());
/// # Ok::<(), bareclone::Errno>(())
/// ```
///
/// [syscall(2)]: https://man7.org/linux/man-pages/man2/syscall.2.html
// Out of line, the arguments and the result go through memory, which takes more code than the call itself.
#[cfg_attr(not(debug_assertions), inline(always))]
pub unsafe fn syscall<const N: usize>(
    number: u32,
    args: [usize; N],
) -> core::result::Result<usize, Errno> {
    const { assert!(N <= arch::SYSCALL_ARGS, "too many arguments for a system call") };
    let mut all = [0; arch::SYSCALL_ARGS];
    all[..N].copy_from_slice(&args);
    // SAFETY: the caller's contract.
    Errno::check(unsafe { arch::syscall(number, all) })
}

/// As [`syscall`], for a call with up to five arguments whose result fits 31 bits. All such calls share their code.
///
/// # Safety
/// As for `syscall`.
#[cfg_attr(not(debug_assertions), inline(always))]
unsafe fn shared_call<const N: usize>(number: u32, args: [usize; N]) -> Result<usize> {
    // An array would go through memory, and so would a `Result`.
    #[inline(never)]
    unsafe fn make(a: usize, b: usize, c: usize, d: usize, e: usize, number: u32) -> i32 {
        // SAFETY: the caller's contract.
        unsafe { syscall(number, [a, b, c, d, e]) }
            .map_or_else(|errno| -errno.as_raw(), |value| value as i32 & i32::MAX)
    }
    // This spares each caller the zeros.
    #[inline(never)]
    unsafe fn pad<const N: usize>(
        a: usize,
        b: usize,
        c: usize,
        d: usize,
        e: usize,
        number: u32,
    ) -> i32 {
        let used = |index, arg| if index < N { arg } else { 0 };
        // SAFETY: the caller's contract.
        unsafe { make(used(0, a), used(1, b), used(2, c), used(3, d), used(4, e), number) }
    }
    const { assert!(N <= 5) };
    let at = |index| if index < N { args[index] } else { 0 };
    // SAFETY: the caller's contract, and only an errno is negative.
    unsafe {
        match pad::<N>(at(0), at(1), at(2), at(3), at(4), number) {
            negated @ ..0 => Err(Errno::from_raw_unchecked(-negated)),
            value => Ok(value as u32 as usize),
        }
    }
}

macro_rules! call {
    ($name:ident $(, $arg:expr)*) => {
        $crate::sys::shared_call($crate::sys::nr::$name, [$($arg as usize),*])
    };
}

/// An argument that is no pointer.
trait Plain {
    fn word(self) -> usize;
}

impl Plain for i32 {
    #[inline]
    fn word(self) -> usize {
        self as usize
    }
}

impl Plain for u32 {
    #[inline]
    fn word(self) -> usize {
        self as usize
    }
}

impl Plain for BorrowedFd<'_> {
    #[inline]
    fn word(self) -> usize {
        self.as_raw_fd() as usize
    }
}

/// Declares calls that take only integers and descriptors, and so cannot reach memory.
macro_rules! plain_calls {
    ($(fn $name:ident($($arg:ident: $type:ty),*) $(-> $out:ident)? = $number:ident;)*) => {$(
        #[inline]
        pub(crate) fn $name($($arg: $type),*) -> Result<plain_calls!(@type $($out)?)> {
            // SAFETY: no argument is a pointer, and a call that is declared to return a descriptor makes one.
            unsafe {
                let result = $crate::sys::shared_call($crate::sys::nr::$number, [$($crate::sys::Plain::word($arg)),*]);
                plain_calls!(@value result $($out)?)
            }
        }
    )*};
    (@type) => { () };
    (@type $out:ty) => { $out };
    (@value $result:ident) => { $result.map(drop) };
    (@value $result:ident OwnedFd) => { $crate::sys::fd::opened($result) };
    (@value $result:ident $out:ident) => { $result.map(|value| value as $out) };
}

mod capabilities;
mod channels;
mod confinement;
mod fd;
mod files;
mod memory;
mod mounts;
mod runtime;
mod signals;
mod tasks;
mod terminals;
#[cfg(thread_sanitizer)]
pub(crate) mod thread_sanitizer;
mod wait;

pub(crate) use {
    capabilities::*, channels::*, confinement::*, fd::*, files::*, memory::*, mounts::*,
    runtime::*, signals::*, tasks::*, terminals::*, wait::*,
};

/// Makes a call that has a twin with 64-bit time, without a timeout. Then the older one does as well,
/// and old sandboxes know it; but a 32-bit kernel can be built without it.
///
/// # Safety
/// As for [`syscall`].
#[inline]
unsafe fn untimed(older: u32, newer: u32, args: [usize; 4]) -> Result<usize> {
    // SAFETY: the caller's contract.
    unsafe {
        match shared_call(older, args) {
            Err(Errno::NOSYS) if newer != older => shared_call(newer, args),
            result => result,
        }
    }
}

/// Repeats `call` for as long as a signal handler interrupts it.
#[inline]
pub(crate) fn retry<T>(mut call: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match call() {
            Err(Errno::INTR) => {}
            result => return result,
        }
    }
}

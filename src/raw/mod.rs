//! clone and clone3 as the kernel has them, behind one argument block.

// First, for its macro.
#[macro_use]
mod flags;
mod args;

use core::ffi::{c_int, c_void};

use linux_raw_sys::general::{__NR_clone, __NR_clone3};

pub use self::args::CloneArgs;
use self::args::require;
pub use self::flags::CloneFlags;
use crate::sys::{Errno, arch, syscall};
use crate::types::Pid;

/// [clone(2)]: makes a child that runs `entry(arg)` and exits with its result.
///
/// The child ends through `exit`, not `exit_group`, so a thread ends alone. This one function also
/// stands for ia64's `__clone2`, which differed in taking the stack's base and size; Linux dropped
/// ia64 in 6.7.
///
/// # Errors
///
/// The kernel's, which [`Error::from_clone`](crate::Error::from_clone) explains. These requests get
/// `EINVAL` without reaching it:
/// - `VM` with no stack;
/// - a stack that is null, is under 256 bytes, or wraps around the address space;
/// - what the legacy call cannot carry: a flag in the low byte (`NEWTIME`) or above bit 31,
///   `set_tid`, and `PIDFD` with `PARENT_SETTID`.
///
/// # Safety
///
/// - The stack is writable and large enough for `entry` and any signal handler. With `VM`, nothing
///   else uses or frees it until the child has exited or called exec.
/// - Each pointer that a flag makes the kernel use is valid: `child_tid` for as long as the stack,
///   the others during the call.
/// - `entry(arg)` is sound to call, and keeps the [rules for a raw child](crate#a-raw-child).
///
/// # Examples
///
/// ```
/// use bareclone::{CloneArgs, CloneFlags, Signal, clone_raw, process};
/// use core::ffi::{c_int, c_void};
///
/// extern "C" fn entry(arg: *mut c_void) -> c_int {
///     arg as c_int
/// }
///
/// let args = CloneArgs::new(CloneFlags::empty()).exit_signal(Signal::CHLD);
/// // SAFETY: the child shares nothing and only returns.
/// let pid = unsafe { clone_raw(&args, entry, 7 as *mut c_void) }?;
/// let (ended, status) = process::reap()?.expect("there is a child");
/// assert_eq!((ended, status.code()), (pid, Some(7)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// [clone(2)]: https://man7.org/linux/man-pages/man2/clone.2.html
#[inline]
pub unsafe fn clone_raw(
    args: &CloneArgs,
    entry: unsafe extern "C" fn(*mut c_void) -> c_int,
    arg: *mut c_void,
) -> Result<Pid, Errno> {
    require(args.can_enter())?;
    #[cfg(thread_sanitizer)]
    if args.has_stack() && !args.flags().contains(CloneFlags::VM) {
        // SAFETY: the caller's contract, and the stack was checked.
        let result = unsafe { crate::sys::thread_sanitizer::clone(args.legacy()?, entry, arg) };
        return result.map(|pid| Pid(pid as i32));
    }
    let args = arch::clone_order(args.legacy()?);
    arch::before_clone();
    // SAFETY: the caller's contract, and the stack was checked.
    let result = unsafe { arch::clone(&args, __NR_clone as usize, entry, arg) };
    Errno::check(result).map(|pid| Pid(pid as i32))
}

/// [clone3(2)]: as [`clone_raw`], with every flag and field. Linux 5.3.
///
/// # Errors
///
/// The kernel's, which [`Error::from_clone3`](crate::Error::from_clone3) explains, and `EINVAL` for
/// the stacks that `clone_raw` refuses. It never falls back to the legacy call.
///
/// # Safety
///
/// As for [`clone_raw`].
///
/// [clone3(2)]: https://man7.org/linux/man-pages/man2/clone3.2.html
#[inline]
pub unsafe fn clone3_raw(
    args: &CloneArgs,
    entry: unsafe extern "C" fn(*mut c_void) -> c_int,
    arg: *mut c_void,
) -> Result<Pid, Errno> {
    require(args.can_enter())?;
    arch::before_clone();
    // SAFETY: the caller's contract, and the stack was checked.
    let result = unsafe { arch::clone(&args.modern(), __NR_clone3 as usize, entry, arg) };
    Errno::check(result).map(|pid| Pid(pid as i32))
}

/// Which side of [`clone_fork`] or [`clone3_fork`] this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub enum Fork {
    /// The caller, with the id of its new child.
    Parent(Pid),
    /// The new child.
    Child,
}

/// This is out of line so that no value is in a vector register meanwhile. A child does not get those whole:
/// on loongarch64 it loses their upper halves.
///
/// # Safety
/// As for [`clone_fork`].
#[inline(never)]
unsafe fn return_twice(number: u32, args: [usize; 5]) -> Result<Fork, Errno> {
    // SAFETY: the caller's contract.
    let result = unsafe { syscall(number, args) }?;
    Ok(Pid::from_raw(result as i32).map_or(Fork::Child, Fork::Parent))
}

/// clone(2), returning twice like `fork`.
///
/// # Errors
///
/// As for [`clone_raw`], and `EINVAL` for `VM` or a stack: the child could not return.
///
/// # Safety
///
/// Each pointer that a flag makes the kernel use is valid, and from here on the child keeps the
/// [rules for a raw child](crate#a-raw-child).
///
/// # Examples
///
/// ```
/// use bareclone::{CloneArgs, CloneFlags, Fork, Signal, clone_fork, process};
///
/// let args = CloneArgs::new(CloneFlags::empty()).exit_signal(Signal::CHLD);
/// // SAFETY: the child only exits.
/// match unsafe { clone_fork(&args) }? {
///     Fork::Child => process::exit(0),
///     Fork::Parent(pid) => assert_eq!(process::reap()?.map(|(ended, _)| ended), Some(pid)),
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[inline]
pub unsafe fn clone_fork(args: &CloneArgs) -> Result<Fork, Errno> {
    require(args.can_return())?;
    // SAFETY: the caller's contract; the child returns on its own copy of this stack.
    unsafe { return_twice(__NR_clone, arch::clone_order(args.legacy()?)) }
}

/// clone3(2), returning twice like `fork`.
///
/// # Errors
///
/// As for [`clone3_raw`], and `EINVAL` for `VM` or a stack: the child could not return.
///
/// # Safety
///
/// As for [`clone_fork`].
#[inline]
pub unsafe fn clone3_fork(args: &CloneArgs) -> Result<Fork, Errno> {
    require(args.can_return())?;
    // SAFETY: the caller's contract; the child returns on its own copy of this stack.
    unsafe { return_twice(__NR_clone3, args.modern()) }
}

//! clone and clone3 as the kernel has them, behind one argument block.

use core::ffi::{c_int, c_void};
use core::mem::offset_of;

use linux_raw_sys::general::{__NR_clone, __NR_clone3, clone_args};
use static_assertions::{assert_eq_align, assert_eq_size, const_assert_eq};

use crate::{CloneFlags, Errno, Pid, Signal, arch, syscall};

/// The most that a trampoline takes from a stack, with a red zone for the entry function.
const MIN_STACK: usize = 256;

/// The arguments of a clone, for either system call: the kernel's `struct clone_args`.
///
/// Nothing is implied. A setter fills its field and sets no flag, and there is no exit signal until
/// one is given. See [`clone_raw`] for an example.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
#[must_use]
pub struct CloneArgs {
    pub(crate) flags: u64,
    pub(crate) pidfd: u64,
    pub(crate) child_tid: u64,
    pub(crate) parent_tid: u64,
    pub(crate) exit_signal: u64,
    pub(crate) stack: u64,
    pub(crate) stack_size: u64,
    pub(crate) tls: u64,
    pub(crate) set_tid: u64,
    pub(crate) set_tid_size: u64,
    pub(crate) cgroup: u64,
}

assert_eq_size!(CloneArgs, clone_args, [u64; 11]);
assert_eq_align!(CloneArgs, clone_args);
macro_rules! assert_offsets {
    ($($field:ident)*) => {$(
        const_assert_eq!(offset_of!(CloneArgs, $field), offset_of!(clone_args, $field));
    )*};
}
assert_offsets!(flags pidfd child_tid parent_tid exit_signal stack stack_size tls);
assert_offsets!(set_tid set_tid_size cgroup);

impl CloneArgs {
    /// These flags, with every other field zero.
    #[inline]
    pub fn new(flags: CloneFlags) -> Self {
        Self { flags: flags.bits(), ..Self::default() }
    }

    /// The signal that the parent gets when the child ends; exec resets it to `SIGCHLD`.
    ///
    /// With any other, or none, a wait finds the child only with `__WALL` or `__WCLONE`.
    #[inline]
    pub fn exit_signal(mut self, signal: impl Into<Option<Signal>>) -> Self {
        self.exit_signal = signal.into().map_or(0, |signal| signal.0.into());
        self
    }

    /// The child's stack, by its lowest byte and its size, on every port and for both calls.
    ///
    /// It needs no alignment. With no stack the child runs on its copy of the parent's.
    #[inline]
    pub fn stack(mut self, lowest_byte: *mut u8, size: usize) -> Self {
        self.stack = lowest_byte as usize as u64;
        self.stack_size = size as u64;
        self
    }

    /// Where [`PIDFD`](CloneFlags::PIDFD) stores the descriptor.
    ///
    /// After a failed call it can hold a number that is not open. Do not close that.
    #[inline]
    pub fn pidfd(mut self, slot: *mut i32) -> Self {
        self.pidfd = slot as usize as u64;
        self
    }

    /// Where [`PARENT_SETTID`](CloneFlags::PARENT_SETTID) stores the child's id.
    #[inline]
    pub fn parent_tid(mut self, slot: *mut i32) -> Self {
        self.parent_tid = slot as usize as u64;
        self
    }

    /// The word of [`CHILD_SETTID`](CloneFlags::CHILD_SETTID) and
    /// [`CHILD_CLEARTID`](CloneFlags::CHILD_CLEARTID).
    #[inline]
    pub fn child_tid(mut self, slot: *mut i32) -> Self {
        self.child_tid = slot as usize as u64;
        self
    }

    /// The thread pointer for [`SETTLS`](CloneFlags::SETTLS); on x86, a `user_desc` instead.
    #[inline]
    pub fn tls(mut self, tls: *mut c_void) -> Self {
        self.tls = tls as usize as u64;
        self
    }

    /// The child's PID in each of its `len` innermost PID namespaces, from the inside out.
    /// Linux 5.5, clone3 only.
    #[inline]
    pub fn set_tid(mut self, pids: *const i32, len: usize) -> Self {
        self.set_tid = pids as usize as u64;
        self.set_tid_size = len as u64;
        self
    }

    /// The descriptor of the cgroup's directory, for [`INTO_CGROUP`](CloneFlags::INTO_CGROUP).
    #[inline]
    pub fn cgroup(mut self, fd: i32) -> Self {
        self.cgroup = fd as u64;
        self
    }

    #[inline]
    pub(crate) fn flags(&self) -> CloneFlags {
        CloneFlags::from_bits_retain(self.flags)
    }

    #[inline]
    pub(crate) fn with(mut self, flags: CloneFlags) -> Self {
        self.flags |= flags.bits();
        self
    }

    #[inline]
    pub(crate) fn without(mut self, flags: CloneFlags) -> Self {
        self.flags &= !flags.bits();
        self
    }

    #[inline]
    pub(crate) fn has_stack(&self) -> bool {
        self.stack | self.stack_size != 0
    }

    #[inline]
    pub(crate) fn has_set_tid(&self) -> bool {
        self.set_tid | self.set_tid_size != 0
    }

    /// Whether a child could enter a function with this stack, or with none.
    #[inline]
    pub(crate) fn can_enter(&self) -> bool {
        let (base, size) = (self.stack as usize, self.stack_size as usize);
        if self.has_stack() {
            base != 0 && size >= MIN_STACK && base.checked_add(size).is_some()
        } else {
            !self.flags().contains(CloneFlags::VM)
        }
    }

    /// Whether a child could return from the call: only on its own copy of the caller's frames.
    #[inline]
    fn can_return(&self) -> bool {
        !self.has_stack() && !self.flags().contains(CloneFlags::VM)
    }

    /// Whether the legacy call has a place for everything here.
    #[inline]
    pub(crate) fn fits_legacy(&self) -> bool {
        !self.flags().intersects(CloneFlags::CLONE3_ONLY)
            && !self.flags().contains(flags!(PIDFD | PARENT_SETTID))
            && !self.has_set_tid()
    }

    #[inline]
    fn legacy(&self) -> Result<[usize; 5], Errno> {
        require(self.fits_legacy())?;
        let has_pidfd = self.flags().contains(CloneFlags::PIDFD);
        Ok(arch::clone_order(arch::LegacyArgs {
            flags: (self.flags | self.exit_signal) as usize,
            stack: (self.stack + self.stack_size) as usize,
            parent_tid: if has_pidfd { self.pidfd } else { self.parent_tid } as usize,
            child_tid: self.child_tid as usize,
            tls: self.tls as usize,
        }))
    }

    #[inline]
    fn modern(&self) -> [usize; 5] {
        [&raw const *self as usize, size_of::<Self>(), 0, 0, 0]
    }
}

#[inline]
fn require(condition: bool) -> Result<(), Errno> {
    if condition { Ok(()) } else { Err(Errno::INVAL) }
}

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
    // SAFETY: the caller's contract, and the stack was checked.
    let result = unsafe { arch::clone(&args.legacy()?, __NR_clone as usize, entry, arg) };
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

impl Fork {
    #[inline]
    fn of(result: usize) -> Self {
        Pid::from_raw(result as i32).map_or(Self::Child, Self::Parent)
    }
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
    unsafe { syscall(__NR_clone, args.legacy()?) }.map(Fork::of)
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
    unsafe { syscall(__NR_clone3, args.modern()) }.map(Fork::of)
}

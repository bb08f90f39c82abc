//! The argument block that both calls take.

use core::ffi::c_void;
use core::mem::offset_of;

use linux_raw_sys::general::clone_args;
use static_assertions::{assert_eq_align, assert_eq_size, const_assert_eq};

use super::flags::CloneFlags;
use crate::sys::{Errno, arch};
use crate::types::Signal;

/// The most that a trampoline takes from a stack, with a red zone for the entry function.
const MIN_STACK: usize = 256;

/// The arguments of a clone, for either system call: the kernel's `struct clone_args`.
///
/// Nothing is implied. A setter fills its field and sets no flag, and there is no exit signal until
/// one is given. See [`clone_raw`](crate::clone_raw) for an example.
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
    pub(super) fn can_return(&self) -> bool {
        !self.has_stack() && !self.flags().contains(CloneFlags::VM)
    }

    /// Whether the legacy call has a place for everything here.
    #[inline]
    pub(crate) fn fits_legacy(&self) -> bool {
        self.fits_legacy_but_for(CloneFlags::empty())
    }

    #[inline]
    pub(crate) fn fits_legacy_but_for(&self, flags: CloneFlags) -> bool {
        !self.flags().intersects(CloneFlags::CLONE3_ONLY.difference(flags))
            && !self.flags().contains(flags!(PIDFD | PARENT_SETTID))
            && !self.has_set_tid()
    }

    #[inline]
    pub(super) fn legacy(&self) -> Result<arch::LegacyArgs, Errno> {
        require(self.fits_legacy())?;
        let has_pidfd = self.flags().contains(CloneFlags::PIDFD);
        Ok(arch::LegacyArgs {
            flags: (self.flags | self.exit_signal) as usize,
            stack: (self.stack + self.stack_size) as usize,
            parent_tid: if has_pidfd { self.pidfd } else { self.parent_tid } as usize,
            child_tid: self.child_tid as usize,
            tls: self.tls as usize,
        })
    }

    #[inline]
    pub(super) fn modern(&self) -> [usize; 5] {
        [&raw const *self as usize, size_of::<Self>(), 0, 0, 0]
    }
}

#[inline]
pub(super) fn require(condition: bool) -> Result<(), Errno> {
    if condition { Ok(()) } else { Err(Errno::INVAL) }
}

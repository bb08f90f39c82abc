//! One seccomp filter of a list.

use linux_raw_sys::ptrace as k;

use crate::types::arena::{Arena, Relocate};

/// A seccomp filter with its flags, for [`Command::filters`](crate::Command::filters).
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Filter<'a> {
    pub(in crate::command) program: &'a [u8],
    pub(in crate::command) flags: u32,
}

impl<'a> Filter<'a> {
    /// `program` is compiled BPF, as for [`Command::seccomp`](crate::Command::seccomp).
    pub const fn new(program: &'a [u8]) -> Self {
        Self { program, flags: 0 }
    }

    /// `SECCOMP_FILTER_FLAG_LOG`: the kernel logs each call that the filter does not allow.
    pub const fn log(self) -> Self {
        self.with(k::SECCOMP_FILTER_FLAG_LOG)
    }

    /// `SECCOMP_FILTER_FLAG_SPEC_ALLOW`: the filter does not turn on the mitigation of speculative store bypass.
    pub const fn allow_speculation(self) -> Self {
        self.with(k::SECCOMP_FILTER_FLAG_SPEC_ALLOW)
    }

    /// `SECCOMP_FILTER_FLAG_NEW_LISTENER`: the caller gets the filter's notifications, through
    /// [`Child::take_listener`](crate::Child::take_listener).
    ///
    /// If the exec itself is notified, the spawn returns while the child waits for the answer. An exec that
    /// then fails is the exit code 127. The child always gets a copy of the caller's memory, and has a second
    /// thread until its exec.
    pub const fn listener(self) -> Self {
        self.with(k::SECCOMP_FILTER_FLAG_NEW_LISTENER)
    }

    /// `SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV`, from Linux 5.19: only a fatal signal interrupts a call whose
    /// notification the listener has received.
    pub const fn wait_killable(self) -> Self {
        self.with(k::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV)
    }

    const fn with(self, flag: u32) -> Self {
        Self { flags: self.flags | flag, ..self }
    }

    #[inline]
    pub(in crate::command) fn has_listener(&self) -> bool {
        self.flags & k::SECCOMP_FILTER_FLAG_NEW_LISTENER != 0
    }
}

// SAFETY: the program is all that a filter borrows.
unsafe impl Relocate for Filter<'_> {
    unsafe fn relocate(&mut self, arena: &Arena<'_>) {
        // SAFETY: the caller's contract.
        unsafe { self.program.relocate(arena) };
    }
}

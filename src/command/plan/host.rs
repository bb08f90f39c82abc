//! What a kernel, a filter or an emulator has shown.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::CLONE_THREAD;

use crate::sys::{self, Errno, OnSigchld, Prctl};
use crate::task::launch::{allow_new_calls, expects_clone3};

bitflags::bitflags! {
    /// Each flag but the last two rules out a shortcut. A filter belongs to one thread and can come at any time, so a spawn
    /// starts with what costs little to ask, and learns the rest from its own attempts.
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub(in crate::command) struct Host: u16 {
        const LEGACY_ONLY = 1 << 0;
        const NO_CLONE3 = 1 << 1;
        /// Before Linux 5.5.
        const NO_CLEAR_SIGHAND = 1 << 2;
        const NO_CLONE_PIDFD = 1 << 3;
        /// Emulators, and older kernels once the caller has unshared a time namespace.
        const NO_SHARED_MEMORY = 1 << 4;
        /// QEMU's user mode allows no other exit signal.
        const NEEDS_SIGCHLD = 1 << 5;
        /// A child cannot get a table of its own once it shares the caller's.
        const NO_UNSHARE = 1 << 6;
        const NO_GETFD = 1 << 7;
        /// As when the caller has no descriptor to spare.
        const NO_PIPE = 1 << 8;
        /// The caller ignores `SIGCHLD`.
        const REAPS_AUTOMATICALLY = 1 << 9;
        /// The caller has unshared or joined a PID namespace for its children.
        const PENDING_PID_NAMESPACE = 1 << 10;
        /// A PID of `set_tid` was in use, perhaps by the intermediate process. The next one has another.
        const PID_WAS_TAKEN = 1 << 11;
        /// There is no /proc of the caller's PID namespace.
        const NO_PROC = 1 << 12;
        /// The caller has one thread, no filter and no action for `SIGCHLD`, so nothing else waits for its children.
        const IS_ALONE = 1 << 13;
        /// The caller has so many descriptors that a child had better not copy and close each.
        const IS_CROWDED = 1 << 14;
    }
}

/// Descriptors from this number on may be fetched rather than inherited.
pub(in crate::command) const HIGH: u32 = 256;

/// Finding this out costs a child, so it is remembered.
pub(super) static REFUSES_GETFD: AtomicBool = AtomicBool::new(false);

impl Host {
    #[inline]
    pub fn now() -> Self {
        let host = if expects_clone3() { Self::empty() } else { Self::without_clone3() };
        if REFUSES_GETFD.load(Relaxed) { host | Self::NO_GETFD } else { host }
    }

    /// `REAPS_AUTOMATICALLY`, or `IS_ALONE` if that `matters`, or neither.
    #[inline]
    pub fn reapers(matters: bool) -> Self {
        // That `unshare` changes nothing, and fails if there is another thread. A filter might kill for it.
        let is_alone = || {
            allow_new_calls().is_ok()
                && sys::prctl(Prctl::GetSeccomp, 0, 0) == Ok(0)
                && sys::unshare(CLONE_THREAD).is_ok()
        };
        match sys::sigchld_action() {
            Ok(OnSigchld::Reap) => Self::REAPS_AUTOMATICALLY,
            Ok(OnSigchld::Nothing) if matters && is_alone() => Self::IS_ALONE,
            _ => Self::empty(),
        }
    }

    pub fn is_crowded() -> bool {
        // The kernel gives out the lowest free number.
        sys::is_close_on_exec(HIGH - 1).is_ok()
    }

    #[cold]
    pub(super) fn without_clone3() -> Self {
        let mut host = Self::NO_CLONE3;
        host.set(Self::LEGACY_ONLY, allow_new_calls().is_err());
        // Such a sandbox is likely to refuse `unshare` too, and a child that is wasted on finding that
        // out could be the init of a PID namespace.
        host.set(Self::NO_UNSHARE, host.contains(Self::LEGACY_ONLY) || !sys::has_close_range());
        // Valgrind aborts at a clone that shares memory and is neither a thread nor a vfork. It gives
        // itself away by refusing signal 64, where the kernel says that no process has the PID.
        host.set(Self::NO_SHARED_MEMORY, sys::kill(i32::MAX, 64) == Err(Errno::INVAL));
        host
    }
}

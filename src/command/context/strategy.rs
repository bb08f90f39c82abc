//! Which shortcuts a spawn takes, and what the host has shown of them.

use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use super::request::Request;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::Errno;
use crate::task::launch::{allow_new_calls, expects_clone3};

/// Something that a host has shown. A child notes the first two itself, so the caller learns them
/// only if the two really do share memory.
#[derive(Clone, Copy)]
pub(in crate::command) enum HostFeature {
    /// QEMU's user mode and Valgrind make a plain fork of `VM | VFORK`.
    HasVfork = 1,
    HasCloseRange = 2,
    RefusesGetfd = 4,
}

/// The error of a child that could not take a shortcut. The caller tries again without that.
pub(in crate::command) const SHORTCUT_FAILED: Error =
    Error::new(Step::Descriptors, Errno::NOSYS, Cause::Shortcut);

static SHOWN: AtomicU8 = AtomicU8::new(0);

impl HostFeature {
    #[inline]
    pub fn is_shown(self) -> bool {
        SHOWN.load(Relaxed) & self as u8 != 0
    }

    #[inline]
    pub fn note(self) {
        if !self.is_shown() {
            SHOWN.fetch_or(self as u8, Relaxed);
        }
    }
}

#[derive(Clone, Copy)]
pub(in crate::command) struct SpawnStrategy {
    /// Of `VM`, `FILES` and `CLEAR_SIGHAND`, those to clone with.
    pub flags: CloneFlags,
    /// Wait for the end of a pipe, because `VFORK` may not suspend the caller.
    pub barrier: bool,
    /// Fetch high descriptors from the caller one by one, rather than copy its table up to them.
    pub fetch: bool,
}

impl SpawnStrategy {
    /// The fastest strategy that the options allow and the host may have.
    #[inline]
    pub fn fastest(request: &Request<'_>) -> Self {
        let mut flags = CloneFlags::CLEAR_SIGHAND;
        flags.set(CloneFlags::VM, !request.needs_own_memory());
        flags.set(CloneFlags::FILES, !request.inherit_fds && !request.needs_intermediate());
        let fetch = flags.contains(CloneFlags::FILES) && !HostFeature::RefusesGetfd.is_shown();
        let strategy = Self { flags, barrier: false, fetch };
        if expects_clone3() { strategy } else { strategy.portable() }
    }

    /// With nothing that needs clone3, or that an emulator could fake or choke on. One that has
    /// clone3 but not `VFORK` would refuse `CLEAR_SIGHAND`, and so end up here too.
    fn portable(mut self) -> Self {
        self.flags.remove(CloneFlags::CLEAR_SIGHAND);
        self.barrier = !HostFeature::HasVfork.is_shown();
        if self.barrier || !HostFeature::HasCloseRange.is_shown() || allow_new_calls().is_err() {
            self.flags.remove(CloneFlags::FILES);
            self.fetch = false;
        }
        self
    }

    /// The next strategy to try after `error`, if a shortcut may have been its cause.
    #[cold]
    pub fn slower(mut self, error: &Error) -> Option<Self> {
        let at_clone = matches!(error.step(), Step::Clone | Step::Clone3);
        let refused = error.is(Cause::NoClone3) || at_clone && error.errno() == Errno::INVAL;
        if error.is(Cause::NoFetch) && self.fetch {
            HostFeature::RefusesGetfd.note();
            self.fetch = false;
        } else if error.is(Cause::Shortcut) && self.flags.contains(CloneFlags::FILES) {
            self.flags.remove(CloneFlags::FILES);
            self.fetch = false;
        } else if refused && self.flags.contains(CloneFlags::CLEAR_SIGHAND) {
            self = self.portable();
        } else if refused && error.errno() == Errno::INVAL && self.flags.contains(CloneFlags::VM) {
            // Older kernels refuse VM to a caller that has unshared a time namespace.
            self.flags.remove(CloneFlags::VM);
        } else {
            return None;
        }
        Some(self)
    }
}

//! Which shortcuts a spawn takes, and what the host has shown of them.

use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use super::request::Request;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::task::launch::{allow_new_calls, expects_clone3};

/// The error of a child that could not take a shortcut. The caller tries again without that.
pub(in crate::command) const SHORTCUT_FAILED: Error =
    Error::new(Step::Descriptors, Errno::NOSYS, Cause::NoUnshare);

/// Something that a host has shown.
#[derive(Clone, Copy)]
pub(super) enum HostFeature {
    /// A child notes this, so the caller learns it only where the two really do share memory.
    HasCloseRange = 1,
    RefusesGetfd = 2,
    IsNotValgrind = 4,
}

static SHOWN: AtomicU8 = AtomicU8::new(0);

impl HostFeature {
    #[inline]
    fn is_shown(self) -> bool {
        SHOWN.load(Relaxed) & self as u8 != 0
    }

    #[inline]
    pub(super) fn note(self) {
        if !self.is_shown() {
            SHOWN.fetch_or(self as u8, Relaxed);
        }
    }
}

#[derive(Clone, Copy)]
pub(in crate::command) struct SpawnStrategy {
    /// Of `VM`, `FILES` and `CLEAR_SIGHAND`, those to clone with. `PIDFD` is among them while a child
    /// that waits at the gate is to get a pidfd, though the command can do without one.
    pub flags: CloneFlags,
    /// Fetch high descriptors from the caller one by one, rather than copy its table up to them.
    pub fetch: bool,
}

impl SpawnStrategy {
    /// The fastest strategy that the options allow and the host may have.
    #[inline]
    pub fn fastest(request: &Request<'_>) -> Self {
        let mut flags = CloneFlags::CLEAR_SIGHAND;
        flags.set(CloneFlags::VM, !request.needs_own_memory());
        flags.set(CloneFlags::FILES, !request.inherit_fds && !request.always_has_gate());
        flags.set(CloneFlags::PIDFD, !request.wants_pidfd);
        let strategy = Self { flags, fetch: !HostFeature::RefusesGetfd.is_shown() };
        if expects_clone3() { strategy } else { strategy.portable() }
    }

    #[inline]
    pub fn shares(self, what: CloneFlags) -> bool {
        self.flags.contains(what)
    }

    /// Whether the host may be an emulator, which wakes no futex at an exec. The caller then waits for
    /// the end of a pipe, the barrier.
    #[inline]
    pub fn needs_barrier(self) -> bool {
        !self.flags.intersects(flags!(VM | CLEAR_SIGHAND))
    }

    /// With nothing that needs clone3, or that an emulator could choke on.
    #[cold]
    fn portable(mut self) -> Self {
        self.flags.remove(CloneFlags::CLEAR_SIGHAND);
        if is_valgrind() {
            self.flags.remove(CloneFlags::VM);
        }
        let has_close_range = HostFeature::HasCloseRange.is_shown() && allow_new_calls().is_ok();
        if self.needs_barrier() || !has_close_range {
            self.flags.remove(CloneFlags::FILES);
        }
        self
    }

    /// The next strategy to try after `error`, if a shortcut may have been its cause.
    #[cold]
    pub fn slower(mut self, error: Error) -> Option<Self> {
        let is_invalid =
            matches!(error.step(), Step::Clone | Step::Clone3) && error.errno() == Errno::INVAL;
        if error.is(Cause::NoFetch) && self.fetch {
            HostFeature::RefusesGetfd.note();
            self.fetch = false;
        } else if error.step() == Step::Pidfd && self.flags.contains(CloneFlags::PIDFD) {
            self.flags.remove(CloneFlags::PIDFD);
        } else if error == SHORTCUT_FAILED && self.flags.intersects(flags!(FILES | CLEAR_SIGHAND)) {
            self.flags.remove(flags!(FILES | CLEAR_SIGHAND));
        } else if (is_invalid || error.is(Cause::NoClone3))
            && self.shares(CloneFlags::CLEAR_SIGHAND)
        {
            self = self.portable();
        } else if is_invalid && self.shares(CloneFlags::VM) {
            // QEMU refuses VM, and so do older kernels once the caller has unshared a time namespace.
            self.flags.remove(flags!(VM | FILES));
        } else {
            return None;
        }
        Some(self)
    }
}

/// Valgrind aborts at a clone that shares memory and is neither a thread nor a vfork. It gives itself
/// away by refusing signal 64, where the kernel says that no process has the PID.
fn is_valgrind() -> bool {
    let is_valgrind =
        !HostFeature::IsNotValgrind.is_shown() && sys::kill(i32::MAX, 64) == Err(Errno::INVAL);
    if !is_valgrind {
        HostFeature::IsNotValgrind.note();
    }
    is_valgrind
}

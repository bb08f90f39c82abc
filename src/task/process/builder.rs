//! Running a closure in a new process.

use core::ffi::{c_int, c_void};
use core::mem;

use static_assertions::assert_impl_all;

use crate::error::{Cause, Error};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys;
use crate::task::lent_stack::{self, LentStack};
use crate::task::stack::DEFAULT_SIZE;
use crate::task::{Child, Stack};
use crate::types::{BorrowedFd, Signal};

/// Runs a closure in a new process, whose exit code is the closure's result.
///
/// It uses clone3, or the legacy call where clone3 is missing and the whole request fits.
///
/// ```
/// use bareclone::{CloneFlags, Stack, process};
///
/// let builder = process::Builder::new().flags(CloneFlags::VM).stack(Stack::new(64 << 10)?);
/// // SAFETY: the closure only returns.
/// let mut child = unsafe { builder.spawn(move || 7) }?;
/// assert_eq!(child.wait()?.code(), Some(7));
/// # Ok::<(), bareclone::Error>(())
/// ```
#[derive(Debug, Default)]
#[must_use]
pub struct Builder<'a> {
    flags: CloneFlags,
    exit_signal: Option<Option<Signal>>,
    stack: Option<Stack>,
    set_tid: &'a [i32],
    cgroup: Option<BorrowedFd<'a>>,
}

assert_impl_all!(Builder<'_>: Send, Sync);

impl<'a> Builder<'a> {
    /// A child that shares nothing, like that of `fork`.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the flags. `PIDFD` gives the [`Child`] its pidfd from the start. `PARENT` and `AUTOREAP`
    /// imply it, because the caller does not reap such a child, and so its PID can be reused at any time.
    ///
    /// `spawn` refuses `THREAD`, and the flags that need a pointer: `SETTLS`, `PARENT_SETTID`,
    /// `CHILD_SETTID` and `CHILD_CLEARTID`.
    pub fn flags(mut self, flags: CloneFlags) -> Self {
        self.flags = flags;
        self
    }

    /// Sets the signal that the parent gets when the child ends, or none.
    ///
    /// The default is `SIGCHLD`. With `PARENT` or `AUTOREAP` it is none, because they allow no signal.
    pub fn exit_signal(mut self, signal: impl Into<Option<Signal>>) -> Self {
        self.exit_signal = Some(signal.into());
        self
    }

    /// Sets the child's stack. By default it runs on its copy of the caller's, or with `VM` on a new
    /// guarded one of 1 MiB.
    pub fn stack(mut self, stack: Stack) -> Self {
        self.stack = Some(stack);
        self
    }

    /// Chooses the child's PID in each of its innermost PID namespaces, from the inside out. This
    /// needs clone3, and `CAP_CHECKPOINT_RESTORE` or `CAP_SYS_ADMIN`.
    pub fn set_tid(mut self, pids: &'a [i32]) -> Self {
        self.set_tid = pids;
        self
    }

    /// Starts the child in the version 2 cgroup with this directory. This needs clone3.
    pub fn cgroup(mut self, directory: impl Into<BorrowedFd<'a>>) -> Self {
        self.cgroup = Some(directory.into());
        self
    }

    /// Starts the process. It ends, with any threads that it made, when the closure returns.
    ///
    /// The closure's captures are dropped once in each copy of memory:
    ///
    /// | Case | Dropped |
    /// |---|---|
    /// | `spawn` fails | By the caller |
    /// | `VM` | By the child only. Without `FILES`, that closes only the child's copy of a descriptor |
    /// | `FILES` without `VM` | By the child only, so that no descriptor is closed twice. The caller's copy is forgotten |
    /// | Neither | The child drops its copy, and `spawn` drops the caller's |
    ///
    /// With `VM`, the stack and the closure are freed when the child has been waited for. If the
    /// handle is dropped first, they are freed by a later `spawn`, once the child has ended or
    /// called exec. If it is forgotten, they never are.
    ///
    /// A panic ends the child by `SIGABRT`, and never unwinds out of the closure. With musl it kills the
    /// **parent** instead, unless this crate has its feature `std` and the panic unwinds.
    /// Before Linux 5.16, a signal that dumps core (`SIGSEGV`, `SIGABRT`) also kills whatever shares
    /// the child's memory, so with `VM` the caller too.
    ///
    /// # Errors
    ///
    /// The kernel's, with the cause; `EINVAL` for a refused flag or a stack too small for the closure.
    ///
    /// # Safety
    ///
    /// The closure keeps the [rules for a raw child](crate#a-raw-child). The stack is large
    /// enough, or else has a guard that [no frame steps over](Stack#large-frames).
    pub unsafe fn spawn<F>(self, closure: F) -> Result<Child, Error>
    where
        F: FnOnce() -> i32 + Send + 'static,
    {
        // SAFETY: the caller's contract, and nothing is borrowed.
        unsafe { self.spawn_unchecked(closure) }
    }

    /// As [`spawn`](Self::spawn), for a closure that may borrow.
    ///
    /// ```
    /// let codes = [3, 4];
    /// // SAFETY: the child only reads its own copy of `codes`.
    /// let child = unsafe { bareclone::process::Builder::new().spawn_unchecked(|| codes[1]) };
    /// assert_eq!(child?.wait()?.code(), Some(4));
    /// # Ok::<(), bareclone::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for `spawn`.
    ///
    /// # Safety
    ///
    /// As for `spawn`. Also, whatever the closure borrows and the child shares stays borrowed until
    /// the child has ended or called exec: memory with `VM`, descriptors with `FILES`, and shared
    /// mappings always. Waiting for the child makes sure of that, and so does `VFORK`.
    pub unsafe fn spawn_unchecked<F>(self, closure: F) -> Result<Child, Error>
    where
        F: FnOnce() -> i32 + Send,
    {
        let args = self.args()?;
        lent_stack::sweep();
        if self.flags.contains(CloneFlags::VM) {
            let stack = match self.stack {
                Some(stack) => stack,
                None => Stack::new(DEFAULT_SIZE.saturating_add(size_of::<F>()))?,
            };
            // SAFETY: the caller's contract.
            return unsafe { spawn_sharing(args, stack, closure) };
        }
        let args = self.stack.as_ref().map_or(args, |s| args.stack(s.lowest_byte(), s.size()));
        // SAFETY: the caller's contract. The child has its own copy of the closure and the stack.
        let child =
            unsafe { Child::launch(args, enter::<F>, (&raw const closure).cast_mut().cast()) }?;
        if self.flags.contains(CloneFlags::FILES) {
            mem::forget(closure);
        }
        Ok(child)
    }

    fn args(&self) -> Result<CloneArgs, Error> {
        Error::link_flag_causes();
        if self.flags.intersects(CloneFlags::POINTERS) {
            return Err(Error::bad_flags(self.flags, Cause::NeedsPointer));
        }
        if self.flags.contains(CloneFlags::THREAD) {
            return Err(Error::bad_flags(self.flags, Cause::NotAProcess));
        }
        let args = CloneArgs::new(self.flags).placed(self.set_tid, self.cgroup);
        if self.flags.contains(CloneFlags::INTO_CGROUP) && self.cgroup.is_none() {
            return Err(Error::bad_flags(self.flags, Cause::NeedsCgroup));
        }
        Ok(if self.flags.intersects(flags!(PARENT | AUTOREAP)) {
            args.with(CloneFlags::PIDFD).exit_signal(self.exit_signal.flatten())
        } else {
            args.exit_signal(self.exit_signal.unwrap_or(Some(Signal::CHLD)))
        })
    }
}

/// # Safety
/// As for [`Builder::spawn`].
unsafe fn spawn_sharing<F: FnOnce() -> i32>(
    args: CloneArgs,
    stack: Stack,
    closure: F,
) -> Result<Child, Error> {
    let (lent, slot, args) = LentStack::new::<F>(stack, args)?;
    // SAFETY: the slot and the stack last as long as `lent`, which lasts as long as the child needs.
    unsafe {
        slot.write(closure);
        match Child::launch(args, enter::<F>, slot.cast()) {
            Ok(mut child) => {
                if args.flags().contains(CloneFlags::VFORK) {
                    lent.free();
                } else {
                    child.stack = Some(lent.lent_to(child.pid()));
                }
                Ok(child)
            }
            Err(error) => {
                let _closure = slot.read();
                lent.free();
                Err(error)
            }
        }
    }
}

/// This is `extern "C"`, so a panic never unwinds into the trampoline.
unsafe extern "C" fn enter<F: FnOnce() -> i32>(closure: *mut c_void) -> c_int {
    // SAFETY: `spawn` gave this child the closure, or a copy of it. It may be large, so it is moved only once.
    let closure = || unsafe { closure.cast::<F>().read()() };
    // With nothing to catch it, std would call `abort`. musl's signals the thread id that it has cached, which
    // is the parent's.
    #[cfg(feature = "std")]
    let closure = || {
        std::panic::catch_unwind(core::panic::AssertUnwindSafe(closure))
            .unwrap_or_else(|_payload| super::die_by(Signal::ABRT))
    };
    sys::exit_group(closure())
}

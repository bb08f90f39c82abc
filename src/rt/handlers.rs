//! The user's signal handlers.

use core::ffi::c_void;
use core::sync::atomic::Ordering::Release;

use super::overflow::{USERS_HANDLER, on_fault};
use crate::sys::{self, Errno};
use crate::task::thread::signal_stack;
use crate::types::Signal;

impl Signal {
    /// sigaction(2): has `handler` take this signal, in every thread. It works in any program.
    ///
    /// The handler gets the signal's number, its `siginfo_t`, and the `ucontext_t` with the registers of the code that
    /// it has interrupted. It runs with this signal blocked, on the thread's signal stack if there is one:
    /// [`Start::threads`](crate::rt::Start::threads) gives each thread 32 KiB. Interrupted calls restart if they can.
    ///
    /// A handler for `SIGSEGV` gets every fault but a stack overflow that `Start::threads` reports.
    ///
    /// ```
    /// use core::ffi::c_void;
    /// use core::sync::atomic::{AtomicI32, Ordering::SeqCst};
    ///
    /// use bareclone::{Signal, process};
    ///
    /// static LAST: AtomicI32 = AtomicI32::new(0);
    /// extern "C" fn note(signal: i32, _info: *mut c_void, _context: *mut c_void) {
    ///     LAST.store(signal, SeqCst);
    /// }
    /// // SAFETY: the handler only writes an atomic.
    /// unsafe { Signal::USR1.set_handler(note) }?;
    /// process::raise(Signal::USR1)?;
    /// assert_eq!(LAST.load(SeqCst), Signal::USR1.as_raw());
    /// # Ok::<(), bareclone::Errno>(())
    /// ```
    ///
    /// # Errors
    ///
    /// `EINVAL` for `SIGKILL` and `SIGSTOP`.
    ///
    /// # Safety
    ///
    /// The handler can interrupt any thread at any instruction. It takes no lock that the thread may hold, and shares
    /// data with it only through atomics. It is never the first to use a [`thread_local!`](crate::thread_local) in its
    /// thread. Nothing else in the program, such as a libc, relies on having this signal.
    pub unsafe fn set_handler(
        self,
        handler: unsafe extern "C" fn(i32, *mut c_void, *mut c_void),
    ) -> Result<(), Errno> {
        signal_stack::expect_handlers();
        if self == Self::SEGV {
            USERS_HANDLER.store(handler as usize, Release);
        }
        let first = if self == Self::SEGV { on_fault } else { handler };
        // SAFETY: the caller's contract.
        unsafe { sys::set_handler(self.as_raw(), first, false) }
    }
}

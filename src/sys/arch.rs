//! The port: the file in `arch/` that `build.rs` picked, and what all of those files share.
//!
//! Each of them defines these items, in this order.
//!
//! | Item | What it is |
//! |---|---|
//! | `SigAction` | The structure of `rt_sigaction` |
//! | `SYSCALL_ARGS` | The most arguments that a system call takes |
//! | `OWN_SIGNAL` | The standard signal that not every port has |
//! | `Tls` | A thread pointer, in the form that clone wants: see [`RegisterTls`] |
//! | `id_call!` | Picks the call that takes 32-bit user and group ids |
//! | `syscall` | Any system call. An error comes back negated, on every port |
//! | `mmap` | An anonymous mapping, with the same convention |
//! | `clone_order` | The order of the legacy call's arguments |
//! | `clone` | The trampoline: makes clone or clone3, and in the child runs `exit(entry(arg))` |
//! | `unmap_and_exit` | Ends a thread and frees its stack. Signals must be blocked |
//! | `__port_start!` | The program's entry point, which calls a function with the first stack pointer |

use core::arch::{asm, naked_asm};
use core::ffi::{c_int, c_void};

use linux_raw_sys::general;

pub(crate) type Entry = unsafe extern "C" fn(*mut c_void) -> c_int;

/// The arguments of the legacy call, before a port puts them in order.
pub(crate) struct LegacyArgs {
    pub(crate) flags: usize,
    pub(crate) stack: usize,
    pub(crate) parent_tid: usize,
    pub(crate) child_tid: usize,
    pub(crate) tls: usize,
}

/// A thread pointer on a port where clone puts it straight into a register.
#[allow(dead_code, reason = "a port may have a `Tls` of its own")]
pub(crate) struct RegisterTls(*mut c_void);

#[allow(dead_code, reason = "a port may have a `Tls` of its own")]
impl RegisterTls {
    /// Whether the new thread lacks its pointer until it has called [`Self::activate`].
    pub(crate) const NEEDS_ACTIVATION: bool = false;

    pub(crate) fn new(pointer: *mut c_void) -> Self {
        Self(pointer)
    }

    /// The `tls` argument of clone, valid while `self` stays where it is.
    pub(crate) fn argument(&mut self) -> *mut c_void {
        self.0
    }

    /// # Safety
    /// Only the thread that was made with [`Self::argument`] may call this.
    pub(crate) unsafe fn activate(&self) {}
}

include!(concat!("../../arch/", env!("BARECLONE_PORT"), ".rs"));

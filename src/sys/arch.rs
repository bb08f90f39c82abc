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
//! | `ABI` | What the linker and the kernel expect of a start-up: see [`Abi`] |
//! | `id_call!` | Picks the call that takes 32-bit user and group ids |
//! | `syscall` | Any system call. An error comes back negated, on every port |
//! | `mmap` | An anonymous mapping, with the same convention |
//! | `clone_order` | The order of the legacy call's arguments |
//! | `clone` | The trampoline: makes clone or clone3, and in the child runs `exit(entry(arg))` |
//! | `unmap_and_exit` | Ends a thread and frees its stack. Signals must be blocked |
//! | `thread_pointer` | Reads the calling thread's pointer |
//! | `set_thread_pointer` | Sets it in the main thread, and returns 0 or a negated errno |
//! | `__port_start!` | The program's entry point, which calls a function with the first stack pointer. It needs no relocation. Beside it are any symbols that only this port's compilers expect |
//! | `__port_variable!` | The body of a naked function that takes the thread pointer, and returns the address of a thread-local variable of its own |
//!
//! A port may also replace what is in [`usual`].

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
    /// A pointer of the user's.
    pub(crate) fn new(pointer: *mut c_void) -> Self {
        Self(pointer)
    }

    /// A pointer to storage that this crate has made.
    pub(crate) fn of_storage(pointer: *mut u8) -> Self {
        Self(pointer.cast())
    }

    /// Whether the new thread lacks its pointer until it has called [`Self::activate`].
    pub(crate) fn needs_activation(&self) -> bool {
        false
    }

    /// The `tls` argument of clone, valid while `self` stays where it is.
    pub(crate) fn argument(&mut self) -> *mut c_void {
        self.0
    }

    /// # Safety
    /// Only the thread that was made with [`Self::argument`] may call this.
    pub(crate) unsafe fn activate(&self) {}
}

/// The facts of a port that the start-up needs.
pub(crate) struct Abi {
    /// The second word of a relocation that only adds the load address.
    pub(crate) relative: usize,
    /// Whether the start of the GOT is relocated with no table to say so.
    pub(crate) has_mips_got: bool,
    /// The relocations for a variable's module, its index and its distance from the thread pointer, on a
    /// port where some linker leaves them to a static program.
    pub(crate) tls_relocations: Option<[usize; 3]>,
    pub(crate) variables: Variables,
    /// How far the thread pointer is past the origin of the thread's storage.
    pub(crate) pointer_bias: usize,
    /// What the linker takes off a variable's offset to make the index for `__tls_get_addr`.
    pub(crate) index_bias: usize,
    /// The flag and the code for returning from a signal handler, if the kernel has no such code.
    pub(crate) restorer: Option<(u32, unsafe extern "C" fn())>,
}

/// On which side of the origin a thread's variables are.
#[allow(dead_code, reason = "a port has one of them")]
pub(crate) enum Variables {
    Below,
    Above { gap: usize },
}

impl Abi {
    /// What most ports have.
    const fn new(relative: usize, variables: Variables) -> Self {
        let (pointer_bias, index_bias) = (0, 0);
        Self {
            relative,
            has_mips_got: false,
            tls_relocations: None,
            variables,
            pointer_bias,
            index_bias,
            restorer: None,
        }
    }
}

#[allow(dead_code, reason = "a port may have its own")]
mod usual {
    /// Puts away any state of the processor that the child of a trampoline must not start with.
    #[inline]
    pub(crate) fn before_clone() {}

    /// Sets the thread pointer with no system call, if the kernel's `AT_HWCAP2` says that it can.
    #[inline]
    pub(crate) unsafe fn set_thread_pointer_directly(_pointer: *mut u8, _hwcap2: usize) -> bool {
        false
    }

    /// A system call that works before the program is relocated.
    #[inline(always)]
    pub(crate) unsafe fn early_syscall(number: u32, a: usize, b: usize, c: usize) {
        let mut args = [0; super::SYSCALL_ARGS];
        (args[0], args[1], args[2]) = (a, b, c);
        // SAFETY: the caller answers for the call.
        unsafe { super::syscall(number, args) };
    }
}

/// Reserves a zeroed thread-local `$type` at the label `2`, for the instructions that follow. Stable Rust has no
/// other way to declare one.
#[doc(hidden)]
#[macro_export]
#[cfg_attr(unstable_asm, allow_internal_unstable(asm_experimental_arch))]
macro_rules! __with_variable {
    ($type:ty; $($line:literal),* $(; $syntax:ident)?) => {
        ::core::arch::naked_asm!(
            ".pushsection .tbss.bareclone, \"awT\", %nobits",
            ".balign {align}",
            "2: .zero {size}",
            ".popsection",
            $($line,)*
            align = const ::core::mem::align_of::<$type>(),
            size = const ::core::mem::size_of::<$type>(),
            $(options($syntax))?
        )
    };
}

#[allow(unused_imports, reason = "a port may have its own")]
pub(crate) use usual::*;

include!(concat!("../../arch/", env!("BARECLONE_PORT"), ".rs"));

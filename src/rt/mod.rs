//! What a program with no libc needs: an entry point, a panic handler, `memcpy`, and printing.
//!
//! It is all macros that expand in your binary, so depending on the crate imposes none of it.
//! [`entry!`](crate::entry) is [`start!`], [`panic_handler!`] and [`memory_functions!`] together; a
//! runtime that has some of its own uses only the others.
//!
//! The program has to be linked statically, at a fixed address, without C start-up files
//! (`-nostdlib -static -no-pie`), and with `panic = "abort"`. It has no thread-local storage, and
//! if it is started with descriptor 0, 1 or 2 closed, that stays closed.

#[doc(hidden)]
pub mod mem;
mod print;

use core::ffi::{CStr, c_char};
use core::ptr::NonNull;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

#[doc(hidden)]
pub use self::print::__print;
use crate::task::process;
use crate::types::CStrs;
#[doc(inline)]
pub use crate::{
    __eprint as eprint, __eprintln as eprintln, __memory_functions as memory_functions,
    __panic_handler as panic_handler, __print_to_stdout as print, __println as println,
    __start as start,
};

/// What the kernel gave the program.
#[derive(Clone, Debug)]
pub struct Start {
    args: CStrs<'static>,
    environ: CStrs<'static>,
}

impl Start {
    /// The arguments, from the program's name on.
    #[inline]
    pub fn args(&self) -> CStrs<'static> {
        self.args.clone()
    }

    /// The environment, as `NAME=value` strings.
    #[inline]
    pub fn environ(&self) -> CStrs<'static> {
        self.environ.clone()
    }

    /// The value of the environment variable `name`.
    pub fn var(&self, name: &str) -> Option<&'static CStr> {
        self.environ().find_map(|entry| {
            let value = entry.to_bytes_with_nul().strip_prefix(name.as_bytes())?.strip_prefix(b"=");
            CStr::from_bytes_with_nul(value?).ok()
        })
    }
}

static AUX_VECTOR: AtomicPtr<[usize; 2]> = AtomicPtr::new(core::ptr::null_mut());

/// getauxval(3): the entry `key` of the kernel's auxiliary vector, such as 6 for the page size.
///
/// It is always `None` in a program whose entry point is not from [`start!`].
pub fn aux_value(key: usize) -> Option<usize> {
    let first = NonNull::new(AUX_VECTOR.load(Relaxed))?;
    // SAFETY: `__run` stored the kernel's vector, whose last entry has the key 0.
    let entries = (0..).map(|index| unsafe { first.add(index).read() });
    entries.take_while(|entry| entry[0] != 0).find(|entry| entry[0] == key).map(|entry| entry[1])
}

/// # Safety
/// `stack` is the stack pointer with which the kernel started the program.
#[doc(hidden)]
#[inline]
pub unsafe fn __run(stack: *const usize, main: fn(Start) -> i32) -> ! {
    // SAFETY: the stack holds argc, argv and envp, each ended by a null pointer, and the vector.
    let start = unsafe {
        let argv = stack.add(1).cast::<*const c_char>();
        let envp = argv.add(*stack + 1);
        let environ = CStrs::from_ptr(envp);
        AUX_VECTOR.store(envp.add(environ.len() + 1).cast_mut().cast(), Relaxed);
        Start { args: CStrs::from_ptr(argv), environ }
    };
    process::exit(main(start))
}

/// Makes `main` the whole of a program with no libc. Its result is the exit code.
///
/// This supplies the entry point, a panic handler and the `memcpy` family: see [`rt`](crate::rt).
///
// A doctest always links std, which this program cannot.
#[cfg_attr(doctest, doc = "```text")]
#[cfg_attr(not(doctest), doc = "```")]
/// #![no_std]
/// #![no_main]
///
/// bareclone::entry!(main);
///
/// fn main(start: bareclone::rt::Start) -> i32 {
///     bareclone::rt::println!("{} arguments", start.args().count());
///     0
/// }
/// ```
#[macro_export]
macro_rules! entry {
    ($main:expr) => {
        $crate::rt::start!($main);
        $crate::rt::panic_handler!();
        $crate::rt::memory_functions!();
    };
}

/// Defines the entry point, which calls a `fn(Start) -> i32` and exits with its result.
#[doc(hidden)]
#[macro_export]
macro_rules! __start {
    ($main:expr) => {
        const _: () = {
            // Out here, the caller's expression is in no unsafe context.
            const __BARECLONE_MAIN: fn($crate::rt::Start) -> i32 = $main;
            unsafe extern "C" fn __bareclone_start(stack: *const usize) -> ! {
                // SAFETY: only the entry point calls this.
                unsafe { $crate::rt::__run(stack, __BARECLONE_MAIN) }
            }
            $crate::__port_start!(__bareclone_start);
        };
    };
}

/// Defines a panic handler that prints the message to standard error, and exits with code 101.
#[doc(hidden)]
#[macro_export]
macro_rules! __panic_handler {
    () => {
        const _: () = {
            #[panic_handler]
            fn panic(info: &::core::panic::PanicInfo<'_>) -> ! {
                $crate::rt::eprintln!("{info}");
                $crate::process::exit(101)
            }
        };
        // `core` comes built for unwinding, and names these. Nothing unwinds, so nothing calls them.
        $crate::__never_called!(rust_eh_personality _Unwind_Resume);
        $crate::__never_called!(__aeabi_unwind_cpp_pr0 __aeabi_unwind_cpp_pr1);
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __never_called {
    ($($name:ident)*) => {$(
        const _: () = {
            #[unsafe(no_mangle)]
            extern "C" fn $name() -> ! {
                // Keeps them apart: on arm, LLVM crashes on a personality that is merged with another.
                ::core::hint::black_box(::core::stringify!($name));
                $crate::process::exit(101)
            }
        };
    )*};
}

//! What a program with no libc needs: an entry point, a panic handler, `memcpy`, and printing.
//!
//! It is all macros that expand in your binary, so depending on the crate imposes none of it.
//! [`entry!`](crate::entry) is [`start!`], [`panic_handler!`] and [`memory_functions!`] together; a
//! runtime that has some of its own uses only the others.
//!
//! The program is linked statically, without C start-up files, and with `panic = "abort"`. The package
//! [`bareclone-build`](https://docs.rs/bareclone-build) gives the linker its flags.
//! Before `main`, the start-up does this:
//!
//! 1. It relocates a position-independent program, and makes the relocated constants read-only.
//!    A program that `bareclone-build` links at a fixed address has no code for this.
//! 2. It gives the main thread its thread-local storage, for Rust's `#[thread_local]` and C's
//!    `__thread`, and gives C's stack protector a random value.
//!
//! That takes one `mprotect` in a PIE, and one `mmap` for large variables. Setting the thread pointer is a
//! system call on x86, arm, mips, mips64, and an x86_64 without FSGSBASE. On mips and mips64 the global
//! offset table stays writable. It all goes by the ELF headers, so they have to be loaded into memory.
//!
//! If it cannot, it prints why and exits with code 127. Descriptors 0 to 2 are as the program was given
//! them, except that a set-id program starts with [`ensure_standard_fds`].
//!
//! # Constructors
//!
//! `entry!(main)` runs none. Crates such as `ctor` and `inventory`, and C++'s static objects, need
//! `entry!(main, constructors)`, which runs these in order:
//!
//! 1. `.preinit_array` and `.init_array`, with argc, argv and envp.
//! 2. `main`, and the destructors of its [thread-local variables](crate::thread_local).
//! 3. What was given to `atexit` or `__cxa_atexit`, from last to first. They take up to 65,536 functions.
//! 4. `.fini_array`, from last to first.
//!
//! [`process::exit`](crate::process::exit) and a panic end the program at once, without the later ones. C++
//! needs its own runtime for a `thread_local` object, and for a static one in a function unless it is built with
//! `-fno-threadsafe-statics`.
//!
//! # The minimal start-up
//!
//! `entry!(main, minimal)` leaves both steps out, which saves about 1.3 KB of code. It is for
//! a program at a fixed address that has no thread-local variables, and refuses to start any other.
//! Such a program cannot use [`Start::threads`], or C that has a stack protector.

mod aux_vector;
#[doc(hidden)]
pub mod constructors;
mod current_stack;
mod handlers;
mod image;
#[doc(hidden)]
pub mod mem;
mod overflow;
mod print;
mod standard_fds;
mod start;
#[doc(hidden)]
pub mod symbols;

pub use self::aux_vector::aux_value;
#[doc(hidden)]
pub use self::image::Image as __Image;
#[doc(hidden)]
pub use self::print::{__print, __print_panic};
pub use self::standard_fds::ensure_standard_fds;
pub use self::start::Start;
#[doc(hidden)]
pub use self::start::{__is_own, __relocate, __run, __run_minimal};
#[doc(inline)]
pub use crate::{
    __eprint as eprint, __eprintln as eprintln, __memory_functions as memory_functions,
    __panic_handler as panic_handler, __print_to_stdout as print, __println as println,
    __start as start,
};

/// Makes `main` the whole of a program with no libc. Its result is the exit code.
///
/// This supplies the entry point, a panic handler and the `memcpy` family: see [`rt`](crate::rt).
/// It runs no constructors, but [`entry!(main, constructors)`](crate::rt#constructors) does.
/// `entry!(main, minimal)` has the [smaller start-up](crate::rt#the-minimal-start-up).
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
    ($main:expr $(, $kind:ident)?) => {
        $crate::rt::start!($main $(, $kind)?);
        $crate::rt::panic_handler!();
        $crate::rt::memory_functions!();
    };
}

/// Defines the entry point, which prepares the program, calls a `fn(Start) -> i32` and exits with its
/// result. It takes [`constructors`](crate::rt#constructors) or [`minimal`](crate::rt#the-minimal-start-up), as
/// `entry!` does.
#[doc(hidden)]
#[macro_export]
macro_rules! __start {
    ($main:expr) => {
        const _: () = {
            // Out here, the caller's expression is in no unsafe context.
            const __BARECLONE_MAIN: fn($crate::rt::Start) -> i32 = $main;
            const __BARECLONE_IS_FIXED: bool = ::core::option_env!("CARGO_BIN_NAME").is_some()
                && $crate::rt::__is_own(
                    ::core::option_env!("BARECLONE_FIXED_ADDRESS"),
                    ::core::option_env!("OUT_DIR"),
                );
            unsafe extern "C" fn __bareclone_start(stack: *const usize) -> ! {
                let mut room = ::core::mem::MaybeUninit::uninit();
                // SAFETY: only the entry point calls this.
                unsafe {
                    let image = $crate::rt::__relocate::<__BARECLONE_IS_FIXED>(&mut room, stack);
                    let canary = &__bareclone_symbols::CANARY;
                    $crate::rt::__run::<__BARECLONE_IS_FIXED>(
                        stack,
                        image,
                        canary,
                        __BARECLONE_MAIN,
                    )
                }
            }
            $crate::__port_start!(__bareclone_start);
            $crate::__compiler_symbols!(__bareclone_symbols);
        };
    };
    ($main:expr, constructors) => {
        const _: () = {
            const __BARECLONE_INNER_MAIN: fn($crate::rt::Start) -> i32 = $main;
            // SAFETY: only the start-up calls this.
            $crate::rt::start!(|__bareclone_given| unsafe {
                $crate::rt::constructors::around(__bareclone_given, __BARECLONE_INNER_MAIN)
            });
            $crate::__exit_symbols!();
        };
    };
    ($main:expr, minimal) => {
        const _: () = {
            const __BARECLONE_MAIN: fn($crate::rt::Start) -> i32 = $main;
            unsafe extern "C" fn __bareclone_start(stack: *const usize) -> ! {
                // SAFETY: only the entry point calls this.
                unsafe { $crate::rt::__run_minimal(stack, __BARECLONE_MAIN) }
            }
            $crate::__port_start!(__bareclone_start);
        };
    };
}

/// Defines a panic handler that prints the message to standard error, and exits with code 101. In a
/// program that uses threads, the message names the thread.
#[doc(hidden)]
#[macro_export]
macro_rules! __panic_handler {
    () => {
        const _: () = {
            #[panic_handler]
            fn panic(info: &::core::panic::PanicInfo<'_>) -> ! {
                $crate::rt::__print_panic(info);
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

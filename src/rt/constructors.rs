//! What `entry!(main, constructors)` runs before and after `main`.

use core::ffi::{c_char, c_int, c_void};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};
use core::{mem, ptr, slice};

use linux_raw_sys::auxvec::AT_BASE;

use super::{Start, aux_value};
use crate::task::thread::destructors;

type Constructor = unsafe extern "C" fn(c_int, *const *const c_char, *const *const c_char);
type Destructor = unsafe extern "C" fn();
pub type ExitFunction = Option<unsafe extern "C" fn(*mut c_void)>;

/// The functions of `atexit`, each with its argument. Only the pages that are used take memory.
static AT_EXIT: [[AtomicPtr<c_void>; 2]; 1 << 16] =
    [const { [const { AtomicPtr::new(ptr::null_mut()) }; 2] }; 1 << 16];
/// How many entries have been taken. None is used twice, so any thread can add one at any time.
static TAKEN: AtomicUsize = AtomicUsize::new(0);

/// The array of `$type` that the linker has put between two symbols.
macro_rules! linked {
    ($type:ty, $start:ident, $end:ident) => {{
        unsafe extern "C" {
            static $start: [$type; 0];
            static $end: [$type; 0];
        }
        // The compiler takes the two for separate, empty objects.
        let [start, end] = core::hint::black_box([&raw const $start, &raw const $end]);
        let len = (end as usize - start as usize) / size_of::<$type>();
        // An empty array may have any address.
        if len == 0 { &[] } else { slice::from_raw_parts(start.cast::<$type>(), len) }
    }};
}

/// # Safety
/// The start-up calls this in place of `main`.
#[inline]
pub unsafe fn around(start: Start, main: fn(Start) -> i32) -> i32 {
    let (args, environ) = (start.args().as_slice(), start.environ().as_slice());
    // A dynamic loader runs the first array itself.
    let has_loader = aux_value(AT_BASE as usize).is_some_and(|address| address != 0);
    // SAFETY: whoever has put a function into one of the arrays wants it called so. Both slices are arrays of C
    // strings that a null pointer follows.
    unsafe {
        let early = linked!(Constructor, __preinit_array_start, __preinit_array_end);
        let usual = linked!(Constructor, __init_array_start, __init_array_end);
        for constructor in early.iter().filter(|_| !has_loader).chain(usual) {
            constructor(args.len() as c_int, args.as_ptr().cast(), environ.as_ptr().cast());
        }
        let code = main(start);
        destructors::run_in_main();
        run_exit_functions();
        for destructor in linked!(Destructor, __fini_array_start, __fini_array_end).iter().rev() {
            destructor();
            run_exit_functions();
        }
        code
    }
}

/// The body of `__cxa_atexit`.
pub fn at_exit(function: ExitFunction, argument: *mut c_void) -> c_int {
    let has_room = |taken| (taken < AT_EXIT.len()).then_some(taken + 1);
    let Ok(index) = TAKEN.fetch_update(Relaxed, Relaxed, has_room) else { return -1 };
    AT_EXIT[index][1].store(argument, Relaxed);
    AT_EXIT[index][0].store(function.map_or(ptr::null_mut(), |function| function as _), Release);
    0
}

/// Calls the newest function that has not been called, until there is none.
///
/// # Safety
/// `main` has returned.
unsafe fn run_exit_functions() {
    let mut seen = 0;
    while mem::replace(&mut seen, TAKEN.load(Relaxed)) != seen {
        let entries = AT_EXIT.iter().take(seen).rev();
        for [function, argument] in entries.take_while(|_| TAKEN.load(Relaxed) == seen) {
            // SAFETY: it is null, or what the program has asked to have called now.
            unsafe {
                let function: ExitFunction =
                    mem::transmute(function.swap(ptr::null_mut(), Acquire));
                function.inspect(|function| function(argument.load(Relaxed)));
            }
        }
    }
}

/// Defines what C and C++ call to have a function run at the end.
#[doc(hidden)]
#[macro_export]
macro_rules! __exit_symbols {
    () => {
        mod __bareclone_exit {
            use ::core::ffi::{c_int, c_void};
            use $crate::rt::constructors::{ExitFunction, at_exit};

            static MODULE: usize = 0;

            #[inline(never)]
            extern "C" fn with_argument(function: ExitFunction, argument: *mut c_void) -> c_int {
                at_exit(function, argument)
            }

            #[inline(never)]
            extern "C" fn argument_first(argument: *mut c_void, function: ExitFunction) -> c_int {
                at_exit(function, argument)
            }

            /// On every port, a function ignores an argument that it does not expect.
            #[inline(never)]
            extern "C" fn plain(function: ExitFunction) -> c_int {
                at_exit(function, ::core::ptr::null_mut())
            }

            $crate::__default_symbol!("__dso_handle" = MODULE);
            $crate::__default_symbol!("__cxa_atexit" = with_argument);
            $crate::__default_symbol!("__aeabi_atexit" = argument_first);
            $crate::__default_symbol!("atexit" = plain);
        }
    };
}

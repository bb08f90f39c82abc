//! The symbols that compilers expect of a libc, for thread-local variables and the stack protector.
//!
//! The linker keeps only those that the program uses, and one that the program defines itself wins.

use super::print::__print;
use crate::task::process;
use crate::task::thread::storage;
use crate::types::BorrowedFd;

/// The body of `__tls_get_addr`. A static program is one module, so only the index counts.
#[inline]
pub fn variable(&[_module, index]: &[usize; 2]) -> *mut u8 {
    storage::variable(index)
}

/// The body of s390x's `__tls_get_offset`.
#[inline]
pub fn distance(index: &[usize; 2]) -> usize {
    (variable(index) as usize).wrapping_sub(crate::sys::arch::thread_pointer() as usize)
}

/// The body of `__stack_chk_fail`.
pub fn stack_is_smashed() -> ! {
    __print(BorrowedFd::STDERR, format_args!("stack smashing detected"), "\n");
    process::exit(134)
}

/// Defines the symbols, in a module of this name.
#[doc(hidden)]
#[macro_export]
macro_rules! __compiler_symbols {
    ($module:ident) => {
        mod $module {
            use ::core::sync::atomic::AtomicUsize;

            pub(super) static CANARY: AtomicUsize = AtomicUsize::new(0);

            #[inline(never)]
            extern "C" fn variable(index: &[usize; 2]) -> *mut u8 {
                $crate::rt::symbols::variable(index)
            }

            #[inline(never)]
            extern "C" fn stack_is_smashed() -> ! {
                $crate::rt::symbols::stack_is_smashed()
            }

            $crate::__default_symbol!("__tls_get_addr" = variable);
            $crate::__default_symbol!("__stack_chk_guard" = CANARY);
            $crate::__default_symbol!("__stack_chk_fail" = stack_is_smashed);
            $crate::__default_symbol!("__stack_chk_fail_local" = stack_is_smashed);
        }
    };
}

/// Gives an item of the calling module a C name, unless the program defines that name too.
///
/// A plain weak symbol would clash with the program's own whenever both are in one object file, as
/// they are with LTO. A weak symbol with a version has another name in the object file, and the same
/// name for the linker.
#[doc(hidden)]
#[macro_export]
#[cfg_attr(unstable_asm, allow_internal_unstable(asm_experimental_arch))]
macro_rules! __default_symbol {
    ($name:literal = $item:ident) => {
        ::core::arch::global_asm!(
            ::core::concat!(".weak \"", $name, "@@BARECLONE\""),
            ::core::concat!(".hidden \"", $name, "@@BARECLONE\""),
            ::core::concat!(".set \"", $name, "@@BARECLONE\", {}"),
            sym $item,
        );
    };
}

//! The marks of x86's CET and aarch64's BTI. A linker drops them from a program if one object lacks them.
//!
//! Stable Rust emits neither the marks nor the instruction on which an indirect call has to land. So each
//! exported function is a landing and a jump, and nothing behind it is reached indirectly. A child never
//! returns from the trampoline, so a shadow stack stays in step too.

/// The note `NT_GNU_PROPERTY_TYPE_0`, with one property.
#[allow(unused_macros, reason = "most ports have no such marks")]
macro_rules! mark {
    ($property:literal, $bits:literal) => {
        core::arch::global_asm!(
            ".pushsection .note.gnu.property, \"a\", %note",
            ".balign {word}",
            ".long 4, 3f - 2f, 5",
            ".asciz \"GNU\"",
            "2: .long {property}, 4, {bits}",
            ".balign {word}",
            "3: .popsection",
            word = const size_of::<usize>(),
            property = const $property,
            bits = const $bits,
        );
    };
}

// IBT and SHSTK.
#[cfg(any(target_arch = "x86_64", target_arch = "x86"))]
mark!(0xc000_0002u32, 0b11);
// BTI.
#[cfg(target_arch = "aarch64")]
mark!(0xc000_0000u32, 0b1);

/// Gives a function its C name.
macro_rules! export {
    ($name:ident = $body:ident($($argument:ident: $type:ty),*)) => {
        /// # Safety
        ///
        /// As `bareclone.h` says.
        #[unsafe(no_mangle)]
        #[cfg_attr(any(target_arch = "x86_64", target_arch = "x86", target_arch = "aarch64"), unsafe(naked))]
        pub unsafe extern "C" fn $name($($argument: $type),*) -> c_int {
            #[cfg(target_arch = "x86_64")]
            core::arch::naked_asm!("endbr64", "jmp {}", sym $body);
            #[cfg(target_arch = "x86")]
            core::arch::naked_asm!("endbr32", "jmp {}", sym $body);
            #[cfg(target_arch = "aarch64")]
            core::arch::naked_asm!("bti c", "b {}", sym $body);
            #[cfg(not(any(target_arch = "x86_64", target_arch = "x86", target_arch = "aarch64")))]
            // SAFETY: the caller's contract.
            unsafe { $body($($argument),*) }
        }
    };
}

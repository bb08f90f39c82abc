// aarch64
//
// | System call | `svc 0`, number in x8                         |
// | Arguments   | x0 to x5; result in x0                        |
// | clone       | flags, stack, parent_tid, tls, child_tid      |
// | Child entry | argument in x0; sp 16-aligned; x29 is zero    |
// | TLS         | TPIDR_EL0                                     |

pub(crate) use general::kernel_sigaction as SigAction;

pub(crate) const SYSCALL_ARGS: usize = 6;
pub(crate) const OWN_SIGNAL: (u32, &str) = (general::SIGSTKFLT, "SIGSTKFLT");
pub(crate) type Tls = RegisterTls;
pub(crate) const ABI: Abi = Abi::new(1027, Variables::Above { gap: 16 });

macro_rules! id_call {
    ($plain:ident, $wide:ident) => {
        general::$plain
    };
}

/// Out of line, because the kernel discards SVE state, and overwrites x8 when it restarts a call.
/// `sc` declares neither, but a function call clobbers both anyway.
#[inline(never)]
pub(crate) unsafe fn syscall(number: u32, [a, b, c, d, e, f]: [usize; SYSCALL_ARGS]) -> usize {
    // SAFETY: the caller answers for the call.
    unsafe { sc::syscall6(number as usize, a, b, c, d, e, f) }
}

#[inline]
pub(crate) unsafe fn mmap(args: [usize; SYSCALL_ARGS]) -> usize {
    // SAFETY: the caller answers for the mapping.
    unsafe { syscall(general::__NR_mmap, args) }
}

#[inline]
pub(crate) fn clone_order(l: LegacyArgs) -> [usize; 5] {
    [l.flags, l.stack, l.parent_tid, l.tls, l.child_tid]
}

/// A caller that uses SME may have left its ZA array to be saved lazily, through a block on its own stack. A
/// child that inherited that would write there. So the save is made now, as the procedure call standard allows.
pub(crate) fn before_clone() {
    use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
    const PR_SME_GET_VL: usize = 64;
    /// 0 until the kernel has been asked, and then 1 for no and 2 for yes.
    static HAS_SME: AtomicU8 = AtomicU8::new(0);
    if HAS_SME.load(Relaxed) == 0 {
        // SAFETY: this request takes nothing.
        let length = unsafe { syscall(general::__NR_prctl, [PR_SME_GET_VL, 0, 0, 0, 0, 0]) };
        HAS_SME.store(if length as isize > 0 { 2 } else { 1 }, Relaxed);
    }
    if HAS_SME.load(Relaxed) == 2 {
        // SAFETY: the processor has SME.
        unsafe { save_za_and_turn_it_off() };
    }
}

#[unsafe(naked)]
unsafe extern "C" fn save_za_and_turn_it_off() {
    naked_asm!(
        ".arch_extension sme",
        "mrs x9, tpidr2_el0", // The block, if a save is pending.
        "cbz x9, 4f",
        "ldr x10, [x9]",      // Its buffer,
        "ldrh w11, [x9, #8]", // and the number of slices.
        "cbz x10, 3f",
        "mov w12, wzr",
        "2:",
        "cmp w12, w11",
        "b.hs 3f",
        "str za[w12, 0], [x10]",
        "addsvl x10, x10, #1",
        "add w12, w12, #1",
        "b 2b",
        "3:",
        "msr tpidr2_el0, xzr", // This tells the caller to restore the array.
        "smstop za",
        "4:",
        "ret",
        ".arch_extension nosme",
    )
}

#[unsafe(naked)]
pub(crate) unsafe extern "C" fn clone(
    args: &[usize; 5],
    number: usize,
    entry: Entry,
    arg: *mut c_void,
) -> usize {
    naked_asm!(
        ".cfi_startproc",
        "mov x9, x2",             // entry
        "mov x10, x3",            // arg
        "mov x8, x1",             // number
        "ldr x4, [x0, #32]",      // The five arguments, the pointer to them last.
        "ldp x2, x3, [x0, #16]",
        "ldp x0, x1, [x0]",
        "svc #0",
        "cbz x0, 2f",
        // Parent, with a PID or an error.
        "ret",
        ".cfi_endproc",
        // Child, on its own stack.
        "2:",
        ".cfi_startproc",
        ".cfi_undefined x30", // Unwinders stop here,
        "mov x29, xzr",       // and so do frame-pointer walks.
        "mov x0, sp",         // Align.
        "and sp, x0, #-16",
        "mov x0, x10",        // entry(arg)
        "blr x9",
        "mov x8, #{exit}",    // exit(its result)
        "svc #0",
        "udf #0",             // A filter refused exit.
        ".cfi_endproc",
        exit = const general::__NR_exit,
    )
}

pub(crate) unsafe fn unmap_and_exit(base: *mut u8, len: usize) -> ! {
    // SAFETY: nothing here uses the stack, and the caller gives the mapping up.
    unsafe {
        asm!(
            "svc #0",          // munmap(base, len)
            "mov x0, xzr",     // exit(0)
            "mov x8, #{exit}",
            "svc #0",
            "udf #0",
            exit = const general::__NR_exit,
            in("x8") general::__NR_munmap as usize,
            in("x0") base,
            in("x1") len,
            options(noreturn, nostack),
        )
    }
}

#[inline]
pub(crate) fn thread_pointer() -> *mut u8 {
    let pointer;
    // SAFETY: this only reads a register.
    unsafe { asm!("mrs {}, tpidr_el0", out(reg) pointer, options(nomem, nostack)) };
    pointer
}

#[inline]
pub(crate) unsafe fn set_thread_pointer(pointer: *mut u8) -> usize {
    // SAFETY: the caller answers for the pointer.
    unsafe { asm!("msr tpidr_el0, {}", in(reg) pointer, options(nostack)) };
    0
}

#[doc(hidden)]
#[macro_export]
macro_rules! __port_start {
    ($main:ident) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn _start() -> ! {
            ::core::arch::naked_asm!(
                ".cfi_startproc",
                ".cfi_undefined x30", // The outermost frame.
                "mov x29, xzr",
                "mov x0, sp",         // main(the kernel's stack pointer)
                "and sp, x0, #-16",
                "bl {main}",
                "udf #0",
                ".cfi_endproc",
                main = sym $main,
            )
        }

        // The atomics that come prebuilt with Rust name this, in a constructor that asks for LSE.
        #[unsafe(no_mangle)]
        extern "C" fn getauxval(key: usize) -> usize {
            $crate::rt::aux_value(key).unwrap_or(0)
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __port_variable {
    ($type:ty) => {
        $crate::__with_variable!(
            $type;
            "movz x1, #:tprel_g1:2b",
            "movk x1, #:tprel_g0_nc:2b",
            "add x0, x0, x1",
            "ret"
        )
    };
}

// riscv64
//
// | System call | `ecall`, number in a7; discards vector state  |
// | Arguments   | a0 to a5; result in a0                        |
// | clone       | flags, stack, parent_tid, tls, child_tid      |
// | Child entry | argument in a0; sp 16-aligned; s0 is zero     |
// | TLS         | tp                                            |

pub(crate) use general::kernel_sigaction as SigAction;

pub(crate) const SYSCALL_ARGS: usize = 6;
pub(crate) const OWN_SIGNAL: (u32, &str) = (general::SIGSTKFLT, "SIGSTKFLT");
pub(crate) type Tls = RegisterTls;
pub(crate) const ABI: Abi = Abi {
    tls_relocations: Some([7, 9, 11]),
    index_bias: 0x800,
    ..Abi::new(3, Variables::Above { gap: 0 })
};

macro_rules! id_call {
    ($plain:ident, $wide:ident) => {
        general::$plain
    };
}

/// Out of line, because the kernel discards vector state, and overwrites a7 when it restarts a call.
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

#[unsafe(naked)]
pub(crate) unsafe extern "C" fn clone(
    args: &[usize; 5],
    number: usize,
    entry: Entry,
    arg: *mut c_void,
) -> usize {
    naked_asm!(
        ".cfi_startproc",
        "mv a5, a2",     // entry
        "mv a6, a3",     // arg
        "mv a7, a1",     // number
        "ld a4, 32(a0)", // The five arguments, the pointer to them last.
        "ld a3, 24(a0)",
        "ld a2, 16(a0)",
        "ld a1, 8(a0)",
        "ld a0, 0(a0)",
        "ecall",
        "beqz a0, 2f",
        // Parent, with a PID or an error.
        "ret",
        ".cfi_endproc",
        // Child, on its own stack.
        "2:",
        ".cfi_startproc",
        ".cfi_undefined ra", // Unwinders stop here,
        "li s0, 0",          // and so do frame-pointer walks.
        "andi sp, sp, -16",  // Align.
        "mv a0, a6",         // entry(arg)
        "jalr a5",
        "li a7, {exit}",     // exit(its result)
        "ecall",
        "unimp",             // A filter refused exit.
        ".cfi_endproc",
        exit = const general::__NR_exit,
    )
}

pub(crate) unsafe fn unmap_and_exit(base: *mut u8, len: usize) -> ! {
    // SAFETY: nothing here uses the stack, and the caller gives the mapping up.
    unsafe {
        asm!(
            "ecall",         // munmap(base, len)
            "li a0, 0",      // exit(0)
            "li a7, {exit}",
            "ecall",
            "unimp",
            exit = const general::__NR_exit,
            in("a7") general::__NR_munmap as usize,
            in("a0") base,
            in("a1") len,
            options(noreturn, nostack),
        )
    }
}

#[inline]
pub(crate) fn thread_pointer() -> *mut u8 {
    let pointer;
    // SAFETY: this only reads a register.
    unsafe { asm!("mv {}, tp", out(reg) pointer, options(nomem, nostack)) };
    pointer
}

#[inline]
pub(crate) unsafe fn set_thread_pointer(pointer: *mut u8) -> usize {
    // SAFETY: the caller answers for the pointer.
    unsafe { asm!("mv tp, {}", in(reg) pointer, options(nostack)) };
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
                ".cfi_undefined ra", // The outermost frame.
                "li s0, 0",
                ".option push",
                ".option norelax",   // The linker must not address gp through gp.
                "lla gp, __global_pointer$",
                ".option pop",
                "mv a0, sp",         // main(the kernel's stack pointer)
                "andi sp, sp, -16",
                "call {main}",
                "unimp",
                ".cfi_endproc",
                main = sym $main,
            )
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __port_variable {
    ($type:ty) => {
        $crate::__with_variable!(
            $type;
            "lui a0, %tprel_hi(2b)", // The linker may shorten these, and knows only this form.
            "add a0, a0, tp, %tprel_add(2b)",
            "addi a0, a0, %tprel_lo(2b)",
            "ret"
        )
    };
}

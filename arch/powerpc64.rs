// powerpc64 (ELFv2), in both byte orders
//
// | System call | `sc`, number in r0; clobbers r0, r4 to r12, ctr, xer and cr0                        |
// | Arguments   | r3 to r8; result in r3, an errno if the overflow bit of cr0 is set                  |
// | clone       | flags, stack, parent_tid, tls, child_tid                                            |
// | Child entry | argument in r3; address in r12; r1 16-aligned, at a 96-byte frame with back chain 0 |
// | TLS         | r13                                                                                 |

pub(crate) use general::kernel_sigaction as SigAction;

pub(crate) const SYSCALL_ARGS: usize = 6;
pub(crate) const OWN_SIGNAL: (u32, &str) = (general::SIGSTKFLT, "SIGSTKFLT");
pub(crate) type Tls = RegisterTls;
pub(crate) const ABI: Abi =
    Abi { pointer_bias: 0x7000, index_bias: 0x8000, ..Abi::new(22, Variables::Above { gap: 0 }) };

macro_rules! id_call {
    ($plain:ident, $wide:ident) => {
        general::$plain
    };
}

#[inline]
pub(crate) unsafe fn syscall(number: u32, [a, b, c, d, e, f]: [usize; SYSCALL_ARGS]) -> usize {
    let result;
    // SAFETY: the caller answers for the call.
    unsafe {
        asm!(
            "sc",
            "bns 2f",
            "neg %r3, %r3", // An error, as the other ports give it.
            "2:",
            inlateout("r0") number as usize => _,
            inlateout("r3") a => result,
            inlateout("r4") b => _,
            inlateout("r5") c => _,
            inlateout("r6") d => _,
            inlateout("r7") e => _,
            inlateout("r8") f => _,
            out("r9") _, out("r10") _, out("r11") _, out("r12") _,
            out("ctr") _, out("xer") _, out("cr0") _,
            options(nostack),
        );
    }
    result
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
        "std %r30, -16(%r1)", // Save the caller's registers, in the red zone.
        "std %r31, -8(%r1)",
        ".cfi_offset %r30, -16",
        ".cfi_offset %r31, -8",
        "mr %r30, %r5",    // entry
        "mr %r31, %r6",    // arg
        "mr %r0, %r4",     // number
        "ld %r7, 32(%r3)", // The five arguments, the pointer to them last.
        "ld %r6, 24(%r3)",
        "ld %r5, 16(%r3)",
        "ld %r4, 8(%r3)",
        "ld %r3, 0(%r3)",
        "sc",
        "bns 2f",
        "neg %r3, %r3", // An error, as the other ports give it.
        "2:",
        "cmpdi %r3, 0",
        "beq 3f",
        // Parent, with a PID or an error.
        "ld %r30, -16(%r1)",
        "ld %r31, -8(%r1)",
        "blr",
        ".cfi_endproc",
        // Child, on its own stack.
        "3:",
        ".cfi_startproc",
        ".cfi_undefined lr",  // Unwinders stop here.
        "clrrdi %r1, %r1, 4", // Align.
        "stdu %r3, -96(%r1)", // The callee's header and parameter area. A zero back chain ends frame walks.
        "mr %r3, %r31",       // entry(arg), through r12, from which it finds its TOC
        "mr %r12, %r30",
        "mtctr %r12",
        "bctrl",
        "li %r0, {exit}",     // exit(its result)
        "sc",
        "trap",               // A filter refused exit.
        ".cfi_endproc",
        exit = const general::__NR_exit,
    )
}

pub(crate) unsafe fn unmap_and_exit(base: *mut u8, len: usize) -> ! {
    // SAFETY: nothing here uses the stack, and the caller gives the mapping up.
    unsafe {
        asm!(
            "sc",        // munmap(base, len)
            "li %r3, 0", // exit(0)
            "li %r0, {exit}",
            "sc",
            "trap",
            exit = const general::__NR_exit,
            in("r0") general::__NR_munmap as usize,
            in("r3") base,
            in("r4") len,
            options(noreturn, nostack),
        )
    }
}

#[inline]
pub(crate) fn thread_pointer() -> *mut u8 {
    let pointer;
    // SAFETY: this only reads a register.
    unsafe { asm!("mr {}, %r13", out(reg) pointer, options(nomem, nostack)) };
    pointer
}

#[inline]
pub(crate) unsafe fn set_thread_pointer(pointer: *mut u8) -> usize {
    // SAFETY: the caller answers for the pointer.
    unsafe { asm!("mr %r13, {}", in(reg) pointer, options(nostack)) };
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
                ".cfi_undefined lr", // The outermost frame.
                "bcl 20, 31, 2f",    // Find the TOC from this address.
                "2:",
                "mflr %r2",
                "addis %r2, %r2, .TOC.-2b@ha",
                "addi %r2, %r2, .TOC.-2b@l",
                "mr %r3, %r1",       // main(the kernel's stack pointer)
                "clrrdi %r1, %r1, 4",
                "li %r0, 0",
                "stdu %r0, -96(%r1)",
                "bl {main}",
                "nop",               // The linker may restore the TOC here.
                "trap",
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
            "addis %r3, %r13, 2b@tprel@ha", // The linker may shorten these, and knows only this register.
            "addi %r3, %r3, 2b@tprel@l",
            "blr"
        )
    };
}

// mips64 (n64), in both byte orders
//
// | System call | `syscall`, number in $2; clobbers $1, $3, $10 to $15, $24, $25, hi and lo |
// | Arguments   | $4 to $9; result in $2, an errno if $7 is not zero                        |
// | clone       | flags, stack, parent_tid, tls, child_tid                                  |
// | Child entry | argument in $4; address in $25; $sp 16-aligned; $fp is zero               |
// | TLS         | the hardware register $29                                                 |

pub(crate) use general::sigaction as SigAction;

pub(crate) const SYSCALL_ARGS: usize = 6;
pub(crate) const OWN_SIGNAL: (u32, &str) = (general::SIGEMT, "SIGEMT");
pub(crate) type Tls = RegisterTls;
pub(crate) const ABI: Abi = Abi {
    has_mips_got: true,
    pointer_bias: 0x7000,
    index_bias: 0x8000,
    // The last two bytes in memory are types of their own: R_MIPS_64 and R_MIPS_REL32.
    ..Abi::new(usize::from_be(18 << 8 | 3), Variables::Above { gap: 0 })
};

macro_rules! id_call {
    ($plain:ident, $wide:ident) => {
        general::$plain
    };
}

#[inline]
pub(crate) unsafe fn syscall(number: u32, [a, b, c, d, e, f]: [usize; SYSCALL_ARGS]) -> usize {
    // SAFETY: the caller answers for the call.
    unsafe { trap(a, b, c, d, e, f, number as usize) }
}

/// Out of line, because the kernel clobbers $1, which `asm!` cannot declare and rustc uses.
#[unsafe(naked)]
unsafe extern "C" fn trap(
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
    number: usize,
) -> usize {
    naked_asm!(
        ".set push",
        ".set reorder", // The assembler fills the delay slots.
        ".cfi_startproc",
        "move $2, $10", // number. The arguments are in place.
        "syscall",
        "beqz $7, 2f",
        "dnegu $2, $2", // An error, as the other ports give it.
        "2:",
        "jr $ra",
        ".cfi_endproc",
        ".set pop",
    )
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
        ".set push",
        ".set reorder",
        ".cfi_startproc",
        "daddiu $sp, $sp, -16", // Save the caller's registers.
        ".cfi_adjust_cfa_offset 16",
        "sd $16, 0($sp)",
        "sd $17, 8($sp)",
        ".cfi_rel_offset $16, 0",
        ".cfi_rel_offset $17, 8",
        "move $16, $6",  // entry
        "move $17, $7",  // arg
        "move $2, $5",   // number
        "ld $8, 32($4)", // The five arguments, the pointer to them last.
        "ld $7, 24($4)",
        "ld $6, 16($4)",
        "ld $5, 8($4)",
        "ld $4, 0($4)",
        "syscall",
        "beqz $7, 2f",
        "dnegu $2, $2",  // An error, as the other ports give it.
        "2:",
        "beqz $2, 3f",
        // Parent, with a PID or an error.
        "ld $16, 0($sp)",
        "ld $17, 8($sp)",
        "daddiu $sp, $sp, 16",
        ".cfi_adjust_cfa_offset -16",
        "jr $ra",
        ".cfi_endproc",
        // Child, on its own stack.
        "3:",
        ".cfi_startproc",
        ".cfi_undefined $31", // Unwinders stop here,
        "move $fp, $0",       // and so do frame-pointer walks.
        "li $8, -16",         // Align.
        "and $sp, $sp, $8",
        "move $4, $17",       // entry(arg), through $25, from which PIC code finds $gp
        "move $25, $16",
        "jalr $25",
        "move $4, $2",        // exit(its result)
        "li $2, {exit}",
        "syscall",
        "break",              // A filter refused exit.
        ".cfi_endproc",
        ".set pop",
        exit = const general::__NR_exit,
    )
}

pub(crate) unsafe fn unmap_and_exit(base: *mut u8, len: usize) -> ! {
    // SAFETY: nothing here uses the stack, and the caller gives the mapping up.
    unsafe {
        asm!(
            "syscall",     // munmap(base, len)
            "move $4, $0", // exit(0)
            "li $2, {exit}",
            "syscall",
            "break",
            exit = const general::__NR_exit,
            in("$2") general::__NR_munmap as usize,
            in("$4") base,
            in("$5") len,
            options(noreturn, nostack),
        )
    }
}

#[inline]
pub(crate) fn thread_pointer() -> *mut u8 {
    let pointer;
    // SAFETY: this only reads a register. On a processor that lacks it, the kernel stands in.
    unsafe {
        asm!(
            ".set push",
            ".set mips64r2",
            "rdhwr $3, $29",
            ".set pop",
            out("$3") pointer,
            options(nomem, nostack),
        );
    }
    pointer
}

#[inline]
pub(crate) unsafe fn set_thread_pointer(pointer: *mut u8) -> usize {
    // SAFETY: the caller answers for the pointer.
    unsafe { syscall(general::__NR_set_thread_area, [pointer as usize, 0, 0, 0, 0, 0]) }
}

#[doc(hidden)]
#[macro_export]
#[allow_internal_unstable(asm_experimental_arch)]
macro_rules! __port_start {
    ($main:ident) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn __start() -> ! {
            ::core::arch::naked_asm!(
                ".set push",
                ".set reorder",
                ".cfi_startproc",
                ".cfi_undefined $31", // The outermost frame.
                "move $fp, $0",
                "bal 2f",             // Leaves the address of this distance in $ra.
                "3:",
                ".word {main} - 3b",
                "2:",
                "lw $25, 0($ra)",
                "daddu $25, $25, $ra",
                "lui $gp, %hi(%neg(%gp_rel(3b)))",
                "daddiu $gp, $gp, %lo(%neg(%gp_rel(3b)))",
                "daddu $gp, $gp, $ra",
                "move $4, $sp",       // main(the kernel's stack pointer)
                "li $8, -16",
                "and $sp, $sp, $8",
                "jalr $25",
                "break",
                ".cfi_endproc",
                ".set pop",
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
            ".set push",
            ".set reorder",
            "lui $2, %tprel_hi(2b)",
            "daddiu $2, $2, %tprel_lo(2b)",
            "daddu $2, $2, $4",
            "jr $31",
            ".set pop"
        )
    };
}

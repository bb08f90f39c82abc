// mips (o32), in both byte orders
//
// | System call | `syscall`, number in $2; clobbers $1, $3, $8 to $15, $24, $25, hi and lo |
// | Arguments   | $4 to $7, then 16($sp) upwards; result in $2, an errno if $7 is not zero |
// | clone       | flags, stack, parent_tid, tls, child_tid                                 |
// | Child entry | argument in $4; address in $25; $sp 8-aligned; $fp is zero               |
// | TLS         | the hardware register $29                                                |

pub(crate) use general::sigaction as SigAction;

pub(crate) const SYSCALL_ARGS: usize = 7;
pub(crate) const OWN_SIGNAL: (u32, &str) = (general::SIGEMT, "SIGEMT");
pub(crate) type Tls = RegisterTls;
pub(crate) const ABI: Abi = Abi {
    has_mips_got: true,
    pointer_bias: 0x7000,
    index_bias: 0x8000,
    ..Abi::new(3, Variables::Above { gap: 0 })
};

macro_rules! id_call {
    ($plain:ident, $wide:ident) => {
        general::$plain
    };
}

#[inline]
pub(crate) unsafe fn syscall(number: u32, args: [usize; SYSCALL_ARGS]) -> usize {
    // SAFETY: the caller answers for the call.
    unsafe { trap(&args, number as usize) }
}

/// Out of line, because the kernel clobbers $1, which `asm!` cannot declare and rustc uses.
#[unsafe(naked)]
unsafe extern "C" fn trap(args: &[usize; SYSCALL_ARGS], number: usize) -> usize {
    naked_asm!(
        ".set push",
        ".set reorder", // The assembler fills the delay slots.
        ".cfi_startproc",
        "addiu $sp, $sp, -32",
        ".cfi_adjust_cfa_offset 32",
        "lw $8, 16($4)", // The last three arguments go on the stack,
        "lw $9, 20($4)",
        "lw $10, 24($4)",
        "sw $8, 16($sp)",
        "sw $9, 20($sp)",
        "sw $10, 24($sp)",
        "move $2, $5",   // number
        "lw $7, 12($4)", // the first four in registers.
        "lw $6, 8($4)",
        "lw $5, 4($4)",
        "lw $4, 0($4)",
        "syscall",
        "beqz $7, 2f",
        "negu $2, $2", // An error, as the other ports give it.
        "2:",
        "addiu $sp, $sp, 32",
        ".cfi_adjust_cfa_offset -32",
        "jr $ra",
        ".cfi_endproc",
        ".set pop",
    )
}

#[inline]
pub(crate) unsafe fn mmap(args: [usize; SYSCALL_ARGS]) -> usize {
    // SAFETY: the caller answers for the mapping.
    unsafe { syscall(general::__NR_mmap2, args) }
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
        "addiu $sp, $sp, -32", // Save the caller's registers.
        ".cfi_adjust_cfa_offset 32",
        "sw $16, 24($sp)",
        "sw $17, 28($sp)",
        ".cfi_rel_offset $16, 24",
        ".cfi_rel_offset $17, 28",
        "move $16, $6",  // entry
        "move $17, $7",  // arg
        "move $2, $5",   // number
        "lw $8, 16($4)", // The five arguments, the pointer to them last.
        "sw $8, 16($sp)",
        "lw $7, 12($4)",
        "lw $6, 8($4)",
        "lw $5, 4($4)",
        "lw $4, 0($4)",
        "syscall",
        "beqz $7, 2f",
        "negu $2, $2",   // An error, as the other ports give it.
        "2:",
        "beqz $2, 3f",
        // Parent, with a PID or an error.
        "lw $16, 24($sp)",
        "lw $17, 28($sp)",
        "addiu $sp, $sp, 32",
        ".cfi_adjust_cfa_offset -32",
        "jr $ra",
        ".cfi_endproc",
        // Child, on its own stack.
        "3:",
        ".cfi_startproc",
        ".cfi_undefined $31",  // Unwinders stop here,
        "move $fp, $0",        // and so do frame-pointer walks.
        "li $8, -8",           // Align.
        "and $sp, $sp, $8",
        "addiu $sp, $sp, -32", // 16 bytes for the callee, and 16 that every system call reads.
        "move $4, $17",        // entry(arg), through $25, from which PIC code finds $gp
        "move $25, $16",
        "jalr $25",
        "move $4, $2",         // exit(its result)
        "li $2, {exit}",
        "syscall",
        "break",               // A filter refused exit.
        ".cfi_endproc",
        ".set pop",
        exit = const general::__NR_exit,
    )
}

pub(crate) unsafe fn unmap_and_exit(base: *mut u8, len: usize) -> ! {
    static READABLE: [usize; 8] = [0; 8];
    // SAFETY: nothing here writes the stack, and the caller gives the mapping up.
    unsafe {
        asm!(
            "move $sp, $6", // Every system call reads four arguments from the stack.
            "syscall",      // munmap(base, len)
            "move $4, $0",  // exit(0)
            "li $2, {exit}",
            "syscall",
            "break",
            exit = const general::__NR_exit,
            in("$2") general::__NR_munmap,
            in("$4") base,
            in("$5") len,
            in("$6") &raw const READABLE,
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
            ".set mips32r2",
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
    unsafe { syscall(general::__NR_set_thread_area, [pointer as usize, 0, 0, 0, 0, 0, 0]) }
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
                "bal 2f",             // Leaves in $ra the address of these two distances.
                "3:",
                ".gpword 3b",
                ".word {main} - 3b",
                "2:",
                "lw $gp, 0($ra)",
                "subu $gp, $ra, $gp",
                "lw $25, 4($ra)",
                "addu $25, $25, $ra",
                "move $4, $sp",       // main(the kernel's stack pointer)
                "li $8, -8",
                "and $sp, $sp, $8",
                "addiu $sp, $sp, -32",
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
            "addiu $2, $2, %tprel_lo(2b)",
            "addu $2, $2, $4",
            "jr $31",
            ".set pop"
        )
    };
}

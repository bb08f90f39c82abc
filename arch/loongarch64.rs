// loongarch64
//
// | System call | `syscall 0`, number in a7; clobbers t0 to t8 |
// | Arguments   | a0 to a5; result in a0                       |
// | clone       | flags, stack, parent_tid, child_tid, tls     |
// | Child entry | argument in a0; sp 16-aligned; fp is zero    |
// | TLS         | tp                                           |

pub(crate) use general::kernel_sigaction as SigAction;

pub(crate) const SYSCALL_ARGS: usize = 6;
pub(crate) const OWN_SIGNAL: (u32, &str) = (general::SIGSTKFLT, "SIGSTKFLT");
pub(crate) type Tls = RegisterTls;
pub(crate) const ABI: Abi = Abi::new(3, Variables::Above { gap: 0 });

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
            "syscall 0",
            inlateout("$a7") number as usize => _, // The kernel overwrites it when it restarts a call.
            inlateout("$a0") a => result,
            in("$a1") b,
            in("$a2") c,
            in("$a3") d,
            in("$a4") e,
            in("$a5") f,
            out("$t0") _, out("$t1") _, out("$t2") _, out("$t3") _, out("$t4") _,
            out("$t5") _, out("$t6") _, out("$t7") _, out("$t8") _,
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
    [l.flags, l.stack, l.parent_tid, l.child_tid, l.tls]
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
        "move $a5, $a2",     // entry
        "move $a6, $a3",     // arg
        "move $a7, $a1",     // number
        "ld.d $a4, $a0, 32", // The five arguments, the pointer to them last.
        "ld.d $a3, $a0, 24",
        "ld.d $a2, $a0, 16",
        "ld.d $a1, $a0, 8",
        "ld.d $a0, $a0, 0",
        "syscall 0",
        "beqz $a0, 2f",
        // Parent, with a PID or an error.
        "ret",
        ".cfi_endproc",
        // Child, on its own stack.
        "2:",
        ".cfi_startproc",
        ".cfi_undefined 1",           // Unwinders stop here, with no ra,
        "move $fp, $zero",            // and so do frame-pointer walks.
        "bstrins.d $sp, $zero, 3, 0", // Align.
        "move $a0, $a6",              // entry(arg)
        "jirl $ra, $a5, 0",
        "li.w $a7, {exit}",           // exit(its result)
        "syscall 0",
        "break 0",                    // A filter refused exit.
        ".cfi_endproc",
        exit = const general::__NR_exit,
    )
}

pub(crate) unsafe fn unmap_and_exit(base: *mut u8, len: usize) -> ! {
    // SAFETY: nothing here uses the stack, and the caller gives the mapping up.
    unsafe {
        asm!(
            "syscall 0",       // munmap(base, len)
            "move $a0, $zero", // exit(0)
            "li.w $a7, {exit}",
            "syscall 0",
            "break 0",
            exit = const general::__NR_exit,
            in("$a7") general::__NR_munmap as usize,
            in("$a0") base,
            in("$a1") len,
            options(noreturn, nostack),
        )
    }
}

#[inline]
pub(crate) fn thread_pointer() -> *mut u8 {
    let pointer;
    // SAFETY: this only reads a register.
    unsafe { asm!("move {}, $tp", out(reg) pointer, options(nomem, nostack)) };
    pointer
}

#[inline]
pub(crate) unsafe fn set_thread_pointer(pointer: *mut u8) -> usize {
    // SAFETY: the caller answers for the pointer.
    unsafe { asm!("move $tp, {}", in(reg) pointer, options(nostack)) };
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
                ".cfi_undefined 1", // The outermost frame.
                "move $fp, $zero",
                "move $a0, $sp",    // main(the kernel's stack pointer)
                "bstrins.d $sp, $zero, 3, 0",
                "bl {main}",
                "break 0",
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
            "lu12i.w $a1, %le_hi20(2b)",
            "ori $a1, $a1, %le_lo12(2b)",
            "add.d $a0, $a0, $a1",
            "ret"
        )
    };
}

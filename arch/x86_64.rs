// x86_64
//
// | System call | `syscall`, number in rax; clobbers rcx and r11           |
// | Arguments   | rdi rsi rdx r10 r8 r9; result in rax                     |
// | clone       | flags, stack, parent_tid, child_tid, tls                 |
// | Child entry | argument in rdi; rsp 16-aligned at the call; rbp is zero |
// | TLS         | the FS base                                              |

pub(crate) use general::kernel_sigaction as SigAction;

pub(crate) const SYSCALL_ARGS: usize = 6;
pub(crate) const OWN_SIGNAL: (u32, &str) = (general::SIGSTKFLT, "SIGSTKFLT");
pub(crate) type Tls = RegisterTls;
pub(crate) const ABI: Abi = Abi {
    restorer: Some((general::SA_RESTORER, return_from_handler)),
    ..Abi::new(8, Variables::Below)
};

macro_rules! id_call {
    ($plain:ident, $wide:ident) => {
        general::$plain
    };
}

#[inline]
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
        "push rbx", // The call leaves only r9 free, and the child needs two registers.
        ".cfi_adjust_cfa_offset 8",
        ".cfi_rel_offset rbx, 0",
        "mov rbx, rdx",        // entry
        "mov r9, rcx",         // arg
        "mov eax, esi",        // number
        "mov r8, [rdi + 32]",  // The five arguments, the pointer to them last.
        "mov r10, [rdi + 24]",
        "mov rdx, [rdi + 16]",
        "mov rsi, [rdi + 8]",
        "mov rdi, [rdi]",
        "syscall",
        "test rax, rax",
        "jz 2f",
        // Parent, with a PID or an error.
        "pop rbx",
        ".cfi_adjust_cfa_offset -8",
        ".cfi_restore rbx",
        "ret",
        ".cfi_endproc",
        // Child, on its own stack.
        "2:",
        ".cfi_startproc",
        ".cfi_undefined rip", // Unwinders stop here,
        "xor ebp, ebp",       // and so do frame-pointer walks.
        "and rsp, -16",       // Align.
        "mov rdi, r9",        // entry(arg)
        "call rbx",
        "mov edi, eax",       // exit(its result)
        "mov eax, {exit}",
        "syscall",
        "ud2",                // A filter refused exit.
        ".cfi_endproc",
        exit = const general::__NR_exit,
    )
}

pub(crate) unsafe fn unmap_and_exit(base: *mut u8, len: usize) -> ! {
    // SAFETY: nothing here uses the stack, and the caller gives the mapping up.
    unsafe {
        asm!(
            "syscall",         // munmap(base, len)
            "xor edi, edi",    // exit(0)
            "mov eax, {exit}",
            "syscall",
            "ud2",
            exit = const general::__NR_exit,
            in("rax") general::__NR_munmap as usize,
            in("rdi") base,
            in("rsi") len,
            options(noreturn, nostack),
        )
    }
}

#[inline]
pub(crate) fn thread_pointer() -> *mut u8 {
    let pointer;
    // SAFETY: this is used with storage whose first word is its own address.
    unsafe { asm!("mov {}, fs:[0]", out(reg) pointer, options(readonly, nostack)) };
    pointer
}

#[inline]
pub(crate) unsafe fn set_thread_pointer(pointer: *mut u8) -> usize {
    // SAFETY: the caller answers for the pointer.
    unsafe {
        syscall(
            general::__NR_arch_prctl,
            [general::ARCH_SET_FS as usize, pointer as usize, 0, 0, 0, 0],
        )
    }
}

#[inline]
pub(crate) unsafe fn set_thread_pointer_directly(pointer: *mut u8, hwcap2: usize) -> bool {
    const FSGSBASE: usize = 1 << 1;
    if hwcap2 & FSGSBASE != 0 {
        // SAFETY: the kernel has enabled the instruction, and the caller answers for the pointer.
        unsafe { asm!("wrfsbase {}", in(reg) pointer, options(nostack)) };
    }
    hwcap2 & FSGSBASE != 0
}

/// On this port, a debug build calls even `memset` through the GOT.
#[inline(always)]
pub(crate) unsafe fn early_syscall(number: u32, a: usize, b: usize, c: usize) {
    // SAFETY: the caller answers for the call.
    unsafe { sc::syscall3(number as usize, a, b, c) };
}

/// Debuggers know a signal frame by exactly these two instructions.
#[unsafe(naked)]
unsafe extern "C" fn return_from_handler() {
    naked_asm!("mov rax, {number}", "syscall", number = const general::__NR_rt_sigreturn)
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
                ".cfi_undefined rip", // The outermost frame.
                "xor ebp, ebp",
                "mov rdi, rsp",       // main(the kernel's stack pointer)
                "and rsp, -16",
                "call {main}",
                "ud2",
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
            "leaq 2b@tpoff(%rdi), %rax",
            "ret";
            att_syntax
        )
    };
}

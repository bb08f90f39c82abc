// arm (EABI). Every instruction here is valid in both Thumb-2 and ARM, from ARMv4T on.
//
// | System call | `svc 0`, number in r7                               |
// | Arguments   | r0 to r5; result in r0                              |
// | clone       | flags, stack, parent_tid, tls, child_tid            |
// | Child entry | argument in r0; sp 8-aligned; r7 and r11 are zero   |
// | TLS         | TPIDRURO                                            |

pub(crate) use general::kernel_sigaction as SigAction;

pub(crate) const SYSCALL_ARGS: usize = 6;
pub(crate) const OWN_SIGNAL: (u32, &str) = (general::SIGSTKFLT, "SIGSTKFLT");
pub(crate) type Tls = RegisterTls;
pub(crate) const ABI: Abi = Abi::new(23, Variables::Above { gap: 8 });

macro_rules! id_call {
    ($plain:ident, $wide:ident) => {
        general::$wide
    };
}

#[inline]
pub(crate) unsafe fn syscall(number: u32, [a, b, c, d, e, f]: [usize; SYSCALL_ARGS]) -> usize {
    let result;
    // SAFETY: the caller answers for the call. r7 is Thumb's frame pointer, which `asm!` refuses,
    // so it is put back; every operand is in a named register, so none of them is r7.
    unsafe {
        asm!(
            "mov lr, r7",  // Save r7.
            "mov r7, r12", // number
            "svc #0",
            "mov r7, lr",
            in("r12") number,
            out("lr") _,
            inlateout("r0") a => result,
            in("r1") b,
            in("r2") c,
            in("r3") d,
            in("r4") e,
            in("r5") f,
            options(nostack),
        );
    }
    result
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
        ".fnstart",
        ".cfi_startproc",
        ".save {{r4-r7}}",
        "push {{r4-r7}}", // Save the caller's registers.
        ".cfi_adjust_cfa_offset 16",
        ".cfi_rel_offset r4, 0",
        ".cfi_rel_offset r5, 4",
        ".cfi_rel_offset r6, 8",
        ".cfi_rel_offset r7, 12",
        "mov r5, r2",         // entry
        "mov r6, r3",         // arg
        "mov r7, r1",         // number
        "ldm r0, {{r0-r4}}",  // The five arguments.
        "svc #0",
        "cmp r0, #0",
        "beq 2f",
        // Parent, with a PID or an error.
        "pop {{r4-r7}}",
        ".cfi_adjust_cfa_offset -16",
        "bx lr",
        ".cfi_endproc",
        ".cantunwind", // Nothing unwinds through either half, and this needs no personality routine.
        // Child, on its own stack.
        "2:",
        ".cfi_startproc",
        ".cfi_undefined lr", // Unwinders stop here,
        "mov r7, r0",        // and so do frame-pointer walks, Thumb's
        "mov r11, r0",       // and ARM's.
        "mov r0, sp",        // Align.
        "bic r0, r0, #7",
        "mov sp, r0",
        "mov r0, r6",        // entry(arg), in either instruction set
        "bl 3f",
        "movs r7, #{exit}",  // exit(its result)
        "svc #0",
        "udf #0",            // A filter refused exit.
        "3:",
        "bx r5",             // With the `bl`, this is the `blx` that ARMv4T lacks.
        ".cfi_endproc",
        ".fnend",
        exit = const general::__NR_exit,
    )
}

pub(crate) unsafe fn unmap_and_exit(base: *mut u8, len: usize) -> ! {
    // SAFETY: nothing here uses the stack, and the caller gives the mapping up.
    unsafe {
        asm!(
            "movs r7, #{munmap}", // munmap(base, len)
            "svc #0",
            "movs r0, #0",        // exit(0)
            "movs r7, #{exit}",
            "svc #0",
            "udf #0",
            munmap = const general::__NR_munmap,
            exit = const general::__NR_exit,
            in("r0") base,
            in("r1") len,
            options(noreturn, nostack),
        )
    }
}

/// The targets with no 64-bit atomics are those before ARMv6, whose processors lack the register.
/// There the kernel has a function for it, at a fixed address.
#[inline]
pub(crate) fn thread_pointer() -> *mut u8 {
    if cfg!(not(target_has_atomic = "64")) {
        // SAFETY: a kernel for such a processor maps the function into every process.
        return unsafe { core::mem::transmute::<usize, extern "C" fn() -> *mut u8>(0xffff_0fe0)() };
    }
    let pointer;
    // SAFETY: this only reads a register.
    unsafe { asm!("mrc p15, 0, {}, c13, c0, 3", out(reg) pointer, options(nomem, nostack)) };
    pointer
}

#[inline]
pub(crate) unsafe fn set_thread_pointer(pointer: *mut u8) -> usize {
    // SAFETY: the caller answers for the pointer.
    unsafe { syscall(general::__ARM_NR_set_tls, [pointer as usize, 0, 0, 0, 0, 0]) }
}

#[doc(hidden)]
#[macro_export]
macro_rules! __port_start {
    ($main:ident) => {
        // A naked function, because only the compiler knows whether to mark the symbol as Thumb.
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn _start() -> ! {
            ::core::arch::naked_asm!(
                ".fnstart",
                ".cantunwind", // The outermost frame.
                "movs r7, #0",
                "mov r11, r7",
                "mov r0, sp",  // main(the kernel's stack pointer)
                "bic r1, r0, #7",
                "mov sp, r1",
                "bl {main}",
                "udf #0",
                ".fnend",
                main = sym $main,
            )
        }

        // Compiled code gets the thread pointer from this function, which changes only r0.
        mod __bareclone_port {
            #[unsafe(naked)]
            unsafe extern "C" fn read_pointer() {
                #[cfg(target_has_atomic = "64")]
                ::core::arch::naked_asm!("mrc p15, 0, r0, c13, c0, 3", "bx lr");
                #[cfg(not(target_has_atomic = "64"))]
                ::core::arch::naked_asm!("ldr r0, =0xffff0fe0", "bx r0", ".ltorg");
            }
            $crate::__default_symbol!("__aeabi_read_tp" = read_pointer);
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __port_variable {
    ($type:ty) => {
        $crate::__with_variable!(
            $type;
            "ldr r1, 3f",
            "adds r0, r0, r1",
            "bx lr",
            ".balign 4",
            ".set .Lbareclone_variable, 2b", // The assembler takes only a name before the bracket.
            "3: .word .Lbareclone_variable(tpoff)"
        )
    };
}

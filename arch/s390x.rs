// s390x
//
// | System call | `svc 0`, number in r1                                                  |
// | Arguments   | r2 to r7; result in r2                                                 |
// | clone       | stack, flags, parent_tid, child_tid, tls                               |
// | Child entry | argument in r2; r15 8-aligned, below a 160-byte area with back chain 0 |
// | TLS         | a0 (the high half) and a1                                              |

pub(crate) use general::kernel_sigaction as SigAction;

pub(crate) const SYSCALL_ARGS: usize = 6;
pub(crate) const OWN_SIGNAL: (u32, &str) = (general::SIGSTKFLT, "SIGSTKFLT");
pub(crate) type Tls = RegisterTls;
pub(crate) const ABI: Abi = Abi::new(12, Variables::Below);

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
            "svc 0",
            in("r1") number as usize,
            inlateout("r2") a => result,
            in("r3") b,
            in("r4") c,
            in("r5") d,
            in("r6") e,
            in("r7") f,
            options(nostack),
        );
    }
    result
}

#[inline]
pub(crate) unsafe fn mmap(args: [usize; SYSCALL_ARGS]) -> usize {
    // SAFETY: the caller answers for the mapping. This port passes the six arguments in memory.
    unsafe { syscall(general::__NR_mmap, [&raw const args as usize, 0, 0, 0, 0, 0]) }
}

#[inline]
pub(crate) fn clone_order(l: LegacyArgs) -> [usize; 5] {
    [l.stack, l.flags, l.parent_tid, l.child_tid, l.tls]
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
        "stmg %r6, %r7, 48(%r15)", // Save the caller's registers, in the area that it provides.
        ".cfi_offset %r6, -112",
        ".cfi_offset %r7, -104",
        "lgr %r7, %r4",            // entry
        "lgr %r0, %r5",            // arg
        "lgr %r1, %r3",            // number
        "lmg %r2, %r6, 0(%r2)",    // The five arguments.
        "svc 0",
        "ltgr %r2, %r2",
        "jz 2f",
        // Parent, with a PID or an error.
        "lmg %r6, %r7, 48(%r15)",
        "br %r14",
        ".cfi_endproc",
        // Child, on its own stack.
        "2:",
        ".cfi_startproc",
        ".cfi_undefined %r14", // Unwinders stop here.
        "nill %r15, 0xfff8",   // Align.
        "aghi %r15, -160",     // The area in which the callee saves registers.
        "stg %r2, 0(%r15)",    // A zero back chain ends frame walks.
        "lgr %r2, %r0",        // entry(arg)
        "basr %r14, %r7",
        "svc {exit}",          // exit(its result)
        ".short 0",            // A filter refused exit.
        ".cfi_endproc",
        exit = const general::__NR_exit,
    )
}

pub(crate) unsafe fn unmap_and_exit(base: *mut u8, len: usize) -> ! {
    // SAFETY: nothing here uses the stack, and the caller gives the mapping up.
    unsafe {
        asm!(
            "svc {munmap}", // munmap(base, len)
            "lghi %r2, 0",  // exit(0)
            "svc {exit}",
            ".short 0",
            munmap = const general::__NR_munmap,
            exit = const general::__NR_exit,
            in("r2") base,
            in("r3") len,
            options(noreturn, nostack),
        )
    }
}

#[inline]
pub(crate) fn thread_pointer() -> *mut u8 {
    let pointer;
    // SAFETY: this only reads two registers.
    unsafe {
        asm!("ear {0}, %a0", "sllg {0}, {0}, 32", "ear {0}, %a1", out(reg) pointer, options(nomem, nostack))
    };
    pointer
}

#[inline]
pub(crate) unsafe fn set_thread_pointer(pointer: *mut u8) -> usize {
    // SAFETY: the caller answers for the pointer.
    unsafe {
        asm!("sar %a1, {0}", "srlg {0}, {0}, 32", "sar %a0, {0}", inout(reg) pointer => _, options(nostack))
    };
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
                ".cfi_undefined %r14", // The outermost frame.
                "lgr %r2, %r15",       // main(the kernel's stack pointer)
                "nill %r15, 0xfff8",
                "aghi %r15, -160",
                "xc 0(8, %r15), 0(%r15)",
                "brasl %r14, {main}",
                ".short 0",
                ".cfi_endproc",
                main = sym $main,
            )
        }

        mod __bareclone_port {
            /// Its argument counts from the GOT, which r12 points to.
            #[unsafe(naked)]
            unsafe extern "C" fn distance() {
                ::core::arch::naked_asm!("agr %r2, %r12", "jg {body}", body = sym body)
            }

            extern "C" fn body(index: &[usize; 2]) -> usize {
                $crate::rt::symbols::distance(index)
            }

            $crate::__default_symbol!("__tls_get_offset" = distance);
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __port_variable {
    ($type:ty) => {
        $crate::__with_variable!(
            $type;
            "larl %r1, 3f",
            "ag %r2, 0(%r1)",
            "br %r14",
            ".balign 8",
            "3: .quad 2b@ntpoff"
        )
    };
}

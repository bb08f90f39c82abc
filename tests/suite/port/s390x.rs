// s390x. `support::port` says what each item is.

pub const STACK_ALIGN: usize = 8;
pub const PUSHED_BY_CALL: usize = 0;
pub const CALLEE_AREA: usize = 160;
pub const NUMBERS: [i32; 5] = [17, 10, 19, 38, 95];
pub const RESTORER: Option<(u32, unsafe extern "C" fn())> = None;
pub const SAVED_REGISTERS: usize = 8;

pub unsafe fn mmap(args: [usize; 6]) -> Result<usize, bareclone::Errno> {
    unsafe { bareclone::syscall(linux_raw_sys::general::__NR_mmap, [args.as_ptr() as usize]) }
}

#[unsafe(naked)]
pub unsafe extern "C" fn record_entry(out: *mut c_void) -> c_int {
    naked_asm!("stg %r15, 0(%r2)", "mvc 8(8, %r2), 0(%r15)", "lghi %r2, 0", "br %r14",)
}

#[unsafe(naked)]
pub unsafe extern "C" fn call_with_registers(
    registers: &mut [usize; SAVED_REGISTERS],
    function: extern "C" fn(),
) {
    naked_asm!(
        "stmg %r6, %r15, 48(%r15)",
        "aghi %r15, -168",
        "stg %r2, 160(%r15)",
        "lmg %r6, %r13, 0(%r2)",
        "basr %r14, %r3",
        "lg %r2, 160(%r15)",
        "stmg %r6, %r13, 0(%r2)",
        "lmg %r6, %r15, 216(%r15)",
        "br %r14",
    )
}

pub fn tls_argument(pointer: usize) -> *mut c_void {
    pointer as *mut c_void
}

pub fn thread_pointer() -> usize {
    let (high, low): (u32, u32);
    unsafe { core::arch::asm!("ear {}, %a0", "ear {}, %a1", out(reg) high, out(reg) low) };
    (high as usize) << 32 | low as usize
}

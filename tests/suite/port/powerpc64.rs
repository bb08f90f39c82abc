// powerpc64. `support::port` says what each item is.

pub const STACK_ALIGN: usize = 16;
pub const PUSHED_BY_CALL: usize = 0;
pub const CALLEE_AREA: usize = 96;
pub const NUMBERS: [i32; 5] = [17, 10, 19, 38, 95];
pub const RESTORER: Option<(u32, unsafe extern "C" fn())> = None;
pub const SAVED_REGISTERS: usize = 18;

pub unsafe fn mmap(args: [usize; 6]) -> Result<usize, bareclone::Errno> {
    unsafe { bareclone::syscall(linux_raw_sys::general::__NR_mmap, args) }
}

#[unsafe(naked)]
pub unsafe extern "C" fn record_entry(out: *mut c_void) -> c_int {
    naked_asm!("std %r1, 0(%r3)", "ld %r0, 0(%r1)", "std %r0, 8(%r3)", "li %r3, 0", "blr",)
}

#[unsafe(naked)]
pub unsafe extern "C" fn call_with_registers(
    registers: &mut [usize; SAVED_REGISTERS],
    function: extern "C" fn(),
) {
    naked_asm!(
        "mflr %r0",
        "std %r0, 16(%r1)",
        "stdu %r1, -48(%r1)",
        "std %r2, 24(%r1)",
        "std %r3, 32(%r1)",
        ".irp r, 14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
        "ld %r0, 8 * (\\r - 14)(%r3)",
        "std \\r, 8 * (\\r - 14)(%r3)",
        "mr \\r, %r0",
        ".endr",
        "mr %r12, %r4",
        "mtctr %r12",
        "bctrl",
        "ld %r2, 24(%r1)",
        "ld %r3, 32(%r1)",
        ".irp r, 14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
        "ld %r0, 8 * (\\r - 14)(%r3)",
        "std \\r, 8 * (\\r - 14)(%r3)",
        "mr \\r, %r0",
        ".endr",
        "addi %r1, %r1, 48",
        "ld %r0, 16(%r1)",
        "mtlr %r0",
        "blr",
    )
}

pub fn tls_argument(pointer: usize) -> *mut c_void {
    pointer as *mut c_void
}

pub fn thread_pointer() -> usize {
    let pointer;
    unsafe { core::arch::asm!("mr {}, %r13", out(reg) pointer) };
    pointer
}

// aarch64. `support::port` says what each item is.

pub const STACK_ALIGN: usize = 16;
pub const PUSHED_BY_CALL: usize = 0;
pub const CALLEE_AREA: usize = 0;
pub const NUMBERS: [i32; 5] = [17, 10, 19, 38, 95];
pub const RESTORER: Option<(u32, unsafe extern "C" fn())> = None;
pub const SAVED_REGISTERS: usize = 11;

pub unsafe fn mmap(args: [usize; 6]) -> Result<usize, bareclone::Errno> {
    unsafe { bareclone::syscall(linux_raw_sys::general::__NR_mmap, args) }
}

#[unsafe(naked)]
pub unsafe extern "C" fn record_entry(out: *mut c_void) -> c_int {
    naked_asm!("mov x1, sp", "stp x1, x29, [x0]", "mov x0, xzr", "ret",)
}

#[unsafe(naked)]
pub unsafe extern "C" fn call_with_registers(
    registers: &mut [usize; SAVED_REGISTERS],
    function: extern "C" fn(),
) {
    naked_asm!(
        "stp x0, x30, [sp, #-16]!",
        ".set .Lat, 0",
        ".irp r, x19,x20,x21,x22,x23,x24,x25,x26,x27,x28,x29",
        "ldr x9, [x0, .Lat]",
        "str \\r, [x0, .Lat]",
        "mov \\r, x9",
        ".set .Lat, .Lat + 8",
        ".endr",
        "blr x1",
        "ldp x0, x30, [sp], #16",
        ".set .Lat, 0",
        ".irp r, x19,x20,x21,x22,x23,x24,x25,x26,x27,x28,x29",
        "ldr x9, [x0, .Lat]",
        "str \\r, [x0, .Lat]",
        "mov \\r, x9",
        ".set .Lat, .Lat + 8",
        ".endr",
        "ret",
    )
}

pub fn tls_argument(pointer: usize) -> *mut c_void {
    pointer as *mut c_void
}

pub fn thread_pointer() -> usize {
    let pointer;
    unsafe { core::arch::asm!("mrs {}, tpidr_el0", out(reg) pointer) };
    pointer
}

// arm. `support::port` says what each item is.

pub const STACK_ALIGN: usize = 8;
pub const PUSHED_BY_CALL: usize = 0;
pub const CALLEE_AREA: usize = 0;
pub const NUMBERS: [i32; 5] = [17, 10, 19, 38, 95];
pub const RESTORER: Option<(u32, unsafe extern "C" fn())> = None;
pub const SAVED_REGISTERS: usize = 8;

pub unsafe fn mmap(args: [usize; 6]) -> Result<usize, bareclone::Errno> {
    unsafe { bareclone::syscall(linux_raw_sys::general::__NR_mmap2, args) }
}

#[unsafe(naked)]
pub unsafe extern "C" fn record_entry(out: *mut c_void) -> c_int {
    naked_asm!("mov r1, sp", "orr r2, r7, r11", "stm r0, {{r1, r2}}", "movs r0, #0", "bx lr",)
}

#[unsafe(naked)]
pub unsafe extern "C" fn call_with_registers(
    registers: &mut [usize; SAVED_REGISTERS],
    function: extern "C" fn(),
) {
    naked_asm!(
        "push {{r0, lr}}",
        ".set .Lat, 0",
        ".irp r, r4,r5,r6,r7,r8,r9,r10,r11",
        "ldr r2, [r0, #.Lat]",
        "str \\r, [r0, #.Lat]",
        "mov \\r, r2",
        ".set .Lat, .Lat + 4",
        ".endr",
        "blx r1",
        "pop {{r0, lr}}",
        ".set .Lat, 0",
        ".irp r, r4,r5,r6,r7,r8,r9,r10,r11",
        "ldr r2, [r0, #.Lat]",
        "str \\r, [r0, #.Lat]",
        "mov \\r, r2",
        ".set .Lat, .Lat + 4",
        ".endr",
        "bx lr",
    )
}

pub fn tls_argument(pointer: usize) -> *mut c_void {
    pointer as *mut c_void
}

pub fn thread_pointer() -> usize {
    let pointer;
    unsafe { core::arch::asm!("mrc p15, 0, {}, c13, c0, 3", out(reg) pointer) };
    pointer
}

// loongarch64. `support::port` says what each item is.

pub const STACK_ALIGN: usize = 16;
pub const PUSHED_BY_CALL: usize = 0;
pub const CALLEE_AREA: usize = 0;
pub const NUMBERS: [i32; 5] = [17, 10, 19, 38, 95];
pub const RESTORER: Option<(u32, unsafe extern "C" fn())> = None;
pub const SAVED_REGISTERS: usize = 10;

pub unsafe fn mmap(args: [usize; 6]) -> Result<usize, bareclone::Errno> {
    unsafe { bareclone::syscall(linux_raw_sys::general::__NR_mmap, args) }
}

#[unsafe(naked)]
pub unsafe extern "C" fn record_entry(out: *mut c_void) -> c_int {
    naked_asm!("st.d $sp, $a0, 0", "st.d $fp, $a0, 8", "move $a0, $zero", "ret",)
}

#[unsafe(naked)]
pub unsafe extern "C" fn call_with_registers(
    registers: &mut [usize; SAVED_REGISTERS],
    function: extern "C" fn(),
) {
    naked_asm!(
        "addi.d $sp, $sp, -16",
        "st.d $a0, $sp, 0",
        "st.d $ra, $sp, 8",
        ".set .Lat, 0",
        ".irp r, $s0,$s1,$s2,$s3,$s4,$s5,$s6,$s7,$s8,$fp",
        "ld.d $t0, $a0, .Lat",
        "st.d \\r, $a0, .Lat",
        "move \\r, $t0",
        ".set .Lat, .Lat + 8",
        ".endr",
        "jirl $ra, $a1, 0",
        "ld.d $a0, $sp, 0",
        "ld.d $ra, $sp, 8",
        "addi.d $sp, $sp, 16",
        ".set .Lat, 0",
        ".irp r, $s0,$s1,$s2,$s3,$s4,$s5,$s6,$s7,$s8,$fp",
        "ld.d $t0, $a0, .Lat",
        "st.d \\r, $a0, .Lat",
        "move \\r, $t0",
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
    unsafe { core::arch::asm!("move {}, $tp", out(reg) pointer) };
    pointer
}

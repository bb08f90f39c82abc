// mips64. `support::port` says what each item is.

pub const STACK_ALIGN: usize = 16;
pub const PUSHED_BY_CALL: usize = 0;
pub const CALLEE_AREA: usize = 0;
pub const NUMBERS: [i32; 5] = [18, 16, 23, 89, 122];
pub const RESTORER: Option<(u32, unsafe extern "C" fn())> = None;
pub const SAVED_REGISTERS: usize = 9;

pub unsafe fn mmap(args: [usize; 6]) -> Result<usize, bareclone::Errno> {
    unsafe { bareclone::syscall(linux_raw_sys::general::__NR_mmap, args) }
}

#[unsafe(naked)]
pub unsafe extern "C" fn record_entry(out: *mut c_void) -> c_int {
    naked_asm!(
        ".set push",
        ".set reorder",
        "sd $sp, 0($4)",
        "sd $fp, 8($4)",
        "move $2, $0",
        "jr $ra",
        ".set pop",
    )
}

#[unsafe(naked)]
pub unsafe extern "C" fn call_with_registers(
    registers: &mut [usize; SAVED_REGISTERS],
    function: extern "C" fn(),
) {
    naked_asm!(
        ".set push",
        ".set reorder",
        "daddiu $sp, $sp, -16",
        "sd $4, 0($sp)",
        "sd $ra, 8($sp)",
        ".set slot, 0",
        ".irp r, $16,$17,$18,$19,$20,$21,$22,$23,$30",
        "ld $8, slot($4)",
        "sd \\r, slot($4)",
        "move \\r, $8",
        ".set slot, slot + 8",
        ".endr",
        "move $25, $5",
        "jalr $25",
        "ld $4, 0($sp)",
        "ld $ra, 8($sp)",
        "daddiu $sp, $sp, 16",
        ".set slot, 0",
        ".irp r, $16,$17,$18,$19,$20,$21,$22,$23,$30",
        "ld $8, slot($4)",
        "sd \\r, slot($4)",
        "move \\r, $8",
        ".set slot, slot + 8",
        ".endr",
        "jr $ra",
        ".set pop",
    )
}

pub fn tls_argument(pointer: usize) -> *mut c_void {
    pointer as *mut c_void
}

pub fn thread_pointer() -> usize {
    let pointer;
    unsafe { core::arch::asm!("rdhwr $3, $29", out("$3") pointer) };
    pointer
}

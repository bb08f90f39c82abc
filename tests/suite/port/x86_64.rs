// x86_64. `support::port` says what each item is.

pub const STACK_ALIGN: usize = 16;
pub const PUSHED_BY_CALL: usize = 8;
pub const CALLEE_AREA: usize = 0;
pub const NUMBERS: [i32; 5] = [17, 10, 19, 38, 95];
pub const RESTORER: Option<(u32, unsafe extern "C" fn())> =
    Some((linux_raw_sys::general::SA_RESTORER, restore));
pub const SAVED_REGISTERS: usize = 6;

#[unsafe(naked)]
unsafe extern "C" fn restore() {
    naked_asm!("mov eax, {}", "syscall", const linux_raw_sys::general::__NR_rt_sigreturn)
}

pub unsafe fn mmap(args: [usize; 6]) -> Result<usize, bareclone::Errno> {
    unsafe { bareclone::syscall(linux_raw_sys::general::__NR_mmap, args) }
}

#[unsafe(naked)]
pub unsafe extern "C" fn record_entry(out: *mut c_void) -> c_int {
    naked_asm!("mov [rdi], rsp", "mov [rdi + 8], rbp", "xor eax, eax", "ret",)
}

#[unsafe(naked)]
pub unsafe extern "C" fn call_with_registers(
    registers: &mut [usize; SAVED_REGISTERS],
    function: extern "C" fn(),
) {
    naked_asm!(
        "push rdi",
        ".set .Lat, 0",
        ".irp r, rbx,rbp,r12,r13,r14,r15",
        "xchg \\r, [rdi + .Lat]",
        ".set .Lat, .Lat + 8",
        ".endr",
        "call rsi",
        "pop rdi",
        ".set .Lat, 0",
        ".irp r, rbx,rbp,r12,r13,r14,r15",
        "xchg \\r, [rdi + .Lat]",
        ".set .Lat, .Lat + 8",
        ".endr",
        "ret",
    )
}

pub fn tls_argument(pointer: usize) -> *mut c_void {
    pointer as *mut c_void
}

pub fn thread_pointer() -> usize {
    const ARCH_GET_FS: usize = 0x1003;
    let mut pointer = 0;
    super::sys!(linux_raw_sys::general::__NR_arch_prctl, ARCH_GET_FS, &raw mut pointer).unwrap();
    pointer
}

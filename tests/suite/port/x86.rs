// x86. `support::port` says what each item is.

pub const STACK_ALIGN: usize = 16;
pub const PUSHED_BY_CALL: usize = 4;
pub const CALLEE_AREA: usize = 4;
pub const NUMBERS: [i32; 5] = [17, 10, 19, 38, 95];
pub const RESTORER: Option<(u32, unsafe extern "C" fn())> = None;
pub const SAVED_REGISTERS: usize = 4;

pub unsafe fn mmap(args: [usize; 6]) -> Result<usize, bareclone::Errno> {
    unsafe { bareclone::syscall(linux_raw_sys::general::__NR_mmap2, args) }
}

#[unsafe(naked)]
pub unsafe extern "C" fn record_entry(out: *mut c_void) -> c_int {
    naked_asm!("mov eax, [esp + 4]", "mov [eax], esp", "mov [eax + 4], ebp", "xor eax, eax", "ret",)
}

#[unsafe(naked)]
pub unsafe extern "C" fn call_with_registers(
    registers: &mut [usize; SAVED_REGISTERS],
    function: extern "C" fn(),
) {
    naked_asm!(
        "mov eax, [esp + 4]",
        ".set .Lat, 0",
        ".irp r, ebx,esi,edi,ebp",
        "xchg \\r, [eax + .Lat]",
        ".set .Lat, .Lat + 4",
        ".endr",
        "sub esp, 12",
        "call dword ptr [esp + 20]",
        "add esp, 12",
        "mov eax, [esp + 4]",
        ".set .Lat, 0",
        ".irp r, ebx,esi,edi,ebp",
        "xchg \\r, [eax + .Lat]",
        ".set .Lat, .Lat + 4",
        ".endr",
        "ret",
    )
}

pub fn tls_argument(pointer: usize) -> *mut c_void {
    // A `user_desc` for a flat segment. Let the kernel pick an entry, and select it, for the child.
    let desc = alloc::boxed::Box::leak(alloc::boxed::Box::new([usize::MAX, 0, 0xfffff, 0x51]));
    super::sys!(linux_raw_sys::general::__NR_set_thread_area, desc.as_mut_ptr()).unwrap();
    unsafe { core::arch::asm!("mov gs, {:e}", in(reg) desc[0] << 3 | 3) };
    desc[1] = pointer;
    desc.as_mut_ptr().cast()
}

pub fn thread_pointer() -> usize {
    let selector: usize;
    unsafe { core::arch::asm!("mov {:e}, gs", out(reg) selector) };
    let mut desc = [(selector & 0xffff) >> 3, 0, 0, 0];
    let _ = super::sys!(linux_raw_sys::general::__NR_get_thread_area, &raw mut desc);
    desc[1]
}

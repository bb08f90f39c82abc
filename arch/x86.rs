// x86
//
// | System call | `int 0x80`, number in eax                                  |
// | Arguments   | ebx ecx edx esi edi ebp; result in eax                     |
// | clone       | flags, stack, parent_tid, tls, child_tid                   |
// | Child entry | argument pushed; esp 16-aligned at the call; ebp is zero   |
// | TLS         | a `user_desc` for a GDT entry, which GS has to select      |

pub(crate) use general::kernel_sigaction as SigAction;

pub(crate) const SYSCALL_ARGS: usize = 6;
pub(crate) const OWN_SIGNAL: (u32, &str) = (general::SIGSTKFLT, "SIGSTKFLT");

/// A thread pointer, as the segment descriptor that x86's clone wants.
pub(crate) struct Tls(general::user_desc);

impl Tls {
    pub(crate) const NEEDS_ACTIVATION: bool = true;

    pub(crate) fn new(pointer: *mut c_void) -> Self {
        let selector: u32;
        // SAFETY: this only reads a register.
        unsafe { asm!("mov {:e}, gs", out(reg) selector, options(nomem, nostack)) };
        // SAFETY: the structure is all integers.
        let mut desc: general::user_desc = unsafe { core::mem::zeroed() };
        // clone does not allocate an entry. Use the caller's if GS selects one of the GDT's three
        // for TLS, or else the first, which is 6 on a 32-bit kernel and 12 on a 64-bit one.
        desc.entry_number = selector >> 3 & 0x1fff;
        if !matches!(desc.entry_number, 6..=8 | 12..=14) || selector & 4 != 0 {
            desc.entry_number = 6;
            let args = [&raw mut desc as usize, 0, 0, 0, 0, 0];
            // SAFETY: the kernel writes one `user_desc`.
            if unsafe { syscall(general::__NR_get_thread_area, args) } != 0 {
                desc.entry_number = 12;
            }
        }
        desc.base_addr = pointer as u32;
        desc.limit = 0xfffff; // In pages: all 4 GiB, so that negative offsets work.
        desc._bitfield_1 = general::user_desc::new_bitfield_1(1, 0, 0, 1, 0, 1);
        Self(desc)
    }

    pub(crate) fn argument(&mut self) -> *mut c_void {
        (&raw mut self.0).cast()
    }

    pub(crate) unsafe fn activate(&self) {
        let selector = self.0.entry_number << 3 | 3;
        // SAFETY: clone filled this entry for the calling thread.
        unsafe { asm!("mov gs, {:e}", in(reg) selector, options(nostack)) };
    }
}

macro_rules! id_call {
    ($plain:ident, $wide:ident) => {
        general::$wide
    };
}

#[inline]
pub(crate) unsafe fn syscall(number: u32, args: [usize; SYSCALL_ARGS]) -> usize {
    // SAFETY: the caller answers for the call.
    unsafe { syscall_or_clone(&args, number as usize, false) }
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

/// The legacy call leaves one register free, and the child needs two values. So ebp points to them,
/// in memory that the child can rely on. With clone3 they ride in esi and edi, and ebp is zero.
#[inline]
pub(crate) unsafe fn clone(
    &[flags, mut stack, c, d, e]: &[usize; 5],
    number: usize,
    entry: Entry,
    arg: *mut c_void,
) -> usize {
    let pair = [entry as usize, arg as usize];
    let args = if number == general::__NR_clone3 as usize {
        [flags, stack, 0, pair[0], pair[1], 0]
    } else if flags & general::CLONE_VM as usize == 0 {
        [flags, stack, c, d, e, &raw const pair as usize] // The child has a copy of this frame.
    } else {
        stack -= size_of_val(&pair);
        // SAFETY: with VM the caller gave a stack, which is writable and larger than this.
        unsafe { (stack as *mut [usize; 2]).write_unaligned(pair) };
        [flags, stack, c, d, e, stack]
    };
    // SAFETY: the caller answers for the call.
    unsafe { syscall_or_clone(&args, number, true) }
}

/// Makes a system call; if it `clones`, a zero result enters the child. `asm!` refuses esi and ebp,
/// and saving them moves the stack pointer, so this needs an unwind region of its own.
#[unsafe(naked)]
unsafe extern "C" fn syscall_or_clone(args: &[usize; 6], number: usize, clones: bool) -> usize {
    naked_asm!(
        ".cfi_startproc",
        "sub esp, 16", // Save the caller's registers.
        ".cfi_adjust_cfa_offset 16",
        "mov [esp], ebx",
        "mov [esp + 4], esi",
        "mov [esp + 8], edi",
        "mov [esp + 12], ebp",
        ".cfi_rel_offset ebx, 0",
        ".cfi_rel_offset esi, 4",
        ".cfi_rel_offset edi, 8",
        ".cfi_rel_offset ebp, 12",
        "mov eax, [esp + 20]", // The six arguments.
        "mov ebx, [eax]",
        "mov ecx, [eax + 4]",
        "mov edx, [eax + 8]",
        "mov esi, [eax + 12]",
        "mov edi, [eax + 16]",
        "mov ebp, [eax + 20]",
        "mov eax, [esp + 24]", // number
        "cmp byte ptr [esp + 28], 0",
        "jne 2f",
        "int 0x80",            // An ordinary call.
        "jmp 3f",
        "2:",
        "int 0x80",            // A clone. The vDSO's entry could not return on a new stack.
        "test eax, eax",
        "jz 4f",
        // Parent, with a result or an error.
        "3:",
        "mov ebx, [esp]",
        "mov esi, [esp + 4]",
        "mov edi, [esp + 8]",
        "mov ebp, [esp + 12]",
        "add esp, 16",
        ".cfi_adjust_cfa_offset -16",
        "ret",
        ".cfi_endproc",
        // Child, on its own stack.
        "4:",
        ".cfi_startproc",
        ".cfi_undefined eip", // Unwinders stop here.
        "test ebp, ebp",
        "jz 5f",
        "mov esi, [ebp]",     // entry
        "mov edi, [ebp + 4]", // arg
        "xor ebp, ebp",       // Frame-pointer walks stop here.
        "5:",
        "and esp, -16",       // Align,
        "sub esp, 12",        // and stay aligned after the push.
        "push edi",           // entry(arg)
        "call esi",
        "mov ebx, eax",       // exit(its result)
        "mov eax, {exit}",
        "int 0x80",
        "ud2",                // A filter refused exit.
        ".cfi_endproc",
        exit = const general::__NR_exit,
    )
}

pub(crate) unsafe fn unmap_and_exit(base: *mut u8, len: usize) -> ! {
    // SAFETY: nothing here uses the stack, and the caller gives the mapping up.
    unsafe {
        asm!(
            "int 0x80",        // munmap(base, len)
            "xor ebx, ebx",    // exit(0)
            "mov eax, {exit}",
            "int 0x80",
            "ud2",
            exit = const general::__NR_exit,
            in("eax") general::__NR_munmap,
            in("ebx") base,
            in("ecx") len,
            options(noreturn, nostack),
        )
    }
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
                ".cfi_undefined eip", // The outermost frame.
                "xor ebp, ebp",
                "mov eax, esp",       // main(the kernel's stack pointer)
                "and esp, -16",
                "sub esp, 12",
                "push eax",
                "call {main}",
                "ud2",
                ".cfi_endproc",
                main = sym $main,
            )
        }
    };
}

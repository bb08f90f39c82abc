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
///
/// clone does not allocate an entry of the GDT, which has three for TLS. The crate's storage uses
/// the last. That leaves the first for the user's pointers, and for a program that sets its own.
pub(crate) struct Tls {
    descriptor: general::user_desc,
    /// Whether the caller's GS selects this entry, as the new thread's then does from the start.
    is_selected: bool,
}

impl Tls {
    pub(crate) fn new(pointer: *mut c_void) -> Self {
        let (first, selected) = Self::entries();
        Self::at(selected.filter(|&entry| entry != first + 2).unwrap_or(first), selected, pointer)
    }

    pub(crate) fn of_storage(pointer: *mut u8) -> Self {
        let (first, selected) = Self::entries();
        Self::at(first + 2, selected, pointer.cast())
    }

    /// The first entry, which is 6 on a 32-bit kernel and 12 on a 64-bit one, and the caller's.
    fn entries() -> (u32, Option<u32>) {
        let selector: u32;
        // SAFETY: this only reads a register.
        unsafe { asm!("mov {:e}, gs", out(reg) selector, options(nomem, nostack)) };
        match (selector >> 3 & 0x1fff, selector & 4) {
            (entry @ 6..=8, 0) => (6, Some(entry)),
            (entry @ 12..=14, 0) => (12, Some(entry)),
            _ => {
                let mut descriptor = [6u32, 0, 0, 0];
                let args = [&raw mut descriptor as usize, 0, 0, 0, 0, 0];
                // SAFETY: the kernel writes one `user_desc`.
                let result = unsafe { syscall(general::__NR_get_thread_area, args) };
                (if result == 0 { 6 } else { 12 }, None)
            }
        }
    }

    fn at(entry: u32, selected: Option<u32>, pointer: *mut c_void) -> Self {
        // SAFETY: the structure is all integers.
        let mut descriptor: general::user_desc = unsafe { core::mem::zeroed() };
        descriptor.entry_number = entry;
        descriptor.base_addr = pointer as u32;
        descriptor.limit = 0xfffff; // In pages: all 4 GiB, so that negative offsets work.
        descriptor._bitfield_1 = general::user_desc::new_bitfield_1(1, 0, 0, 1, 0, 1);
        Self { descriptor, is_selected: selected == Some(entry) }
    }

    pub(crate) fn needs_activation(&self) -> bool {
        !self.is_selected
    }

    pub(crate) fn argument(&mut self) -> *mut c_void {
        (&raw mut self.descriptor).cast()
    }

    pub(crate) unsafe fn activate(&self) {
        if self.needs_activation() {
            let selector = self.descriptor.entry_number << 3 | 3;
            // SAFETY: the kernel has filled this entry for the calling thread.
            unsafe { asm!("mov gs, {:e}", in(reg) selector, options(nostack)) };
        }
    }
}

pub(crate) const ABI: Abi = Abi {
    restorer: Some((general::SA_RESTORER, return_from_handler)),
    ..Abi::new(8, Variables::Below)
};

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

#[inline]
pub(crate) fn thread_pointer() -> *mut u8 {
    let pointer;
    // SAFETY: this is used with storage whose first word is its own address.
    unsafe { asm!("mov {}, gs:[0]", out(reg) pointer, options(readonly, nostack)) };
    pointer
}

#[inline]
pub(crate) unsafe fn set_thread_pointer(pointer: *mut u8) -> usize {
    // SAFETY: the caller answers for the pointer.
    unsafe {
        let mut tls = Tls::of_storage(pointer);
        let result =
            syscall(general::__NR_set_thread_area, [tls.argument() as usize, 0, 0, 0, 0, 0]);
        if result == 0 {
            tls.activate();
        }
        result
    }
}

/// Without a vDSO, the kernel would put this code on the stack, which is not executable.
#[unsafe(naked)]
unsafe extern "C" fn return_from_handler() {
    naked_asm!("mov eax, {number}", "int 0x80", number = const general::__NR_rt_sigreturn)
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

        mod __bareclone_port {
            /// `__tls_get_addr`, with its argument in eax.
            #[unsafe(naked)]
            unsafe extern "C" fn variable() {
                ::core::arch::naked_asm!(
                    "sub esp, 8", // Stay aligned after the push.
                    "push eax",
                    "call {body}",
                    "add esp, 12",
                    "ret",
                    body = sym body,
                )
            }

            extern "C" fn body(index: &[usize; 2]) -> *mut u8 {
                $crate::rt::symbols::variable(index)
            }

            $crate::__default_symbol!("___tls_get_addr" = variable);
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __port_variable {
    ($type:ty) => {
        $crate::__with_variable!(
            $type;
            "movl 4(%esp), %eax",
            "leal 2b@ntpoff(%eax), %eax",
            "ret";
            att_syntax
        )
    };
}

//! The program as the kernel has loaded it: finding its segments, and relocating it.
//!
//! This code runs before any pointer in the program's data is right, and on some ports a call goes
//! through such a pointer. So even in a debug build it must call nothing and name no static. That is
//! why every function is `#[inline(always)]`, addresses are plain integers, and there is no iterator,
//! `match` or large move, which could become a call, a jump table or a `memcpy`.

use core::arch::asm;
use core::mem::MaybeUninit;

use linux_raw_sys::auxvec::{AT_HWCAP2, AT_PHDR, AT_PHNUM};
use linux_raw_sys::elf::{self, Elf_Phdr};
use linux_raw_sys::general as k;

use crate::sys::arch::{self, ABI};

const WORD: usize = size_of::<usize>();
const RELATIVE: usize = ABI.relative;
const HAS_MIPS_GOT: bool = ABI.has_mips_got;
const HAS_TLS_RELOCATIONS: bool = ABI.tls_relocations.is_some();
const TLS_RELOCATIONS: [usize; 3] =
    if let Some(kinds) = ABI.tls_relocations { kinds } else { [0; 3] };
const TLS_MODULE: usize = TLS_RELOCATIONS[0];
const TLS_INDEX: usize = TLS_RELOCATIONS[1];
const TLS_DISTANCE: usize = TLS_RELOCATIONS[2];
const INDEX_BIAS: usize = ABI.index_bias;

// linux-raw-sys lacks these tags.
const DT_PLTRELSZ: usize = 2;
const DT_PLTGOT: usize = 3;
const DT_TEXTREL: usize = 22;
const DT_JMPREL: usize = 23;
const DT_RELRSZ: usize = 35;
const DT_RELR: usize = 36;
const DT_CREL: usize = 0x4000_0026;
const DT_ANDROID_RELR: usize = 0x6fff_e000;
const DT_MIPS_LOCAL_GOTNO: usize = 0x7000_000a;
const DT_MIPS_SYMTABNO: usize = 0x7000_0011;
const DT_MIPS_GOTSYM: usize = 0x7000_0013;

/// The slot of `PT_GNU_RELRO`, whose own number is too large. It takes that of `PT_NULL`.
pub(super) const RELRO: u32 = 0;
/// The slot of the first writable segment. It takes that of `PT_SHLIB`, which no program has.
const WRITABLE: u32 = 5;

/// What the start-up has found out about the program. Each array is indexed by a small segment type,
/// auxiliary key or dynamic tag, and holds 0 for whatever the program lacks.
#[derive(Debug)]
pub struct Image {
    /// The address of the first header of each type.
    segments: [usize; 8],
    pub(super) aux_vector: usize,
    /// How far the program is from the address that it was linked for.
    pub(super) bias: usize,
    pub(super) aux: [usize; AT_HWCAP2 as usize + 1],
    dynamic: [usize; DT_RELR + 1],
}

/// A word that may be misaligned, as a pointer in a packed structure is.
#[repr(C, packed)]
struct Unaligned(usize);

#[inline(always)]
unsafe fn word(address: usize) -> usize {
    // SAFETY: the caller gives the address of a word.
    unsafe { (*(address as *const Unaligned)).0 }
}

impl Image {
    /// # Safety
    /// `stack` is the stack pointer with which the kernel started the program.
    #[inline(always)]
    pub(super) unsafe fn find(room: &mut MaybeUninit<Self>, stack: usize) -> &mut Self {
        // SAFETY: an image is all words. The stack holds argc, then argv and envp, each ended by a
        // null pointer, and then the auxiliary vector, which points to the program's headers.
        unsafe {
            let room = room as *mut MaybeUninit<Self> as *mut Self;
            let mut at = const { size_of::<Self>() };
            while at != 0 {
                at -= WORD;
                *((room as usize + at) as *mut usize) = 0;
                // Keeps the optimiser from making a `memset` of this loop.
                asm!("", options(nostack, preserves_flags));
            }
            let image = &mut *room;

            at = stack + (word(stack) + 2) * WORD;
            while word(at) != 0 {
                at += WORD;
            }
            at += WORD;
            image.aux_vector = at;
            while word(at) != 0 {
                if word(at) <= AT_HWCAP2 as usize {
                    image.aux[word(at)] = word(at + WORD);
                }
                at += 2 * WORD;
            }

            // A linker script can leave the headers out of memory.
            let first = image.aux[AT_PHDR as usize];
            at = first + image.aux[AT_PHNUM as usize] * const { size_of::<Elf_Phdr>() };
            while at != first && first != 0 {
                at -= const { size_of::<Elf_Phdr>() };
                let kind = (*(at as *const Elf_Phdr)).p_type;
                if kind == elf::PT_GNU_RELRO {
                    image.segments[RELRO as usize] = at;
                } else if kind < 8 && kind != RELRO {
                    image.segments[kind as usize] = at;
                }
                if HAS_TLS_RELOCATIONS
                    && kind == elf::PT_LOAD
                    && (*(at as *const Elf_Phdr)).p_flags & elf::PF_W != 0
                {
                    image.segments[WRITABLE as usize] = at;
                }
            }
            image
        }
    }

    #[inline(always)]
    pub(super) fn has(&self, kind: u32) -> bool {
        self.segments[kind as usize] != 0
    }

    /// The first segment of this kind. Unlike the rest, this is for use after relocation.
    #[inline]
    pub(super) fn segment(&self, kind: u32) -> Option<&'static Elf_Phdr> {
        // SAFETY: `find` stored the address of a header, or 0.
        unsafe { (self.segments[kind as usize] as *const Elf_Phdr).as_ref() }
    }

    /// # Safety
    /// The program has such a segment.
    #[inline(always)]
    unsafe fn link_address(&self, kind: u32) -> usize {
        // SAFETY: the caller's contract.
        unsafe { (*(self.segments[kind as usize] as *const Elf_Phdr)).p_vaddr }
    }

    /// Applies the program's relocations, unless a dynamic loader has, and says whether it could.
    ///
    /// # Safety
    /// This is the first call, and no other code has run.
    #[inline(always)]
    pub(super) unsafe fn relocate(&mut self) -> bool {
        if !self.has(elf::PT_DYNAMIC) || self.has(elf::PT_INTERP) {
            return true;
        }
        // SAFETY: the caller's contract.
        unsafe { self.read_dynamic() && self.apply_table() && self.apply_packed() }
    }

    /// Whether the program needs no relocation. If it does, this only makes [`refuse`] work.
    ///
    /// # Safety
    /// As for [`Self::relocate`].
    #[inline(always)]
    pub(super) unsafe fn is_at_fixed_address(&mut self) -> bool {
        if HAS_MIPS_GOT {
            // SAFETY: the caller's contract.
            unsafe { self.relocate() };
        }
        !self.has(elf::PT_DYNAMIC)
    }

    /// Finds the bias and the tables, and says whether they are all of kinds that can be applied.
    #[inline(always)]
    unsafe fn read_dynamic(&mut self) -> bool {
        // SAFETY: the linker made the dynamic segment, which is pairs of words up to a tag of 0.
        unsafe {
            // Without a segment of their own, the headers are in the program's first page.
            let kind = if self.has(elf::PT_PHDR) { elf::PT_PHDR } else { elf::PT_LOAD };
            self.bias = self.aux[AT_PHDR as usize].wrapping_sub(self.link_address(kind)) & !0xfff;

            let mut at = self.bias.wrapping_add(self.link_address(elf::PT_DYNAMIC));
            let (mut is_known, mut got_locals, mut got_globals) = (true, 0, 0);
            while word(at) != 0 {
                let (tag, value) = (word(at), word(at + WORD));
                // From CREL to Android's RELR, the tags in use are other encodings of relocations.
                // The linker that leaves relocations of variables also gives a false alarm of some in code.
                if tag == DT_TEXTREL && !HAS_TLS_RELOCATIONS
                    || tag.wrapping_sub(DT_CREL) <= DT_ANDROID_RELR - DT_CREL
                {
                    is_known = false;
                } else if tag <= DT_RELR {
                    self.dynamic[tag] = value;
                } else if HAS_MIPS_GOT && tag == DT_MIPS_LOCAL_GOTNO {
                    got_locals = value;
                } else if HAS_MIPS_GOT && (tag == DT_MIPS_SYMTABNO || tag == DT_MIPS_GOTSYM) {
                    // The two are equal unless the GOT has entries that need a symbol.
                    got_globals ^= value;
                }
                at += 2 * WORD;
            }
            // No table lists these. Even a refusal needs them, to make its calls.
            while got_locals != 0 {
                got_locals -= 1;
                self.add_bias(self.dynamic[DT_PLTGOT] + got_locals * WORD);
            }
            // GNU ld leaves blank entries here for calls of `__tls_get_addr` that it has taken out.
            let mut left = self.dynamic[DT_PLTRELSZ];
            while left != 0 {
                left -= WORD;
                is_known &= word(self.bias.wrapping_add(self.dynamic[DT_JMPREL] + left)) == 0;
            }
            is_known && got_globals == 0
        }
    }

    /// Applies the `RELA` or the `REL` table, whose entries are a place, a type, and in the first an
    /// addend. It stops at one that it cannot apply.
    #[inline(always)]
    unsafe fn apply_table(&self) -> bool {
        let has_addends = self.dynamic[elf::DT_RELASZ] != 0;
        let tag = if has_addends { elf::DT_RELA } else { elf::DT_REL };
        // The table's size and that of an entry have the next two tags.
        let mut at = self.bias.wrapping_add(self.dynamic[tag]);
        let end = at + self.dynamic[tag + 1];
        while at < end {
            // SAFETY: the linker made the table, and each place is in a writable segment.
            unsafe {
                let (place, kind) = (self.bias.wrapping_add(word(at)), word(at + WORD));
                if HAS_TLS_RELOCATIONS && kind != 0 && word(at) < self.link_address(WRITABLE) {
                    return false;
                } else if HAS_TLS_RELOCATIONS && (kind == TLS_INDEX || kind == TLS_DISTANCE) {
                    // With no symbol, the addend is the variable's offset. The thread pointer is at the first.
                    let bias = if kind == TLS_INDEX { INDEX_BIAS } else { 0 };
                    (*(place as *mut Unaligned)).0 = word(at + 2 * WORD).wrapping_sub(bias);
                } else if kind == RELATIVE {
                    let addend = word(if has_addends { at + 2 * WORD } else { place });
                    (*(place as *mut Unaligned)).0 = self.bias.wrapping_add(addend);
                } else if kind != 0 && kind != TLS_MODULE {
                    return false;
                }
            }
            at += self.dynamic[tag + 2];
        }
        true
    }

    /// Applies the `RELR` table. An even entry is a place, and an odd one has a bit for each of the
    /// words that follow what the entry before it covered.
    #[inline(always)]
    unsafe fn apply_packed(&self) -> bool {
        let mut at = self.bias.wrapping_add(self.dynamic[DT_RELR]);
        let (end, mut next) = (at + self.dynamic[DT_RELRSZ], 0);
        while at < end {
            // SAFETY: the linker made the table.
            let entry = unsafe { word(at) };
            let (mut place, mut bits, mut words) = (next, entry >> 1, usize::BITS as usize - 1);
            if entry & 1 == 0 {
                (place, bits, words) = (entry, 1, 1);
            }
            next = place + words * WORD;
            while bits != 0 {
                if bits & 1 != 0 {
                    // SAFETY: each place is in a writable segment.
                    unsafe { self.add_bias(place) };
                }
                (place, bits) = (place + WORD, bits >> 1);
            }
            at += WORD;
        }
        true
    }

    #[inline(always)]
    unsafe fn add_bias(&self, link_address: usize) {
        let place = self.bias.wrapping_add(link_address);
        // SAFETY: the caller gives the address of a writable word.
        unsafe { (*(place as *mut Unaligned)).0 = self.bias.wrapping_add(word(place)) };
    }
}

/// Prints `message`, and exits as a dynamic loader does when it cannot start a program.
#[inline(always)]
pub(super) fn refuse<const N: usize>(message: &[u8; N]) -> ! {
    let (mut number, mut first) = (k::__NR_write, 2);
    loop {
        // SAFETY: `write` reads the message, and `exit_group` uses only its first argument.
        unsafe { arch::early_syscall(number, first, message as *const [u8; N] as usize, N) };
        (number, first) = (k::__NR_exit_group, 127);
    }
}

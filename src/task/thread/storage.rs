//! Thread-local storage, laid out as the linker expects it on each port.
//!
//! A thread's storage is a copy of the program's `PT_TLS` segment and a control block, on the two
//! sides of an aligned address, the origin. The thread pointer is a fixed distance from the origin.
//!
//! ```text
//! x86, x86_64, s390x:  [ variables ] origin [ control block ]
//! the others:          [ control block ] origin [ gap ] [ variables ]
//! ```

use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr};

use super::record::Record;
use crate::sys::arch::{self, ABI, Variables};

const WORD: usize = size_of::<usize>();
/// This covers every word that a compiler reads from a control block.
const CONTROL_SIZE: usize = 128;
const IS_BELOW: bool = matches!(ABI.variables, Variables::Below);
/// Where C's stack protector looks, in words from the origin, on the ports that have no global.
const CANARY: isize = if IS_BELOW { 5 } else { -2 };
/// The word in which a dynamic loader would keep its table of modules.
const USER_POINTER: isize = if IS_BELOW { 1 } else { -1 };
/// The word that points to the thread's [`Record`]. It is null in the main thread.
const RECORD: isize = if IS_BELOW { 2 } else { -3 };

/// What each thread's storage is made from.
#[derive(Clone, Copy)]
pub(crate) struct Template {
    /// The first values of the variables. Those past `image_len` start as zeros.
    image: *const u8,
    image_len: usize,
    len: usize,
    /// From the origin to the first variable.
    offset: isize,
    /// The origin's alignment, less one.
    align_mask: usize,
    canary: usize,
}

/// Start-up writes this once, before any other code runs.
static mut TEMPLATE: Template =
    Template { image: ptr::null(), image_len: 0, len: 0, offset: 0, align_mask: 0, canary: 0 };

/// Whether new threads get storage of their own.
static IS_PER_THREAD: AtomicBool = AtomicBool::new(false);

impl Template {
    /// The template of a program that has no variables.
    #[inline]
    pub(crate) fn new(canary: usize) -> Self {
        Self { image: ptr::dangling(), image_len: 0, len: 0, offset: 0, align_mask: 15, canary }
    }

    /// Adds the variables of a `PT_TLS` segment, in a program that is `bias` from its link address.
    #[inline]
    pub(crate) fn set_variables(&mut self, segment: &linux_raw_sys::elf::Elf_Phdr, bias: usize) {
        let (address, len) = (segment.p_vaddr, segment.p_memsz);
        let mask = segment.p_align.saturating_sub(1);
        // The linker keeps the first variable as far past an aligned address as the segment is.
        self.offset = match ABI.variables {
            Variables::Below => (len + ((address + len).wrapping_neg() & mask)).wrapping_neg(),
            Variables::Above { gap } => gap + (address.wrapping_sub(gap) & mask),
        } as isize;
        self.image = address.wrapping_add(bias) as *const u8;
        (self.image_len, self.len) = (segment.p_filesz, len);
        self.align_mask |= mask;
    }

    /// Makes this the program's template.
    ///
    /// # Safety
    /// No other code has run yet.
    #[inline]
    pub(crate) unsafe fn publish(self) {
        // SAFETY: the caller's contract.
        unsafe { TEMPLATE = self };
    }

    #[inline]
    fn get() -> Self {
        // SAFETY: nothing writes it after start-up.
        unsafe { TEMPLATE }
    }

    /// The template for a new thread, if threads get storage of their own.
    #[inline]
    pub(super) fn for_new_thread() -> Option<Self> {
        IS_PER_THREAD.load(Relaxed).then(Self::get)
    }

    /// The bytes that [`Self::fill`] needs, at any alignment.
    #[inline]
    pub(crate) fn size(&self) -> usize {
        let variables = if IS_BELOW { -self.offset } else { self.offset + self.len as isize };
        variables as usize + CONTROL_SIZE + self.align_mask
    }

    /// Makes a thread's storage in `area`, and returns its thread pointer. An area that `is_zeroed`
    /// is not cleared again, so that large variables take no memory until they are used.
    ///
    /// # Safety
    /// `area` has [`Self::size`] writable bytes, which nothing else uses.
    #[inline]
    pub(crate) unsafe fn fill(&self, area: *mut u8, is_zeroed: bool) -> *mut u8 {
        let below = if IS_BELOW { -self.offset as usize } else { CONTROL_SIZE };
        let padding = (area as usize + below).wrapping_neg() & self.align_mask;
        // SAFETY: `size` counts all of this, and the image is part of the program.
        unsafe {
            let origin = area.add(below + padding);
            if !is_zeroed {
                area.write_bytes(0, self.size());
            }
            origin.offset(self.offset).copy_from_nonoverlapping(self.image, self.image_len);
            origin.cast::<usize>().offset(CANARY).write(self.canary);
            if IS_BELOW {
                // x86 code cannot read the thread pointer itself, and loads it from here.
                origin.cast::<*mut u8>().write(origin);
            }
            origin.wrapping_add(ABI.pointer_bias)
        }
    }
}

/// Gives storage of its own to each thread that starts from now on. The template is published.
#[inline]
pub(crate) fn give_to_new_threads() {
    IS_PER_THREAD.store(true, Relaxed);
}

fn origin() -> *mut u8 {
    arch::thread_pointer().wrapping_sub(ABI.pointer_bias)
}

/// The address of the calling thread's variable that the linker gave this `index`.
#[inline]
pub(crate) fn variable(index: usize) -> *mut u8 {
    origin()
        .wrapping_offset(Template::get().offset)
        .wrapping_add(index.wrapping_add(ABI.index_bias))
}

/// Where the calling thread keeps the user's pointer, if [`Template::fill`] made its storage.
pub(super) fn user_pointer() -> *const AtomicPtr<()> {
    origin().wrapping_offset(USER_POINTER * WORD as isize).cast()
}

/// Where the storage that has this thread pointer keeps its thread's record.
#[inline]
pub(super) fn record_word(pointer: *mut u8) -> *mut *const Record {
    pointer.wrapping_sub(ABI.pointer_bias).wrapping_offset(RECORD * WORD as isize).cast()
}

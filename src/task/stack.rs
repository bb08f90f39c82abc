//! Stacks for children, and a small cache of them.

use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicUsize};

use linux_raw_sys::general::{MAP_PRIVATE, MAP_STACK};

use crate::error::{Cause, Error, Step};
use crate::raw::CloneArgs;
use crate::sys::{self, Errno};

/// The size of a guard, and the unit of sizes. It is a whole number of pages whether they have 4, 16
/// or 64 KiB, so nothing has to ask the kernel which.
const UNIT: usize = 64 << 10;

pub(crate) const DEFAULT_SIZE: usize = 1 << 20;

/// Idle stacks. A slot holds 0, or a stack's address with its size in units in the low bits.
static CACHE: [AtomicUsize; 8] = [const { AtomicUsize::new(0) }; 8];
const UNITS_MASK: usize = 0xfff;
const LARGEST_CACHED: usize = (2 << 20) + UNIT;

/// Marks a slot whose stack still has a detached thread on it. The mark makes the slot's size look
/// larger than [`LARGEST_CACHED`], and [`Stack::take`] never searches for such a size.
const IN_USE: usize = 0x800;
/// The kernel clears a slot's word when that thread has left. At all other times the word is 1.
static NOT_LEFT: [AtomicI32; 8] = [const { AtomicI32::new(1) }; 8];

/// Memory for a child to run on.
///
/// A builder takes it over, and frees it only when the child is done with it. With the raw API, you
/// must keep it alive for that long yourself.
///
/// ```
/// let stack = bareclone::Stack::new(100_000)?;
/// assert_eq!(stack.size(), 128 << 10);
/// # Ok::<(), bareclone::Error>(())
/// ```
///
/// # Large frames
///
/// A guard stops an overflow only if something touches it. On x86_64, x86, aarch64, s390x and
/// powerpc64, Rust touches each page of a large frame in turn. On arm, riscv64, loongarch64, mips and
/// mips64 it does not, so there a function with more than 64 KiB of local variables can step over
/// the guard and overwrite other memory. C code can on every port, unless it is built with
/// `-fstack-clash-protection`. The threads of std have the same gap, with a guard of one page.
#[derive(Debug)]
pub struct Stack {
    base: *mut u8,
    size: usize,
    on_drop: OnDrop,
}

/// What dropping a stack does.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(usize)] // A stack with no padding takes less code to move.
enum OnDrop {
    Leave,
    Unmap,
    /// Unmap, so that a failed spawn leaves no mapping; but cache it once a child has used it.
    UnmapUnlessUsed,
    Cache,
}

// SAFETY: a `Stack` owns its memory, and `&Stack` gives no access to it.
unsafe impl Send for Stack {}
// SAFETY: as above.
unsafe impl Sync for Stack {}

impl Stack {
    /// Maps a stack of at least `size` bytes, above a guard that faults when the stack overflows.
    ///
    /// The size is rounded up to a multiple of 64 KiB, and the guard is 64 KiB more, which suits
    /// every page size. Only the pages that are touched take memory.
    ///
    /// # Errors
    ///
    /// `EINVAL` for a size of zero, and `ENOMEM` for one that cannot be mapped.
    pub fn new(size: usize) -> Result<Self, Error> {
        Self::map(round_up(size)?, OnDrop::Unmap)
    }

    fn map(size: usize, on_drop: OnDrop) -> Result<Self, Error> {
        let guard =
            sys::mmap(UNIT + size, MAP_PRIVATE | MAP_STACK).map_err(Error::at(Step::Stack))?;
        let stack = Self { base: guard.wrapping_add(UNIT), size, on_drop };
        // SAFETY: the mapping is new.
        unsafe { sys::make_inaccessible(guard, UNIT) }.map_err(Error::at(Step::Stack))?;
        Ok(stack)
    }

    /// A stack in memory that the caller never gets back. It has no guard.
    pub fn from_static(memory: &'static mut [u8]) -> Self {
        Self { base: memory.as_mut_ptr(), size: memory.len(), on_drop: OnDrop::Leave }
    }

    /// A stack in memory that the caller still owns. Any guard is the caller's to add.
    ///
    /// # Safety
    ///
    /// The memory is writable, and nothing else uses or frees it until this `Stack` is dropped. If a
    /// builder took the stack, that means until the child has ended or called exec, and its handle is
    /// gone too. The end of a detached thread cannot be seen, so its memory can never be used again.
    pub const unsafe fn from_raw_parts(lowest_byte: *mut u8, size: usize) -> Self {
        Self { base: lowest_byte, size, on_drop: OnDrop::Leave }
    }

    /// The lowest usable byte, for [`CloneArgs::stack`].
    #[inline]
    pub const fn lowest_byte(&self) -> *mut u8 {
        self.base
    }

    /// The number of usable bytes.
    #[inline]
    pub const fn size(&self) -> usize {
        self.size
    }

    /// A guarded stack with `size` bytes and `extra` more, from the cache if it has one.
    pub(crate) fn take(size: usize, extra: usize) -> Result<Self, Error> {
        let size = round_up(if size == 0 { 0 } else { size.saturating_add(extra) })?;
        let is_cached = size <= LARGEST_CACHED;
        for slot in CACHE.iter().filter(|_| is_cached) {
            let entry = slot.load(Relaxed);
            if entry & UNITS_MASK == size / UNIT
                && slot.compare_exchange(entry, 0, Acquire, Relaxed).is_ok()
            {
                return Ok(Self::from_entry(entry, OnDrop::Cache));
            }
        }
        Self::map(size, if is_cached { OnDrop::UnmapUnlessUsed } else { OnDrop::Unmap })
    }

    /// Notes that a child has started on this stack, so that it is worth caching.
    #[inline]
    pub(crate) fn mark_used(&mut self) {
        if self.on_drop == OnDrop::UnmapUnlessUsed {
            self.on_drop = OnDrop::Cache;
        }
    }

    /// Whether [`Self::take`] found this stack in the cache. If not, it holds only zeros.
    #[inline]
    pub(crate) fn is_reused(&self) -> bool {
        self.on_drop == OnDrop::Cache
    }

    /// Has the stack join the cache once the calling thread has exited, if it can. This takes the
    /// place of the thread's `CHILD_CLEARTID` word.
    ///
    /// # Safety
    /// The calling thread is the stack's only user. After `true`, the stack is not dropped.
    pub(crate) unsafe fn cache_at_exit(&self) -> bool {
        if self.on_drop != OnDrop::Cache {
            return false;
        }
        let units = self.size / UNIT;
        let entry = self.base as usize | units | IN_USE;
        let claim = |is_wanted: &dyn Fn(usize) -> bool| {
            // The first slot is left out, because `drop` evicts whatever is in it.
            CACHE.iter().zip(&NOT_LEFT).skip(1).find_map(|(slot, word)| {
                let old = slot.fetch_update(AcqRel, Relaxed, |old| is_wanted(old).then_some(entry));
                Some((slot, word, old.ok()?))
            })
        };
        let has_other_size = |old| old & IN_USE == 0 && old & UNITS_MASK != units;
        let Some((slot, word, old)) = claim(&|old| old == 0).or_else(|| claim(&has_other_size))
        else {
            return false;
        };
        if sys::set_tid_address(word).is_err() {
            slot.store(old, Release);
            return false;
        }
        if old != 0 {
            drop(Self::from_entry(old, OnDrop::Unmap));
        }
        true
    }

    /// The addresses of the guard, if this stack is known to have one.
    #[inline]
    pub(crate) fn guard(&self) -> Option<Range<usize>> {
        self.mapping().map(|(guard, _)| guard as usize..self.base as usize)
    }

    /// Sets aside room for a `T` at the top, and gives `args` the rest.
    pub(crate) fn reserve<T>(&self, args: CloneArgs) -> Result<(*mut T, CloneArgs), Error> {
        let top = (self.base as usize).checked_add(self.size);
        let place = top.and_then(|top| top.checked_sub(size_of::<T>()));
        let rest = place.and_then(|at| (at - at % align_of::<T>()).checked_sub(self.base as usize));
        rest.map(|rest| (self.base.wrapping_add(rest).cast(), args.stack(self.base, rest)))
            .filter(|(_, args)| args.has_stack() && args.can_enter())
            .ok_or(Error::invalid(Step::Stack, Cause::StackTooSmall))
    }

    /// The whole mapping, if this stack owns one.
    #[inline]
    pub(crate) fn mapping(&self) -> Option<(*mut u8, usize)> {
        (self.on_drop != OnDrop::Leave).then(|| (self.base.wrapping_sub(UNIT), UNIT + self.size))
    }

    fn from_entry(entry: usize, on_drop: OnDrop) -> Self {
        Self { base: (entry & !UNITS_MASK) as *mut u8, size: (entry & UNITS_MASK) * UNIT, on_drop }
    }
}

/// Lets [`Stack::take`] have the cached stacks that detached threads have left since the last call.
pub(crate) fn collect_left() {
    for (slot, word) in CACHE.iter().zip(&NOT_LEFT) {
        if word.load(Relaxed) == 0 && word.swap(1, Acquire) == 0 {
            slot.fetch_and(!IN_USE, AcqRel);
        }
    }
}

fn round_up(size: usize) -> Result<usize, Error> {
    match size {
        0 => Err(Error::invalid(Step::Stack, Cause::StackSize)),
        _ if size > usize::MAX - 2 * UNIT => {
            Err(Error::new(Step::Stack, Errno::NOMEM, Cause::StackSize))
        }
        _ => Ok(size.next_multiple_of(UNIT)),
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if self.on_drop == OnDrop::Cache {
            let entry = self.base as usize | (self.size / UNIT);
            if !CACHE.iter().any(|slot| slot.compare_exchange(0, entry, Release, Relaxed).is_ok()) {
                // Evict one, so that sizes which are no longer in use cannot hold every slot.
                match CACHE[0].swap(entry, AcqRel) {
                    0 => {}
                    evicted => drop(Self::from_entry(evicted, OnDrop::Unmap)),
                }
            }
        } else if let Some((base, len)) = self.mapping() {
            // SAFETY: the mapping is this stack's, and whoever lent it to a child has waited.
            unsafe { sys::munmap(base, len) };
        }
    }
}

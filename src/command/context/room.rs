//! The memory above the child's stack, where a spawn lays out what the child reads.

use core::cell::Cell;
use core::ptr::NonNull;
use core::{ptr, slice};

use crate::sys::Errno;
use crate::types::{BorrowedFd, List, Signal};

/// Hands out memory from low to high, and never takes any back.
pub(in crate::command) struct Room {
    start: *mut u8,
    size: usize,
    /// What has been asked for, which may be more than there is.
    used: Cell<usize>,
}

impl Room {
    /// # Safety
    /// `start` is aligned to 8 bytes. Nothing else uses the memory while what it hands out is in use.
    #[inline]
    pub const unsafe fn new(start: *mut u8, size: usize) -> Self {
        Self { start, size, used: Cell::new(0) }
    }

    /// A room with no memory, to find out how much is needed.
    #[inline]
    pub const fn for_measuring() -> Self {
        Self { start: ptr::null_mut(), size: 0, used: Cell::new(0) }
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.used.get()
    }

    /// The bytes that `take` uses for these items.
    #[inline]
    pub const fn size_for<T>(count: usize) -> usize {
        size_of::<T>().saturating_mul(count).saturating_add(7) & !7
    }

    /// Memory for `count` items, which is not initialised.
    #[inline]
    pub fn take<T>(&self, count: usize) -> Result<*mut T, Errno> {
        const { assert!(align_of::<T>() <= 8) };
        let offset = self.used.replace(self.used().saturating_add(Self::size_for::<T>(count)));
        let place = NonNull::new(self.start).filter(|_| self.used() <= self.size);
        place.map(|start| start.as_ptr().wrapping_add(offset).cast()).ok_or(Errno::NOMEM)
    }

    /// A copy of `bytes`, with a NUL after it.
    pub fn string(&self, bytes: &[u8]) -> Result<*mut u8, Errno> {
        let copy = self.take::<u8>(bytes.len() + 1)?;
        // SAFETY: the memory is new, and has that many bytes.
        unsafe {
            ptr::copy_nonoverlapping(bytes.as_ptr(), copy, bytes.len());
            copy.add(bytes.len()).write(0);
        }
        Ok(copy)
    }
}

/// A value that `Command::start` can cut loose from what it borrows.
///
/// # Safety
/// After `relocate`, the value refers to no memory outside the room, unless the room was too small.
/// Descriptors need nothing, since the child has its own from the clone on.
pub(in crate::command) unsafe trait Relocate: Copy {
    /// Copies what the value borrows into `room`, and points the value there.
    ///
    /// # Safety
    /// The value is not used once the room's memory is gone.
    unsafe fn relocate(&mut self, room: &Room);
}

/// Implements `Relocate` for types that hold no reference.
macro_rules! borrows_no_memory {
    ($($type:ty),*) => {$(
        // SAFETY: there is nothing to copy.
        unsafe impl Relocate for $type {
            #[inline]
            unsafe fn relocate(&mut self, _: &Room) {}
        }
    )*};
}
pub(in crate::command) use borrows_no_memory;

borrows_no_memory!((), bool, u8, i32, u32, [u32; 3], [i64; 2], Signal, BorrowedFd<'_>);

// SAFETY: the slice is copied, and so is what its items borrow.
unsafe impl<T: Relocate> Relocate for &[T] {
    unsafe fn relocate(&mut self, room: &Room) {
        let copy = room.take::<T>(self.len());
        // SAFETY: the caller's contract. Every item is written before the slice is made.
        unsafe {
            for (index, mut item) in self.iter().copied().enumerate() {
                item.relocate(room);
                copy.iter().for_each(|copy| copy.add(index).write(item));
            }
            copy.iter().for_each(|&copy| *self = slice::from_raw_parts(copy, self.len()));
        }
    }
}

// SAFETY: each string is copied, and so is the list of them.
unsafe impl Relocate for List<'_> {
    unsafe fn relocate(&mut self, room: &Room) {
        let copies = room.take::<&[u8]>(self.len());
        let mut is_whole = copies.is_ok();
        // SAFETY: the caller's contract. The list is replaced only if every item was written.
        unsafe {
            for (index, string) in self.iter().enumerate() {
                match (copies, room.string(string)) {
                    (Ok(copies), Ok(copy)) => {
                        copies.add(index).write(slice::from_raw_parts(copy, string.len()));
                    }
                    _ => is_whole = false,
                }
            }
            if let (true, Ok(copies)) = (is_whole, copies) {
                *self = self.with_copies(slice::from_raw_parts(copies, self.len()));
            }
        }
    }
}

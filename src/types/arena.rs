//! An arena, and copying into it all that a value borrows. A spawn has one above its child's stack.

use core::cell::Cell;
use core::marker::PhantomData;
use core::{ptr, slice};

use crate::sys::Errno;
use crate::types::{BorrowedFd, List, Signal};

/// Hands out memory from low to high. It takes none back, and drops nothing.
pub(crate) struct Arena<'a> {
    start: *mut u8,
    size: usize,
    /// What has been asked for, which may be more than there is.
    used: Cell<usize>,
    /// Gives the descriptor that a copy is to have in place of this one, if not the same.
    #[cfg(feature = "alloc")]
    pub duplicate: Option<&'a Duplicate<'a>>,
    memory: PhantomData<&'a mut [u8]>,
}

#[cfg(feature = "alloc")]
pub(crate) type Duplicate<'a> = dyn Fn(BorrowedFd<'_>) -> BorrowedFd<'static> + 'a;

impl<'a> Arena<'a> {
    /// # Safety
    /// `start` is aligned to 8 bytes. Nothing else uses the memory while what it hands out is in use.
    #[inline]
    pub const unsafe fn new(start: *mut u8, size: usize) -> Self {
        Self {
            start,
            size,
            used: Cell::new(0),
            #[cfg(feature = "alloc")]
            duplicate: None,
            memory: PhantomData,
        }
    }

    /// An arena with no memory, to find out how much is needed.
    #[inline]
    pub const fn for_measuring() -> Self {
        // SAFETY: it hands nothing out.
        unsafe { Self::new(ptr::null_mut(), 0) }
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.used.get()
    }

    /// The bytes that these items use.
    #[inline]
    pub const fn size_for<T>(count: usize) -> usize {
        size_of::<T>().saturating_mul(count).saturating_add(7) & !7
    }

    /// `ENOMEM` once anything has not fitted.
    #[inline]
    pub fn check(&self) -> Result<(), Errno> {
        if self.used() <= self.size && !self.start.is_null() { Ok(()) } else { Err(Errno::NOMEM) }
    }

    /// Memory for `count` items, which is not initialised.
    #[inline]
    pub fn take<T>(&self, count: usize) -> Result<*mut T, Errno> {
        const { assert!(align_of::<T>() <= 8) };
        let offset = self.used.replace(self.used().saturating_add(Self::size_for::<T>(count)));
        self.check().map(|()| self.start.wrapping_add(offset).cast())
    }

    #[inline]
    pub fn place<T>(&self, value: T) -> Result<&'a mut T, Errno> {
        let place = self.take::<T>(1)?;
        // SAFETY: the memory is new.
        unsafe {
            place.write(value);
            Ok(&mut *place)
        }
    }

    /// The first `count` of `items`. They are made even if they do not fit, so that they are measured.
    #[inline]
    pub fn collect<T>(
        &self,
        count: usize,
        items: impl Iterator<Item = T>,
    ) -> Result<&'a mut [T], Errno> {
        let (places, mut len) = (self.take::<T>(count), 0);
        // SAFETY: the memory is new and has `count` places, of which the slice has those that were written.
        unsafe {
            for item in items.take(count) {
                if let Ok(places) = places {
                    places.add(len).write(item);
                }
                len += 1;
            }
            Ok(slice::from_raw_parts_mut(places?, len))
        }
    }

    #[inline]
    pub fn null_pointers(&self, count: usize) -> Result<&'a mut [*const u8], Errno> {
        let places = self.take::<*const u8>(count)?;
        // SAFETY: the memory is new and has `count` places, and zero is null.
        unsafe {
            places.write_bytes(0, count);
            Ok(slice::from_raw_parts_mut(places, count))
        }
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

/// A value that can be cut loose from what it borrows.
///
/// # Safety
/// After `relocate`, the value refers to no memory outside the arena, unless its `check` fails.
/// Each descriptor in it has been relocated too.
pub(crate) unsafe trait Relocate: Copy {
    /// Copies what the value borrows into `arena`, and points the value there.
    ///
    /// # Safety
    /// The value is not used once the arena's memory is gone.
    unsafe fn relocate(&mut self, arena: &Arena<'_>);
}

/// Implements `Relocate` for types that hold no reference.
macro_rules! borrows_no_memory {
    ($($type:ty),*) => {$(
        // SAFETY: there is nothing to copy.
        unsafe impl Relocate for $type {
            #[inline]
            unsafe fn relocate(&mut self, _: &Arena<'_>) {}
        }
    )*};
}
pub(crate) use borrows_no_memory;

borrows_no_memory!((), bool, u8, i32, u32, [u32; 3], [i64; 2], [u16; 2], Signal);

// SAFETY: there is no memory to copy.
unsafe impl Relocate for BorrowedFd<'_> {
    #[inline]
    unsafe fn relocate(&mut self, _arena: &Arena<'_>) {
        #[cfg(feature = "alloc")]
        if let Some(duplicate) = _arena.duplicate {
            *self = duplicate(*self);
        }
    }
}

// SAFETY: the slice is copied, and so is what its items borrow.
unsafe impl<T: Relocate> Relocate for &[T] {
    unsafe fn relocate(&mut self, arena: &Arena<'_>) {
        let copy_of = |&(mut item): &T| {
            // SAFETY: the caller's contract.
            unsafe { item.relocate(arena) };
            item
        };
        if let Ok(copy) = arena.collect(self.len(), self.iter().map(copy_of)) {
            // SAFETY: the caller's contract.
            *self = unsafe { &*ptr::from_ref(copy) };
        }
    }
}

// SAFETY: each string is copied, and so is the list of them.
unsafe impl Relocate for List<'_> {
    unsafe fn relocate(&mut self, arena: &Arena<'_>) {
        // SAFETY: the caller's contract. The list is replaced only if every string was copied.
        unsafe {
            let copy_of = |string: &[u8]| {
                arena
                    .string(string)
                    .map_or(&[][..], |copy| slice::from_raw_parts(copy, string.len()))
            };
            if let (Ok(copies), Ok(())) =
                (arena.collect(self.len(), self.iter().map(copy_of)), arena.check())
            {
                *self = self.with_copies(&*ptr::from_ref(copies));
            }
        }
    }
}

//! Thread-local variables on stable Rust.
//!
//! Each is a [`Slot`] in the program's `PT_TLS` segment, so a thread's storage has a zeroed one from the start.

use core::cell::{Cell, UnsafeCell};
use core::fmt;
use core::mem::{MaybeUninit, needs_drop};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

use super::Threads;
use super::destructors::{Destructors, Link};
use crate::sys::arch;

/// Declares variables of which each thread has its own, in a program that starts with [`entry!`](crate::entry).
///
/// The syntax is that of std's macro, and each variable is a [`LocalKey`](crate::thread::LocalKey). It needs no
/// allocator, and takes any size and alignment. A value is made on the thread's stack, and then moved.
///
/// ```no_run
/// use core::cell::Cell;
///
/// bareclone::thread_local! { static DEPTH: Cell<u32> = Cell::new(0); }
///
/// fn descend(threads: bareclone::thread::Threads) -> u32 {
///     DEPTH.with(threads, |depth| depth.replace(depth.get() + 1))
/// }
/// ```
///
/// A thread makes its value when it first uses the variable. It drops its values from the newest to the oldest once
/// its closure has returned, before `join` or `scope` does. The main thread drops its own when `main` returns. Nothing
/// is dropped in a thread that still runs when the process ends.
#[macro_export]
macro_rules! thread_local {
    ($($(#[$attribute:meta])* $visibility:vis static $name:ident: $type:ty = $value:expr);* $(;)?) => {$(
        $(#[$attribute])*
        $visibility const $name: $crate::thread::LocalKey<$type> = {
            fn __bareclone_value() -> $type {
                $value
            }
            #[unsafe(naked)]
            unsafe extern "C" fn __bareclone_slot(thread_pointer: *mut u8) -> *const u8 {
                $crate::__port_variable!($crate::thread::__Slot<$type>)
            }
            // SAFETY: the function finds a slot of this type, which nothing else names.
            unsafe { $crate::thread::LocalKey::__new(__bareclone_slot, __bareclone_value) }
        };
    )*};
}

/// A variable of [`thread_local!`](crate::thread_local).
pub struct LocalKey<T: 'static> {
    slot: unsafe extern "C" fn(*mut u8) -> *const u8,
    value: fn() -> T,
}

/// One thread's part of a variable. All zeros is one that is unused.
#[repr(C)]
pub struct Slot<T> {
    link: Link,
    state: Cell<State>,
    value: UnsafeCell<MaybeUninit<T>>,
}

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
enum State {
    #[expect(dead_code, reason = "zeroed memory holds it")]
    Unused = 0,
    Making,
    Ready,
    Dropped,
}

impl<T> LocalKey<T> {
    /// # Safety
    /// Given a thread's pointer, `slot` returns a zeroed `Slot<T>` of that thread's, which only this key uses.
    #[doc(hidden)]
    pub const unsafe fn __new(
        slot: unsafe extern "C" fn(*mut u8) -> *const u8,
        value: fn() -> T,
    ) -> Self {
        Self { slot, value }
    }

    /// Calls `body` with the calling thread's value. It makes no system call.
    ///
    /// # Panics
    ///
    /// Where [`try_with`](Self::try_with) fails.
    #[inline]
    #[track_caller]
    pub fn with<R>(&self, threads: Threads, body: impl FnOnce(&T) -> R) -> R {
        match self.try_with(threads, body) {
            Ok(result) => result,
            Err(error) => panic!("{error}"),
        }
    }

    /// Calls `body` with the calling thread's value, if it can have one.
    ///
    /// # Errors
    ///
    /// While the value is being made, and during or after its drop. A value that needs no drop lasts as long as its
    /// thread.
    #[inline]
    pub fn try_with<R>(
        &self,
        threads: Threads,
        body: impl FnOnce(&T) -> R,
    ) -> Result<R, AccessError> {
        // SAFETY: with a `Threads`, the calling thread has storage of its own, which outlasts this call.
        let slot = unsafe { &*(self.slot)(arch::thread_pointer()).cast::<Slot<T>>() };
        if slot.state.get() != State::Ready {
            slot.make(threads, self.value)?;
        }
        // SAFETY: it is ready, and is dropped only when all of the thread's own frames have returned.
        Ok(body(unsafe { (*slot.value.get()).assume_init_ref() }))
    }
}

impl<T> Slot<T> {
    #[cold]
    fn make(&self, threads: Threads, value: fn() -> T) -> Result<(), AccessError> {
        let is_too_late =
            needs_drop::<T>() && Destructors::with_own(threads, Destructors::is_closed);
        match self.state.get() {
            State::Making => return Err(AccessError { is_dropped: false }),
            State::Unused if !is_too_late => self.state.set(State::Making),
            _ => return Err(AccessError { is_dropped: true }),
        }
        // SAFETY: nothing borrows a value that is not ready. The link starts the slot, which is made only once.
        unsafe {
            self.value.get().cast::<T>().write(value());
            if needs_drop::<T>() {
                let link = core::ptr::from_ref(self).cast();
                Destructors::with_own(threads, |list| list.push(link, Self::destroy));
            }
        }
        // A signal's handler may look at any time.
        compiler_fence(SeqCst);
        self.state.set(State::Ready);
        Ok(())
    }

    /// # Safety
    /// The link starts a slot that is ready, and whose value nothing borrows.
    unsafe fn destroy(link: *const Link) {
        // SAFETY: the caller's contract.
        unsafe {
            let slot = &*link.cast::<Self>();
            slot.state.set(State::Dropped);
            compiler_fence(SeqCst);
            slot.value.get().cast::<T>().drop_in_place();
        }
    }
}

impl<T> fmt::Debug for LocalKey<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalKey").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Slot<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Slot").finish_non_exhaustive()
    }
}

/// The error of [`LocalKey::try_with`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AccessError {
    is_dropped: bool,
}

impl fmt::Display for AccessError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.is_dropped {
            true => "a thread-local variable is used during or after its destruction",
            false => "a thread-local variable is used while its value is being made",
        })
    }
}

impl core::error::Error for AccessError {}

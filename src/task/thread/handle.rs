//! A thread's end: what it shares with its handle, and which of the two cleans up.

use core::fmt;
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use core::sync::atomic::{AtomicI32, AtomicU8};

use static_assertions::assert_impl_all;

use crate::sys::{self, arch};
use crate::task::Stack;
use crate::types::{Pid, SignalSet};

// Whichever of the thread and its handle leaves `RUNNING` second cleans up.
const RUNNING: u8 = 0;
const FINISHED: u8 = 1;
const DETACHED: u8 = 2;

/// The memory that a thread runs on.
pub(super) struct Memory {
    pub(super) stack: Stack,
    /// Holds the thread's signal stack, and its storage if the caller chose `stack`.
    pub(super) annex: Option<Stack>,
}

impl Memory {
    /// Frees the memory of the calling thread, which is detached and has nothing left to do.
    ///
    /// # Safety
    /// If this returns, the thread exits at once.
    pub(super) unsafe fn leave(self) {
        let Self { stack, annex } = self;
        let (stack, mut annex) = (ManuallyDrop::new(stack), ManuallyDrop::new(annex));
        // No handler may run on freed memory. If they cannot be stopped, the memory stays.
        let block_signals = || SignalSet::all().set_mask().is_ok();
        if annex.is_some() && block_signals() {
            drop(annex.take());
        }
        // SAFETY: the thread is about to exit, and `stack` is never dropped.
        if unsafe { stack.cache_at_exit() } {
            return;
        }
        // Nor may the kernel's last write land on whatever is mapped there next.
        if let Some((base, len)) = stack.mapping()
            && block_signals()
            && sys::forget_tid_address().is_ok()
        {
            // SAFETY: the mapping is the thread's, and signals are blocked.
            unsafe { arch::unmap_and_exit(base, len) };
        }
    }
}

pub(super) struct Shared<T> {
    /// The kernel clears this when the thread has left its stack for good.
    pub(super) alive: AtomicI32,
    state: AtomicU8,
    pub(super) memory: ManuallyDrop<Memory>,
    pub(super) result: MaybeUninit<T>,
}

impl<T> Shared<T> {
    pub(super) fn new(memory: Memory) -> Self {
        Self {
            alive: AtomicI32::new(1),
            state: AtomicU8::new(RUNNING),
            memory: ManuallyDrop::new(memory),
            result: MaybeUninit::uninit(),
        }
    }

    /// Hands the result to the handle. If there is none, drops it and returns the memory to free.
    ///
    /// # Safety
    /// The thread calls this once, after it has written `result`.
    pub(super) unsafe fn finish(shared: *mut Self) -> Option<Memory> {
        // SAFETY: the handle touches nothing after it has detached.
        unsafe {
            ((*shared).state.swap(FINISHED, AcqRel) == DETACHED).then(|| {
                (*shared).result.assume_init_drop();
                ManuallyDrop::take(&mut (*shared).memory)
            })
        }
    }
}

/// The right to join a thread. Dropping it detaches the thread.
pub struct JoinHandle<T> {
    shared: NonNull<Shared<T>>,
    id: Pid,
    result: PhantomData<T>,
}

// SAFETY: the handle stands for a `T` that is yet to come.
unsafe impl<T: Send> Send for JoinHandle<T> {}
// SAFETY: `&JoinHandle` reaches only the id and an atomic.
unsafe impl<T: Send> Sync for JoinHandle<T> {}

assert_impl_all!(JoinHandle<core::cell::Cell<u8>>: Send, Sync);

impl<T> JoinHandle<T> {
    /// # Safety
    /// The thread `id` has started with `shared`, and has no other handle.
    pub(super) unsafe fn new(shared: *mut Shared<T>, id: Pid) -> Self {
        // SAFETY: the caller's contract.
        Self { shared: unsafe { NonNull::new_unchecked(shared) }, id, result: PhantomData }
    }

    /// The thread's id, as `gettid` gives it there.
    pub const fn id(&self) -> Pid {
        self.id
    }

    /// Whether the closure has returned, so that [`join`](Self::join) will not wait long.
    pub fn is_finished(&self) -> bool {
        self.state().load(Acquire) == FINISHED
    }

    /// Waits for the thread to end, and returns the closure's result.
    ///
    /// # Panics
    ///
    /// If the thread ended before the closure returned: it called `exit`, or a filter killed it.
    pub fn join(self) -> T {
        let handle = ManuallyDrop::new(self);
        // SAFETY: the handle is not used again.
        unsafe { handle.collect() }.expect("the thread ended before its closure returned")
    }

    /// Lets the thread run on. When it ends, it drops its result and frees its stack.
    pub fn detach(self) {}

    fn state(&self) -> &AtomicU8 {
        // SAFETY: the stack stays until the handle has joined or detached.
        unsafe { &(*self.shared.as_ptr()).state }
    }

    /// # Safety
    /// The thread is not detached, and the handle is not used afterwards.
    unsafe fn collect(&self) -> Option<T> {
        let shared = self.shared.as_ptr();
        // SAFETY: once `alive` is clear, all of it is ours. The stack is dropped last.
        unsafe {
            sys::wait_until_cleared(&(*shared).alive);
            let _memory = ManuallyDrop::take(&mut (*shared).memory);
            self.is_finished().then(|| (*shared).result.assume_init_read())
        }
    }
}

impl<T> Drop for JoinHandle<T> {
    fn drop(&mut self) {
        // SAFETY: the stack stays until the handle has detached.
        let has_ended = unsafe { (*self.shared.as_ptr()).alive.load(Acquire) } == 0;
        if has_ended || self.state().compare_exchange(RUNNING, DETACHED, AcqRel, Acquire).is_err() {
            // SAFETY: the thread was done first, so it has left the cleaning up to the handle.
            drop(unsafe { self.collect() });
        }
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("id", &self.id).finish_non_exhaustive()
    }
}

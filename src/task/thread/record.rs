//! What a thread and its handle share, whatever the type of the result.

use core::cell::UnsafeCell;
use core::mem::{self, ManuallyDrop};
use core::ops::Range;
use core::panic::RefUnwindSafe;
use core::ptr;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicI32, AtomicPtr, AtomicU32};

use super::destructors::Destructors;
use super::{Threads, storage};
use crate::sys::{self, Errno, arch};
use crate::task::{Stack, process};
use crate::types::{Pid, Signal, SignalSet};

// The bits of a thread's state. The first three are each added once.

/// The closure's result is there, if it needs a drop. It is the handle's, unless `DETACHED` came first.
pub(super) const RETURNED: u32 = 1;
/// The thread runs no more of the user's code. The memory is the handle's, unless `DETACHED` came first.
pub(super) const FINISHED: u32 = 2;
/// The handle is gone.
pub(super) const DETACHED: u32 = 4;
/// A signal may be on its way, so the thread may not finish yet. It takes this bit off again.
const SIGNALLED: u32 = 8;
/// The rest of the state counts the threads that are sending this one a signal.
const SENDER: u32 = 16;

/// [`Record::take_signals`], once there has been a sender. Other programs do not link it.
static TAKE_SIGNALS: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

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

pub(crate) struct Record {
    /// The kernel clears this when the thread has left its stack for good.
    pub(super) alive: AtomicI32,
    pub(super) state: AtomicU32,
    pub(super) destructors: Destructors,
    pub(crate) stack: Range<usize>,
    pub(super) memory: UnsafeCell<ManuallyDrop<Memory>>,
}

// A handle reaches the cells only when the thread is gone.
impl RefUnwindSafe for Record {}

impl Record {
    #[inline]
    pub(super) fn new(memory: Memory) -> Self {
        let lowest = memory.stack.lowest_byte() as usize;
        Self {
            alive: AtomicI32::new(1),
            state: AtomicU32::new(0),
            destructors: Destructors::new(),
            stack: lowest..lowest + memory.stack.size(),
            memory: UnsafeCell::new(ManuallyDrop::new(memory)),
        }
    }

    /// Calls `look` with the calling thread's record. The main thread has none.
    #[inline]
    pub(crate) fn with_own<R>(_: Threads, look: impl FnOnce(Option<&Self>) -> R) -> R {
        // SAFETY: the calling thread's storage is this crate's, and its record lasts as long as it runs.
        look(unsafe { storage::record_word(arch::thread_pointer()).read().as_ref() })
    }

    /// # Safety
    /// The caller owns the memory, and this is the only call.
    #[inline]
    pub(super) unsafe fn take_memory(&self) -> Memory {
        // SAFETY: the caller's contract.
        unsafe { ManuallyDrop::take(&mut *self.memory.get()) }
    }

    /// Marks the calling thread as `FINISHED`, and says whether it is detached.
    #[inline]
    pub(super) fn finish(&self) -> bool {
        loop {
            let state = self.state.load(SeqCst) & (RETURNED | DETACHED);
            if self.state.compare_exchange(state, state | FINISHED, SeqCst, SeqCst).is_ok() {
                return state & DETACHED != 0;
            }
            // SAFETY: it is null, or what `send` has stored.
            let take: Option<fn(&Self)> = unsafe { mem::transmute(TAKE_SIGNALS.load(Relaxed)) };
            take.inspect(|take| take(self));
        }
    }

    /// Signals the thread, whose id is `id`. It cannot finish meanwhile, so the id is still its own.
    pub(super) fn send(&self, id: Pid, signal: Signal) -> Result<(), Errno> {
        TAKE_SIGNALS.store(Self::take_signals as *mut (), Relaxed);
        let is_running = |state| state & FINISHED == 0 && self.alive.load(SeqCst) != 0;
        let enter = |state| is_running(state).then_some((state + SENDER) | SIGNALLED);
        self.state.fetch_update(SeqCst, SeqCst, enter).map_err(|_| Errno::SRCH)?;
        let result = process::signal_thread(id.as_raw(), signal);
        self.state.fetch_sub(SENDER, SeqCst);
        sys::futex_wake(&self.state);
        result
    }

    /// Waits for the senders, and runs the handlers of what they have sent.
    fn take_signals(&self) {
        let if_none = |state| (state < SENDER).then_some(state & !SIGNALLED);
        while let Err(state) = self.state.fetch_update(SeqCst, SeqCst, if_none) {
            sys::futex_wait(&self.state, state);
        }
        // The kernel does that on the return from any call.
        let _ = sys::gettid();
    }
}

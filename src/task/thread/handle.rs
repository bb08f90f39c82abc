//! A thread's end: its result, and whether it or its handle cleans up.

use core::fmt;
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit, needs_drop};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use core::time::Duration;

use static_assertions::assert_impl_all;

use super::record::{DETACHED, FINISHED, Memory, RETURNED, Record};
use crate::sys::{self, Errno};
use crate::types::{Pid, Signal};

pub(super) struct Shared<T> {
    pub(super) record: Record,
    pub(super) result: MaybeUninit<T>,
}

impl<T> Shared<T> {
    pub(super) fn new(memory: Memory) -> Self {
        Self { record: Record::new(memory), result: MaybeUninit::uninit() }
    }

    /// Hands the result to the handle, or drops it if there is none, and then drops the thread's variables. It
    /// returns true if there is no handle by then, so that the memory is the thread's to free.
    ///
    /// # Safety
    /// The thread calls this once, after it has written `result`.
    pub(super) unsafe fn finish(shared: *mut Self) -> bool {
        // SAFETY: the handle touches nothing after it has detached.
        unsafe {
            let record = &(*shared).record;
            if needs_drop::<T>() && record.state.fetch_add(RETURNED, AcqRel) & DETACHED != 0 {
                (*shared).result.assume_init_drop();
            }
            record.destructors.run();
            record.finish()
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
// SAFETY: `&JoinHandle` reaches only the id and atomics.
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

    /// Whether the closure has returned and the thread's variables are dropped, so that [`join`](Self::join) will
    /// not wait long.
    pub fn is_finished(&self) -> bool {
        self.record().state.load(Acquire) & FINISHED != 0
    }

    /// Waits for the thread to end, and returns the closure's result.
    ///
    /// # Panics
    ///
    /// If the thread ended before it was [finished](Self::is_finished): it called `exit`, or a filter killed it.
    pub fn join(self) -> T {
        let handle = ManuallyDrop::new(self);
        // SAFETY: the handle is not used again, and a thread that has finished has written its result.
        let result = unsafe {
            let _memory = handle.wait_for_memory();
            handle.is_finished().then(|| (*handle.shared.as_ptr()).result.assume_init_read())
        };
        result.expect("the thread ended before its closure returned")
    }

    /// As [`join`](Self::join), but waits for at most `timeout`. A signal's handler does not prolong that.
    ///
    /// # Errors
    ///
    /// The handle, if the thread has not ended in time, or if a seccomp filter refuses the clock.
    pub fn join_timeout(self, timeout: Duration) -> Result<T, Self> {
        let (alive, start) = (&self.record().alive, sys::monotonic_time());
        while alive.load(Acquire) != 0 {
            let passed = start.and_then(|start| Ok(sys::monotonic_time()?.saturating_sub(start)));
            match passed.map(|passed| timeout.saturating_sub(passed)) {
                Ok(Duration::ZERO) | Err(_) => return Err(self),
                Ok(left) => _ = sys::futex_pause(alive, 1, left),
            }
        }
        Ok(self.join())
    }

    /// pthread_kill(3): sends `signal` to this thread, and never to a later one that has the same id.
    ///
    /// After `Ok`, the thread runs its handler before it is finished, unless it blocks the signal. A signal with no handler stops
    /// or ends the whole process, if that is its default. A handler may call this.
    ///
    /// # Errors
    ///
    /// `ESRCH` once the thread [is finished](Self::is_finished), and `EAGAIN` if too many real-time signals are queued.
    pub fn kill(&self, signal: Signal) -> Result<(), Errno> {
        self.record().send(self.id, signal)
    }

    /// Lets the thread run on. When it ends, it drops its result and frees its stack.
    pub fn detach(self) {}

    fn record(&self) -> &Record {
        // SAFETY: the stack stays until the handle has joined or detached.
        unsafe { &(*self.shared.as_ptr()).record }
    }

    /// # Safety
    /// The thread leaves its memory to the handle, which is not used once that is dropped.
    unsafe fn wait_for_memory(&self) -> Memory {
        sys::wait_until_cleared(&self.record().alive);
        // SAFETY: the caller's contract, and the thread is gone.
        unsafe { self.record().take_memory() }
    }
}

impl<T> Drop for JoinHandle<T> {
    fn drop(&mut self) {
        let shared = self.shared.as_ptr();
        // SAFETY: the stack stays until `DETACHED` is set, and after that if the thread was done first.
        unsafe {
            let (alive, state) = (&(*shared).record.alive, &(*shared).record.state);
            let has_ended = alive.load(Acquire) == 0;
            if needs_drop::<T>() {
                let detach = |state| (state & RETURNED == 0).then_some(state | DETACHED);
                match state.fetch_update(AcqRel, Acquire, detach) {
                    Ok(_) if !has_ended => return,
                    Ok(_) => {}
                    Err(_) => (*shared).result.assume_init_drop(),
                }
            }
            if has_ended || state.fetch_add(DETACHED, AcqRel) & FINISHED != 0 {
                drop(self.wait_for_memory());
            }
        }
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("id", &self.id).finish_non_exhaustive()
    }
}

//! Closures in new threads.
//!
//! All that a thread and its handle share lives at the top of the thread's stack, so nothing is
//! allocated. A joined thread's stack goes to a small cache; a detached thread unmaps its own.

use core::ffi::{c_int, c_void};
use core::fmt;
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use core::sync::atomic::{AtomicI32, AtomicU8};

use static_assertions::assert_impl_all;

use crate::error::{Cause, Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys;
use crate::sys::arch::{self, Tls};
use crate::task::Stack;
use crate::task::launch::launch;
use crate::task::stack::DEFAULT_SIZE;
use crate::types::{AllBlocked, Arg, Pid, SignalSet, text};

const FLAGS: CloneFlags = flags!(VM | FS | FILES | SIGHAND | THREAD | SYSVSEM | CHILD_CLEARTID);

/// Runs a closure in a new thread of the calling process.
///
/// ```
/// use bareclone::thread;
///
/// let builder = thread::Builder::new().name("worker").block_signals(true);
/// // SAFETY: the closure uses no thread-local storage, and no handler can run in the thread.
/// let handle = unsafe { builder.spawn(move || 6 * 7) }?;
/// assert_eq!(handle.join(), 42);
/// # Ok::<(), bareclone::Error>(())
/// ```
#[derive(Debug, Default)]
#[must_use]
pub struct Builder {
    stack_size: Option<usize>,
    stack: Option<Stack>,
    name: Option<Result<[u8; 16], Error>>,
    tls: Option<usize>,
    block_signals: bool,
}

assert_impl_all!(Builder: Send, Sync);
assert_impl_all!(JoinHandle<core::cell::Cell<u8>>: Send, Sync);

impl Builder {
    /// A thread with a guarded stack of 1 MiB, and the caller's name, thread pointer and signal mask.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// Asks for a guarded stack of at least `size` bytes, in place of any stack given before.
    pub fn stack_size(mut self, size: usize) -> Self {
        (self.stack_size, self.stack) = (Some(size), None);
        self
    }

    /// Runs the thread on `stack`, whose top will hold the closure and its result.
    pub fn stack(mut self, stack: Stack) -> Self {
        self.stack = Some(stack);
        self
    }

    /// Names the thread, before the closure runs. `spawn` refuses a name of more than 15 bytes.
    pub fn name(mut self, name: &(impl Arg + ?Sized)) -> Self {
        let (name, mut padded) = (name.arg_bytes(), [0; 16]);
        self.name = Some(if name.len() < padded.len() && !text::has_nul(name) {
            padded[..name.len()].copy_from_slice(name);
            Ok(padded)
        } else {
            Err(Error::invalid(Step::ThreadName, Cause::ThreadName))
        });
        self
    }

    /// Sets the thread pointer: the base of FS on x86_64 and of GS on x86, `TPIDR_EL0` on aarch64,
    /// `TPIDRURO` on arm, `tp` on riscv64, `a0:a1` on s390x, and hardware register 29 on mips.
    ///
    /// The value goes in unchanged. Laying out the storage behind it is up to the caller.
    pub fn tls(mut self, pointer: *mut c_void) -> Self {
        self.tls = Some(pointer as usize);
        self
    }

    /// Starts the thread with every signal blocked. A program with libc needs this, because its
    /// handlers expect a thread that libc made.
    pub fn block_signals(mut self, block: bool) -> Self {
        self.block_signals = block;
        self
    }

    /// Starts the thread. It drops the closure's captures; if this fails, the caller does.
    ///
    /// A panic ends the process, and never unwinds out of the closure.
    ///
    /// # Errors
    ///
    /// The kernel's, with the cause; `EINVAL` for a bad name or a stack too small for the closure.
    ///
    /// # Safety
    ///
    /// The closure, and the destructor of its result, keep the
    /// [rules for a raw child](crate#a-raw-child). The stack is large enough, or else
    /// has a guard; arm and mips do not probe the stack, so there no frame is larger than the guard.
    pub unsafe fn spawn<F, T>(self, closure: F) -> Result<JoinHandle<T>, Error>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let name = self.name.transpose()?;
        let stack = match self.stack {
            Some(stack) => stack,
            None => Stack::take(self.stack_size.unwrap_or(DEFAULT_SIZE), size_of::<Start<F, T>>())?,
        };
        let (start, mut args) = stack.reserve::<Start<F, T>>(CloneArgs::new(FLAGS))?;
        // No handler may run in a thread that does not have its thread pointer yet.
        let block = self.block_signals || Tls::NEEDS_ACTIVATION && self.tls.is_some();
        let blocked = block.then(AllBlocked::new).transpose().map_err(Error::at(Step::Signals))?;
        let mask = blocked.as_ref().filter(|_| !self.block_signals).map(AllBlocked::previous);
        let tls = self.tls.map(|pointer| Tls::new(pointer as *mut c_void));
        let shared = Shared {
            alive: AtomicI32::new(1),
            state: AtomicU8::new(RUNNING),
            stack: ManuallyDrop::new(stack),
            result: MaybeUninit::uninit(),
        };
        // SAFETY: `reserve` gave room for `start`, which lasts until the thread has ended. The thread
        // touches `stack` only once it is detached, and there is no handle yet.
        unsafe {
            start.write(Start { shared, closure: ManuallyDrop::new(closure), name, tls, mask });
            let shared = &raw mut (*start).shared;
            args = args.child_tid((*shared).alive.as_ptr());
            if let Some(tls) = &mut (*start).tls {
                args = args.with(CloneFlags::SETTLS).tls(tls.argument());
            }
            match launch(&args, enter::<F, T>, start.cast()) {
                Ok(id) => {
                    (*shared).stack.mark_used();
                    Ok(JoinHandle {
                        shared: NonNull::new_unchecked(shared),
                        id,
                        result: PhantomData,
                    })
                }
                Err(error) => {
                    let _stack = ManuallyDrop::take(&mut (*shared).stack);
                    ManuallyDrop::drop(&mut (*start).closure);
                    Err(error)
                }
            }
        }
    }
}

// Whichever of the thread and its handle leaves `RUNNING` second cleans up.
const RUNNING: u8 = 0;
const FINISHED: u8 = 1;
const DETACHED: u8 = 2;

struct Shared<T> {
    /// The kernel clears this when the thread has left its stack for good.
    alive: AtomicI32,
    state: AtomicU8,
    stack: ManuallyDrop<Stack>,
    result: MaybeUninit<T>,
}

struct Start<F, T> {
    shared: Shared<T>,
    closure: ManuallyDrop<F>,
    name: Option<[u8; 16]>,
    tls: Option<Tls>,
    mask: Option<SignalSet>,
}

/// This is `extern "C"`, so a panic aborts here and never unwinds into the trampoline.
unsafe extern "C" fn enter<F: FnOnce() -> T, T>(start: *mut c_void) -> c_int {
    let start = start.cast::<Start<F, T>>();
    // SAFETY: `spawn` filled `start`. The handle reads `result` only after this thread has ended, and
    // touches nothing after it has detached.
    unsafe {
        if let Some(tls) = &(*start).tls {
            tls.activate();
        }
        // Only a seccomp filter can fail these two, and there is nobody to tell.
        if let Some(mask) = &(*start).mask {
            let _ = mask.set_mask();
        }
        if let Some(name) = &(*start).name {
            let _ = sys::set_thread_name(name);
        }
        let shared = &raw mut (*start).shared;
        (*shared).result.write(ManuallyDrop::take(&mut (*start).closure)());
        if (*shared).state.swap(FINISHED, AcqRel) == DETACHED {
            (*shared).result.assume_init_drop();
            // A signal must not land on the freed stack, nor the kernel's last write on whatever is
            // mapped there next. If either cannot be stopped, the stack stays.
            if let Some((base, len)) = (*shared).stack.mapping()
                && SignalSet::all().set_mask().is_ok()
                && sys::forget_tid_address().is_ok()
            {
                arch::unmap_and_exit(base, len);
            }
        }
    }
    0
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

impl<T> JoinHandle<T> {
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
            let _stack = ManuallyDrop::take(&mut (*shared).stack);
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

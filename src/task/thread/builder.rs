//! A thread's birth: its options, its memory, and its first instructions.

use core::ffi::{c_int, c_void};
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use static_assertions::assert_impl_all;

use super::current::HAS_THREADS;
use super::handle::{JoinHandle, Shared};
use super::record::Memory;
use super::running::Counted;
use super::signal_stack;
use super::storage::{self, Template};
use crate::error::{Cause, Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys;
use crate::sys::arch::Tls;
use crate::task::Stack;
use crate::task::launch::launch;
use crate::task::stack::{self, DEFAULT_SIZE};
use crate::types::{AllBlocked, Arg, Signal, SignalSet, text};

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

impl Builder {
    /// A thread with a guarded stack of 1 MiB, and the caller's name and signal mask.
    ///
    /// In a program that starts with [`entry!`](crate::entry), and has thread-local variables or has
    /// called [`Start::threads`](crate::rt::Start::threads), the thread gets fresh thread-local
    /// storage. In any other it has the caller's thread pointer.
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
    /// `TPIDRURO` on arm, `tp` on riscv64 and loongarch64, `a0:a1` on s390x, `r13` on powerpc64, and
    /// hardware register 29 on mips and mips64.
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

    /// Starts the thread. The closure's captures are dropped in the new thread, or in the calling
    /// thread if this fails.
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
    /// [rules for a raw child](crate#a-raw-child). The stack is large enough, or else has a guard
    /// that [no frame steps over](Stack#large-frames).
    pub unsafe fn spawn<F, T>(self, closure: F) -> Result<JoinHandle<T>, Error>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        // SAFETY: the caller's contract, and nothing is borrowed.
        unsafe { self.spawn_unchecked(closure) }
    }

    /// As [`spawn`](Self::spawn), for a closure and a result that may borrow.
    ///
    /// ```
    /// let mut total = 0;
    /// let builder = bareclone::thread::Builder::new().block_signals(true);
    /// // SAFETY: the closure uses no thread-local storage, and is joined while `total` lives.
    /// unsafe { builder.spawn_unchecked(|| total += 42) }?.join();
    /// assert_eq!(total, 42);
    /// # Ok::<(), bareclone::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for `spawn`.
    ///
    /// # Safety
    ///
    /// As for `spawn`. Also, whatever the closure and its result borrow stays borrowed until the
    /// thread has ended. Joining it makes sure of that, and dropping its handle does not.
    pub unsafe fn spawn_unchecked<F, T>(self, closure: F) -> Result<JoinHandle<T>, Error>
    where
        F: FnOnce() -> T + Send,
        T: Send,
    {
        // SAFETY: the caller's contract.
        unsafe { self.start(closure, SignalSet::all(), None) }
    }

    /// Starts the thread, but refuses the options whose safety the crate cannot check.
    ///
    /// # Safety
    /// There is a `Threads`, and what the closure and its result borrow outlives `counted`.
    pub(super) unsafe fn spawn_checked<F: FnOnce() -> T + Send, T: Send>(
        self,
        closure: F,
        counted: Option<Counted>,
    ) -> Result<JoinHandle<T>, Error> {
        if self.tls.is_some() || self.stack.as_ref().is_some_and(|stack| stack.guard().is_none()) {
            return Err(Error::invalid(Step::Clone, Cause::UnsafeThread));
        }
        // SAFETY: the thread gets storage of its own and a guard. It can report an overflow.
        unsafe { self.start(closure, SignalSet::all().without(Signal::SEGV), counted) }
    }

    /// `blockable` is the thread's mask if the caller asked to block signals.
    ///
    /// # Safety
    /// As for [`Self::spawn_unchecked`].
    unsafe fn start<F: FnOnce() -> T, T>(
        self,
        closure: F,
        blockable: SignalSet,
        counted: Option<Counted>,
    ) -> Result<JoinHandle<T>, Error> {
        let name = self.name.transpose()?;
        let Placed { memory, start, mut args, storage, signal_stack } =
            place::<Start<F, T>>(self.stack, self.stack_size, self.tls.is_none())?;
        let tls = self.tls.map(|pointer| Tls::new(pointer as *mut c_void));
        let tls = tls.or_else(|| storage.map(Tls::of_storage));
        // No handler may run in a thread that does not have its signal stack or its thread pointer yet.
        let block = self.block_signals
            || signal_stack::has_handlers()
            || tls.as_ref().is_some_and(Tls::needs_activation);
        let blocked = block.then(AllBlocked::new).transpose().map_err(Error::at(Step::Signals))?;
        let mask =
            blocked.as_ref().map(|b| if self.block_signals { blockable } else { b.previous() });
        let mask = mask.filter(|&mask| mask != SignalSet::all());
        let setup = Setup { tls, signal_stack, mask, name };
        let (shared, closure) = (Shared::new(memory), ManuallyDrop::new(closure));
        HAS_THREADS.store(true, Relaxed);
        // SAFETY: `place` gave room for `start`, which lasts until the thread has ended. The thread
        // touches `memory` only once it is detached, and there is no handle yet.
        unsafe {
            start.write(Start { shared, setup, closure, counted });
            let shared = &raw mut (*start).shared;
            let record = &raw mut (*shared).record;
            args = args.child_tid((*record).alive.as_ptr());
            if let Some(pointer) = storage {
                storage::record_word(pointer).write(record);
            }
            if let Some(tls) = &mut (*start).setup.tls {
                args = args.with(CloneFlags::SETTLS).tls(tls.argument());
            }
            Error::link_flag_causes();
            match launch(&args, enter::<F, T>, start.cast()) {
                Ok(id) => {
                    let Memory { stack, annex } = &mut **(*record).memory.get();
                    stack.mark_used();
                    annex.iter_mut().for_each(Stack::mark_used);
                    Ok(JoinHandle::new(shared, id))
                }
                Err(error) => {
                    let _memory = (*record).take_memory();
                    let _counted = (*start).counted.take();
                    ManuallyDrop::drop(&mut (*start).closure);
                    Err(error)
                }
            }
        }
    }
}

/// What is at the top of a new thread's stack.
struct Start<F, T> {
    shared: Shared<T>,
    setup: Setup,
    closure: ManuallyDrop<F>,
    counted: Option<Counted>,
}

/// A thread's memory, and where each part of it is.
struct Placed<S> {
    memory: Memory,
    start: *mut S,
    args: CloneArgs,
    /// The thread pointer of its fresh storage.
    storage: Option<*mut u8>,
    signal_stack: Option<SignalStack>,
}

struct SignalStack {
    base: *mut u8,
    size: usize,
    guard: Range<usize>,
}

/// Finds memory for a thread. From the top, it holds an `S`, the storage and the stack. The signal stack is at
/// the bottom of a second mapping, the annex, so that it has a guard of its own. If the caller has `given` a
/// stack, the storage goes there too, so that it takes nothing from that.
fn place<S>(
    given: Option<Stack>,
    size: Option<usize>,
    wants_storage: bool,
) -> Result<Placed<S>, Error> {
    let template = Template::for_new_thread().filter(|_| wants_storage);
    let is_guarded = given.as_ref().is_none_or(|stack| stack.guard().is_some());
    let signal_size = if is_guarded { signal_stack::size_for_new_thread() } else { 0 };
    // Whole words keep each part aligned, and so quick to clear.
    let storage_size = template.map_or(0, |template| template.size().next_multiple_of(16));
    let (in_annex, on_top) = if given.is_some() { (storage_size, 0) } else { (0, storage_size) };
    stack::collect_left();
    let top = on_top.saturating_add(size_of::<S>() + align_of::<S>());
    let stack = given.map_or_else(|| Stack::take(size.unwrap_or(DEFAULT_SIZE), top), Ok)?;
    let annex = (signal_size + in_annex > 0).then(|| Stack::take(signal_size + in_annex, 0));
    let memory = Memory { stack, annex: annex.transpose()? };
    let (start, mut args) = memory.stack.reserve::<S>(CloneArgs::new(FLAGS))?;
    let base = memory.annex.as_ref().map_or(core::ptr::null_mut(), Stack::lowest_byte);
    let (area, owner) = match &memory.annex {
        Some(annex) if in_annex > 0 => (base.wrapping_add(signal_size), annex),
        _ => {
            let (area, lowest) =
                (start.cast::<u8>().wrapping_sub(on_top), memory.stack.lowest_byte());
            args = args.stack(lowest, area as usize - lowest as usize);
            (area, &memory.stack)
        }
    };
    // SAFETY: `area` has `storage_size` bytes, and no thread uses them yet.
    let storage = template.map(|template| unsafe { template.fill(area, !owner.is_reused()) });
    let guard = memory.stack.guard().filter(|_| signal_size > 0);
    let signal_stack = guard.map(|guard| SignalStack { base, size: signal_size, guard });
    Ok(Placed { memory, start, args, storage, signal_stack })
}

/// What a thread does to itself before its closure runs.
struct Setup {
    tls: Option<Tls>,
    signal_stack: Option<SignalStack>,
    mask: Option<SignalSet>,
    name: Option<[u8; 16]>,
}

impl Setup {
    /// # Safety
    /// The calling thread was started with this.
    unsafe fn apply(&self) {
        if let Some(tls) = &self.tls {
            // SAFETY: the caller's contract.
            unsafe { tls.activate() };
        }
        if let Some(SignalStack { base, size, guard }) = &self.signal_stack {
            // SAFETY: `place` set the memory aside, and it is freed only once no handler can run.
            unsafe { signal_stack::install(*base, *size, guard.clone()) };
        }
        // Only a seccomp filter can fail these two, and there is nobody to tell.
        if let Some(name) = &self.name {
            let _ = sys::set_thread_name(name);
        }
        if let Some(mask) = &self.mask {
            let _ = mask.set_mask();
        }
    }
}

/// This is `extern "C"`, so a panic aborts here and never unwinds into the trampoline.
unsafe extern "C" fn enter<F: FnOnce() -> T, T>(start: *mut c_void) -> c_int {
    let start = start.cast::<Start<F, T>>();
    // SAFETY: the builder filled `start`, and the handle reads `result` only after this thread has
    // ended.
    unsafe {
        (*start).setup.apply();
        let shared = &raw mut (*start).shared;
        run(&mut (*start).closure, (*shared).result.as_mut_ptr());
        let is_detached = Shared::finish(shared);
        // Nothing that a scope has lent is used from here on.
        drop((*start).counted.take());
        if is_detached {
            (*shared).record.take_memory().leave();
        }
    }
    0
}

/// This is out of line so that the closure's frame, which may be the one that overflows the stack, is
/// made after the thread has its name and its signal stack.
///
/// # Safety
/// `closure` is not used again, and `result` is writable.
#[inline(never)]
unsafe fn run<F: FnOnce() -> T, T>(closure: &mut ManuallyDrop<F>, result: *mut T) {
    // SAFETY: the caller's contract.
    unsafe { result.write(ManuallyDrop::take(closure)()) };
}

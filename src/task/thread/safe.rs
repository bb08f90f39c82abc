//! Threads with no `unsafe`, in a program whose start-up is this crate's.

use core::fmt;
use core::marker::PhantomData;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::time::Duration;

use static_assertions::assert_impl_all;

use super::builder::Builder;
use super::handle::JoinHandle;
use super::running::Running;
use super::storage;
use crate::error::Error;
use crate::sys::Errno;
use crate::types::{Pid, Signal};

/// Makes threads with no `unsafe`. Having one proves that this crate's start-up began the program.
///
/// It comes from [`Start::threads`](crate::rt::Start::threads). Each thread gets fresh thread-local
/// storage and a guarded stack. A panic or a stack overflow in any thread ends the process. As with
/// std, some ports do not catch an overflow by [a very large frame](crate::Stack#large-frames).
///
/// ```no_run
/// fn run(start: bareclone::rt::Start) -> Result<i32, bareclone::Error> {
///     let threads = start.threads();
///     let answer = threads.spawn(move || 42)?.join();
///     let mut total = 0;
///     threads.scope(|scope| scope.spawn(|| total += answer).map(drop))?;
///     Ok(total)
/// }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Threads(());

assert_impl_all!(Threads: Send, Sync);

static EXISTS: AtomicBool = AtomicBool::new(false);

impl Threads {
    /// # Safety
    /// This crate made the main thread's storage, and gives storage to each new thread.
    pub(crate) unsafe fn new() -> Self {
        EXISTS.store(true, Release);
        Self(())
    }

    /// The `Threads` of this program, once [`Start::threads`](crate::rt::Start::threads) has been called. This is for
    /// code that cannot be handed one: a signal's handler, a destructor, or the value of a
    /// [`thread_local!`](crate::thread_local).
    #[inline]
    pub fn get() -> Option<Self> {
        EXISTS.load(Acquire).then_some(Self(()))
    }

    /// Runs `closure` in a new thread, with a stack of 1 MiB.
    ///
    /// # Errors
    ///
    /// The kernel's, with the cause.
    pub fn spawn<F, T>(self, closure: F) -> Result<JoinHandle<T>, Error>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.spawn_with(Builder::new(), closure)
    }

    /// As [`spawn`](Self::spawn), with the name, the stack and the signal mask of `builder`.
    /// [`Builder::block_signals`] leaves `SIGSEGV` unblocked here, so that an overflow is still reported.
    ///
    /// # Errors
    ///
    /// Those of [`Builder::spawn`]. It is `EINVAL` too if the builder has a thread pointer, or a stack
    /// that is not from [`Stack::new`](crate::Stack::new), since neither can be checked.
    pub fn spawn_with<F, T>(self, builder: Builder, closure: F) -> Result<JoinHandle<T>, Error>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        // SAFETY: nothing is borrowed.
        unsafe { builder.spawn_checked(closure, None) }
    }

    /// Runs `body`, which can start threads that borrow, and then waits until all of their closures
    /// have returned and their thread-local variables are dropped.
    ///
    /// If a thread ends before its closure returns, through the `exit` system call or a seccomp filter,
    /// this waits for ever.
    pub fn scope<'env, F, T>(self, body: F) -> T
    where
        F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
    {
        /// Waits even if a host's panic handler unwinds.
        struct WaitOnDrop<'a>(&'a Running);

        impl Drop for WaitOnDrop<'_> {
            fn drop(&mut self) {
                self.0.wait();
            }
        }

        let scope = Scope { running: Running::default(), lifetimes: PhantomData };
        let _wait = WaitOnDrop(&scope.running);
        body(&scope)
    }

    /// The pointer that the calling thread last gave to [`set_user_pointer`](Self::set_user_pointer),
    /// or null. It makes no system call. [`thread_local!`](crate::thread_local) holds any other value.
    ///
    /// The pointer is kept in the thread-local storage that this crate made for the thread. If your
    /// `unsafe` code gives a thread another thread pointer, that thread must not call this method or
    /// `set_user_pointer`.
    pub fn user_pointer(self) -> *mut () {
        // SAFETY: the calling thread's storage is this crate's, and outlives the call.
        unsafe { (*storage::user_pointer()).load(Relaxed) }
    }

    /// Sets the calling thread's [`user_pointer`](Self::user_pointer). The crate never dereferences it.
    pub fn set_user_pointer(self, pointer: *mut ()) {
        // SAFETY: as above.
        unsafe { (*storage::user_pointer()).store(pointer, Relaxed) }
    }
}

/// Starts threads that may borrow whatever outlives the call of [`Threads::scope`].
///
/// As in std, `'scope` is the time in which the threads run, and `'env` that of what they borrow.
#[derive(Debug)]
pub struct Scope<'scope, 'env: 'scope> {
    running: Running,
    /// Both are invariant. If `'scope` could shrink, a thread could borrow a local of the body.
    lifetimes: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

impl<'scope> Scope<'scope, '_> {
    /// As [`Threads::spawn`], for a closure that may borrow.
    ///
    /// # Errors
    ///
    /// The kernel's, with the cause.
    pub fn spawn<F, T>(&'scope self, closure: F) -> Result<ScopedJoinHandle<'scope, T>, Error>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        self.spawn_with(Builder::new(), closure)
    }

    /// As [`Threads::spawn_with`], for a closure that may borrow.
    ///
    /// # Errors
    ///
    /// Those of `Threads::spawn_with`.
    pub fn spawn_with<F, T>(
        &'scope self,
        builder: Builder,
        closure: F,
    ) -> Result<ScopedJoinHandle<'scope, T>, Error>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        // SAFETY: a scope comes from a `Threads`, and waits for its count. The thread stays counted
        // until it has dropped its result or handed it to the handle, which cannot leave the scope.
        let handle = unsafe { builder.spawn_checked(closure, Some(self.running.add())) }?;
        Ok(ScopedJoinHandle { handle, scope: PhantomData })
    }
}

/// A handle for joining a thread of a [`Scope`]. The scope waits for the thread even if this is dropped.
pub struct ScopedJoinHandle<'scope, T> {
    handle: JoinHandle<T>,
    scope: PhantomData<&'scope ()>,
}

impl<T> ScopedJoinHandle<'_, T> {
    /// As [`JoinHandle::id`].
    pub const fn id(&self) -> Pid {
        self.handle.id()
    }

    /// As [`JoinHandle::is_finished`].
    pub fn is_finished(&self) -> bool {
        self.handle.is_finished()
    }

    /// As [`JoinHandle::join`].
    pub fn join(self) -> T {
        self.handle.join()
    }

    /// As [`JoinHandle::join_timeout`].
    ///
    /// # Errors
    ///
    /// The handle, if the thread has not ended in time.
    pub fn join_timeout(self, timeout: Duration) -> Result<T, Self> {
        self.handle.join_timeout(timeout).map_err(|handle| Self { handle, scope: PhantomData })
    }

    /// As [`JoinHandle::kill`].
    ///
    /// # Errors
    ///
    /// Those of `JoinHandle::kill`.
    pub fn kill(&self, signal: Signal) -> Result<(), Errno> {
        self.handle.kill(signal)
    }
}

impl<T> fmt::Debug for ScopedJoinHandle<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopedJoinHandle").field("id", &self.id()).finish_non_exhaustive()
    }
}

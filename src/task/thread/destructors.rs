//! The thread-local variables that a thread has to drop when it ends.

use core::cell::Cell;
use core::ptr;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::Threads;
use super::record::Record;

/// The start of a variable that is in a list.
pub(super) struct Link {
    next: Cell<*const Link>,
    destroy: Cell<Option<unsafe fn(*const Link)>>,
}

/// One thread's list, from the newest variable to the oldest. Only that thread uses it.
pub(super) struct Destructors(Cell<*const Link>);

/// In place of the first link, once the list has been run.
const CLOSED: *const Link = ptr::without_provenance(1);

static mut MAIN: Destructors = Destructors::new();
/// Where nothing sets this, the optimiser drops the list and its loop.
static IS_MAIN_USED: AtomicBool = AtomicBool::new(false);

impl Destructors {
    #[inline]
    pub(super) const fn new() -> Self {
        Self(Cell::new(ptr::null()))
    }

    /// Calls `body` with the calling thread's list.
    pub(super) fn with_own<R>(threads: Threads, body: impl FnOnce(&Self) -> R) -> R {
        Record::with_own(threads, |own| match own {
            Some(own) => body(&own.destructors),
            None => {
                IS_MAIN_USED.store(true, Relaxed);
                // SAFETY: only the main thread has no record.
                body(unsafe { &*ptr::addr_of!(MAIN) })
            }
        })
    }

    pub(super) fn is_closed(&self) -> bool {
        self.0.get() == CLOSED
    }

    /// # Safety
    /// The list is not closed. The link lasts as long as the thread, and may be given to `destroy` once.
    pub(super) unsafe fn push(&self, link: *const Link, destroy: unsafe fn(*const Link)) {
        // SAFETY: the caller's contract.
        let fields = unsafe { &*link };
        fields.destroy.set(Some(destroy));
        fields.next.set(self.0.replace(link));
    }

    /// Drops each variable, and any that a destructor is the first to use.
    ///
    /// # Safety
    /// This is the list's thread, and none of its variables is borrowed.
    #[inline]
    pub(super) unsafe fn run(&self) {
        while let link = self.0.get()
            && link > CLOSED
        {
            // SAFETY: the contract of `push`, which has set `destroy`.
            unsafe {
                self.0.set((*link).next.get());
                (*link).destroy.get().unwrap_unchecked()(link);
            }
        }
        self.0.set(CLOSED);
    }
}

/// # Safety
/// This is the main thread, and `main` has returned.
#[inline]
pub(crate) unsafe fn run_in_main() {
    // SAFETY: the caller's contract.
    unsafe { (*ptr::addr_of!(MAIN)).run() };
}

/// # Safety
/// As for [`run_in_main`], and the process ends next.
#[inline]
pub(crate) unsafe fn run_in_main_if_used() {
    if IS_MAIN_USED.load(Relaxed) {
        // SAFETY: the caller's contract.
        unsafe { run_in_main() };
    }
}

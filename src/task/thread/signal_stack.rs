//! A second stack for each thread, on which a handler can report that the first one has overflowed.
//!
//! Its lowest bytes say where the first one's guard is. The handler asks the kernel for the signal
//! stack, and so does not depend on the thread pointer.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use crate::sys;

/// The size of the signal stack of each new thread, or 0 if they get none.
static SIZE: AtomicUsize = AtomicUsize::new(0);

static HAS_HANDLERS: AtomicBool = AtomicBool::new(false);

#[repr(C)]
struct Label {
    /// The label's own address, which tells it from the bytes of a stack that the user has set.
    address: usize,
    guard: Range<usize>,
}

/// Gives a signal stack of `size` bytes to each thread that starts from now on.
pub(crate) fn give_to_new_threads(size: usize) {
    SIZE.store(size, Relaxed);
}

#[inline]
pub(super) fn size_for_new_thread() -> usize {
    SIZE.load(Relaxed)
}

/// Has each thread that starts from now on take no signal until it has its signal stack.
pub(crate) fn expect_handlers() {
    HAS_HANDLERS.store(true, Relaxed);
}

#[inline]
pub(super) fn has_handlers() -> bool {
    HAS_HANDLERS.load(Relaxed)
}

/// Makes `size` bytes at `base` the signal stack of the calling thread, whose stack has this `guard`.
///
/// # Safety
/// The memory is the thread's alone for as long as it can take a signal, and holds a handler's frames.
pub(crate) unsafe fn install(base: *mut u8, size: usize, guard: Range<usize>) {
    // SAFETY: the caller's contract.
    unsafe {
        base.cast::<Label>().write_unaligned(Label { address: base as usize, guard });
        // If a filter refuses, an overflow still ends the process, without the message.
        let _ = sys::set_signal_stack(base, size);
    }
}

/// The guard of the calling thread's stack, if the thread still has the signal stack of [`install`].
pub(crate) fn guard() -> Option<Range<usize>> {
    let base = sys::signal_stack()?;
    // SAFETY: a signal stack is memory of this thread's, and is larger than a label.
    let label = unsafe { base.cast::<Label>().read_unaligned() };
    (label.address == base as usize).then_some(label.guard)
}

//! Reporting a stack overflow.

use core::ffi::{c_int, c_void};
use core::hint::black_box;
use core::mem::{self, ManuallyDrop};
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicUsize};

use linux_raw_sys::auxvec::{AT_EXECFN, AT_MINSIGSTKSZ, AT_PAGESZ};
use linux_raw_sys::general as k;

use super::aux_vector::aux_value;
use super::print::{__print, ThisThread};
use crate::sys;
use crate::task::thread::{self, signal_stack};
use crate::task::{Stack, process};
use crate::types::{BorrowedFd, Signal};

/// What a handler can use of a signal stack, after the kernel has saved the registers there.
const HANDLER_ROOM: usize = 32 << 10;
/// What the kernel keeps unmapped below the main thread's stack. A large frame lands in there.
const MAIN_GAP: usize = 1 << 20;

/// The address of the user's handler for `SIGSEGV`, or 0.
pub(super) static USERS_HANDLER: AtomicUsize = AtomicUsize::new(0);

/// Watches the stacks of the threads that start from now on, and that of the main thread if it calls.
pub(super) fn watch() {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    if IS_DONE.load(Relaxed) {
        return;
    }
    let size = HANDLER_ROOM + aux_value(AT_MINSIGSTKSZ as usize).unwrap_or(0).next_multiple_of(16);
    signal_stack::give_to_new_threads(size);
    // Where any of this is refused, an overflow still ends the process, without the message.
    if sys::handler_of(Signal::SEGV.as_raw()) == Ok(0) {
        // SAFETY: the handler only makes system calls, and takes no lock.
        let _ = unsafe { sys::set_handler(Signal::SEGV.as_raw(), on_fault, true) };
    }
    if thread::current_id() != process::id() {
        return;
    }
    IS_DONE.store(true, Relaxed);
    if sys::signal_stack().is_none()
        && let Ok(stack) = Stack::new(size).map(ManuallyDrop::new)
    {
        let guard = main_guard().unwrap_or_default();
        // SAFETY: the stack is never freed.
        unsafe { signal_stack::install(stack.lowest_byte(), stack.size(), guard) };
    }
}

/// Where the main thread faults when its stack has reached its limit, if it has one.
fn main_guard() -> Option<Range<usize>> {
    // The program's path is at the very top. This allows for its length, and for rounding to pages.
    const SLACK: usize = 128 << 10;
    let limit = usize::try_from(sys::stack_limit().ok()?).ok()?;
    let lowest = aux_value(AT_EXECFN as usize)?.checked_sub(limit)?;
    Some(lowest.saturating_sub(aux_value(AT_PAGESZ as usize)?)..lowest + SLACK.min(limit))
}

/// Prints if the fault is an overflow, and then lets the signal do what it does with no handler. Any other goes to
/// the user's handler, if there is one.
pub(super) unsafe extern "C" fn on_fault(signal: c_int, info: *mut c_void, context: *mut c_void) {
    // QEMU 7.2 enters a handler on x86 with a misaligned stack. Such a local makes this realign it.
    #[repr(align(32))]
    struct Aligned(c_int);
    let signal = black_box(&Aligned(signal)).0;
    // SAFETY: the kernel filled the structure, which is plain numbers.
    let (code, address) = unsafe {
        let info = &(*info.cast::<k::siginfo>()).__bindgen_anon_1.__bindgen_anon_1;
        (info.si_code as u32, info._sifields._sigfault._addr as usize)
    };
    let is_bad_access = matches!(code, k::SEGV_MAPERR | k::SEGV_ACCERR);
    let (process, thread) = (process::id(), thread::current_id());
    let gap = if code == k::SEGV_MAPERR && thread == process { MAIN_GAP } else { 0 };
    let is_near =
        |guard: Range<usize>| (guard.start.saturating_sub(gap)..guard.end).contains(&address);
    if is_bad_access && signal_stack::guard().is_some_and(is_near) {
        __print(BorrowedFd::STDERR, format_args!("{ThisThread} has overflowed its stack"), "\n");
    } else if let users @ 1.. = USERS_HANDLER.load(Acquire) {
        // SAFETY: `set_handler` has stored a handler, for which its caller answers.
        return unsafe { mem::transmute::<usize, sys::Handler>(users)(signal, info, context) };
    }
    if sys::set_default_action(signal).is_err() {
        // Only a filter can refuse, and the fault would come here for ever.
        sys::exit_group(128 + signal);
    }
    // A bad access happens again on return. Anything else, such as a `kill`, has to be sent again.
    if !is_bad_access {
        let _ = sys::tgkill(process.as_raw(), thread.as_raw(), signal);
    }
}

//! Getting a filter's listener to the caller.
//!
//! The listener exists only once the filter is on, and from then on the child may make no call but its exec. So
//! a second thread, which has no filter, sends it. The exec ends that thread.

use core::ffi::{c_int, c_void};
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use linux_raw_sys::general::SCHED_NORMAL;

use crate::command::context::Context;
use crate::command::engine::handshake::report_parked;
use crate::command::engine::messages::Message;
use crate::command::request::Kept;
use crate::error::Error;
use crate::raw::{CloneArgs, clone_raw};
use crate::sys::{self, BorrowedFd, Errno};
use crate::task::Stack;

// The child's memory is its own, so it has these to itself.
static LISTENER: AtomicI32 = AtomicI32::new(-1);
/// -1 until the helper has tried to send that, and then 0 or an errno.
static SENT: AtomicI32 = AtomicI32::new(-1);
/// The kernel clears this when the first thread ends.
static IS_ALIVE: AtomicI32 = AtomicI32::new(1);

/// The last thread to end gives the process its exit code, and that is the helper if the exec fails.
const FAILED: c_int = 127;
const TICK: Duration = Duration::from_micros(100);

pub(super) fn start_helper((): (), context: &Context<'_>) -> Result<(), Error> {
    if !context.request.has_listener() {
        return Ok(());
    }
    // The helper outlives this frame.
    let stack = core::mem::ManuallyDrop::new(Stack::new(256 << 10).map_err(|error| error.errno())?);
    let flags = flags!(VM | FS | FILES | SIGHAND | THREAD | SYSVSEM);
    let copy = context.arena.place(*context)?;
    sys::set_tid_address(&IS_ALIVE)?;
    let args = CloneArgs::new(flags).stack(stack.lowest_byte(), stack.size());
    // SAFETY: the stack and the arena stay for as long as the process does.
    let helper = unsafe { clone_raw(&args, help, core::ptr::from_mut(copy).cast()) }?;
    // With a real-time policy, it would never get the CPU from the loop in `hand_on`.
    let _ = sys::sched_setscheduler(helper.as_raw(), SCHED_NORMAL, 0);
    Ok(())
}

/// Takes the number of the listener, and returns once the caller has it. It makes no system call.
pub(super) fn hand_on(listener: i32) -> Result<(), Errno> {
    LISTENER.store(listener, SeqCst);
    loop {
        match SENT.load(SeqCst) {
            ..0 => core::hint::spin_loop(),
            errno => return Errno::from_raw(errno).map_or(Ok(()), Err),
        }
    }
}

unsafe extern "C" fn help(context: *mut c_void) -> c_int {
    // SAFETY: `start_helper` passed it. By the time that this thread changes the table, the other has done with it.
    let context = unsafe { &*context.cast::<Context<'_>>() };
    let is_alive = || IS_ALIVE.load(SeqCst) != 0;
    while LISTENER.load(SeqCst) < 0 {
        if !is_alive() {
            return FAILED;
        }
        let _ = sys::pause_briefly(TICK);
    }
    // SAFETY: only the exec closes it.
    let listener = unsafe { BorrowedFd::borrow_raw(LISTENER.load(SeqCst)) };
    let sent = Message::Listener.send(context.kept(Kept::Channel), Some(listener));
    SENT.store(sent.map_or_else(|error| error.errno().as_raw(), |()| 0), SeqCst);
    while is_alive() {
        if sys::poll_readable(listener, 20 * TICK) == Ok(true) {
            // The listener hangs up as the first thread ends, a moment before `IS_ALIVE` says so. Otherwise
            // this is a notification, which nobody could answer until the spawn has returned.
            let has_hung_up = sys::poll(listener, 0, Duration::ZERO) != Ok(false);
            if !has_hung_up && context.report.error.get().is_none() {
                let _ = report_parked(context);
            }
            break;
        }
    }
    FAILED
}

//! A stack that is lent to a process that shares this one's memory.
//!
//! The kernel clears a word when the child exits, execs or is killed (`CHILD_CLEARTID`), and the stack
//! is then free. One that is dropped before then goes on a list, which later spawns sweep.

use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicPtr, AtomicUsize};

use crate::error::Error;
use crate::raw::{CloneArgs, CloneFlags};
use crate::task::Stack;

/// Lives at the top of the stack that it owns.
struct Record {
    in_use: AtomicI32,
    next: *mut Record,
    stack: ManuallyDrop<Stack>,
}

/// Only ever pushed to or taken whole, which needs no lock and has no ABA problem.
static ABANDONED: AtomicPtr<Record> = AtomicPtr::new(ptr::null_mut());

#[derive(Debug)]
pub(crate) struct LentStack(NonNull<Record>);

// SAFETY: a `LentStack` owns its record, and `&LentStack` gives no access to it.
unsafe impl Send for LentStack {}
// SAFETY: as above.
unsafe impl Sync for LentStack {}

impl LentStack {
    /// Returns the lent stack, room for a `T` beside its record, and `args` set to use the rest.
    pub(crate) fn new<T>(
        stack: Stack,
        args: CloneArgs,
    ) -> Result<(Self, *mut T, CloneArgs), Error> {
        let (top, args) = stack.reserve::<(Record, T)>(args)?;
        let stack = ManuallyDrop::new(stack);
        // SAFETY: `reserve` gave writable, aligned room for both.
        unsafe {
            let record = &raw mut (*top).0;
            record.write(Record { in_use: AtomicI32::new(1), next: ptr::null_mut(), stack });
            let args = args.with(CloneFlags::CHILD_CLEARTID).child_tid((*record).in_use.as_ptr());
            Ok((Self(NonNull::new_unchecked(record)), &raw mut (*top).1, args))
        }
    }

    /// Frees the stack now.
    ///
    /// # Safety
    /// The child was never made, or has ended or called exec.
    pub(crate) unsafe fn free(self) {
        let record = ManuallyDrop::new(self).0.as_ptr();
        // SAFETY: the stack moves out of its own memory before it is dropped.
        drop(unsafe { ManuallyDrop::take(&mut (*record).stack) });
    }
}

impl Drop for LentStack {
    fn drop(&mut self) {
        let record = self.0.as_ptr();
        // SAFETY: the record is this value's. The kernel writes only its atomic word, and the child
        // never touches it.
        unsafe {
            if (*record).in_use.load(Acquire) == 0 {
                Self(self.0).free();
            } else if (*record).stack.mapping().is_some() {
                // The caller's own memory stays off the list: it may be gone by the next sweep.
                let _ = ABANDONED.fetch_update(Release, Relaxed, |head| {
                    (*record).next = head;
                    Some(record)
                });
            }
        }
    }
}

/// Frees the stacks of abandoned children that have ended.
///
/// After a long list it sits out some calls, so that on average one costs no more than a short list.
pub(crate) fn sweep() {
    const SHORT_LIST: usize = 64;
    static CALLS_TO_SKIP: AtomicUsize = AtomicUsize::new(0);
    if CALLS_TO_SKIP.fetch_update(Relaxed, Relaxed, |calls| calls.checked_sub(1)).is_ok() {
        return;
    }
    let (mut next, mut len) = (ABANDONED.swap(ptr::null_mut(), Acquire), 0);
    while let Some(record) = NonNull::new(next) {
        // SAFETY: the swap made every record on the list ours.
        next = unsafe { (*record.as_ptr()).next };
        drop(LentStack(record));
        len += 1;
    }
    CALLS_TO_SKIP.store(len / SHORT_LIST, Relaxed);
}

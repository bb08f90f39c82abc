//! A stack that is lent to a process that shares this one's memory.
//!
//! The kernel clears a word when the child exits, execs or is killed (`CHILD_CLEARTID`), and the stack
//! is then free. One that is dropped before then goes on a list, which later spawns sweep.
//!
//! That write is lost if the child is killed while a fork has made the page copy-on-write. So a child
//! whose word is still set is also looked for by its PID.

use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicPtr, AtomicUsize};

use linux_raw_sys::general::{WNOHANG, WNOWAIT};

use crate::error::Error;
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys::{self, BorrowedFd, Errno, Waitee};
use crate::task::Stack;
use crate::types::{ExitStatus, Pid};

/// Lives at the top of the stack that it owns.
struct Record {
    in_use: AtomicI32,
    next: *mut Record,
    stack: ManuallyDrop<Stack>,
    /// The child's PID, and the namespace that numbers it so.
    child: Option<(Pid, NamespaceName)>,
    /// Here, so that a program which lends no stack does not link it.
    let_go: unsafe fn(NonNull<Record>),
}

type NamespaceName = [u8; 24];

/// Processes that share memory, and so this list, can be in different PID namespaces.
fn own_pid_namespace() -> Option<NamespaceName> {
    let mut name = NamespaceName::default();
    sys::readlink(BorrowedFd::CWD, c"/proc/self/ns/pid", &mut name).ok().map(|_| name)
}

/// If the PID is a later child's by now, the one that had it has ended too.
fn has_ended(child: Pid, namespace: NamespaceName) -> bool {
    let has_ended = match sys::waitid(Waitee::Pid(child.0), WNOHANG | WNOWAIT) {
        Ok(info) => info.pid != 0 && ExitStatus::new(&info).has_ended(),
        Err(errno) => errno == Errno::CHILD && sys::kill(child.0, 0) == Err(Errno::SRCH),
    };
    has_ended && own_pid_namespace() == Some(namespace)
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
            let (in_use, next) = (AtomicI32::new(1), ptr::null_mut());
            record.write(Record { in_use, next, stack, child: None, let_go });
            let args = args.with(CloneFlags::CHILD_CLEARTID).child_tid((*record).in_use.as_ptr());
            Ok((Self(NonNull::new_unchecked(record)), &raw mut (*top).1, args))
        }
    }

    /// Notes who runs on the stack.
    pub(crate) fn lent_to(self, child: Pid) -> Self {
        // SAFETY: the record is this value's, and neither the kernel nor the child touches this field.
        unsafe { (*self.0.as_ptr()).child = own_pid_namespace().map(|name| (child, name)) };
        self
    }

    /// Frees the stack now.
    ///
    /// # Safety
    /// The child was never made, or has ended or called exec.
    #[inline]
    pub(crate) unsafe fn free(self) {
        // SAFETY: the record is this value's.
        unsafe { (*self.0.as_ptr()).in_use.store(0, Relaxed) };
    }
}

impl Drop for LentStack {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the record is this value's.
        unsafe { ((*self.0.as_ptr()).let_go)(self.0) };
    }
}

/// Frees the stack, or else puts it on the list.
///
/// # Safety
/// The record is the caller's, which does not use it again.
unsafe fn let_go(record: NonNull<Record>) {
    let record = record.as_ptr();
    // SAFETY: the caller's contract. The kernel writes only the atomic word, and the child never touches the
    // record. The stack moves out of its own memory before it is dropped.
    unsafe {
        let has_ended = |(child, namespace)| has_ended(child, namespace);
        if (*record).in_use.load(Acquire) == 0 || (*record).child.is_some_and(has_ended) {
            drop(ManuallyDrop::take(&mut (*record).stack));
        } else if (*record).stack.mapping().is_some() {
            // The caller's own memory stays off the list: it may be gone by the next sweep.
            let _ = ABANDONED.fetch_update(Release, Relaxed, |head| {
                (*record).next = head;
                Some(record)
            });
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

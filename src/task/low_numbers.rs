//! A pool of low descriptor numbers, through which a high descriptor reaches a child cheaply.
//!
//! A child copies the caller's table up to the highest descriptor that it needs. A source that is first
//! copied onto one of these numbers keeps that short, on any host and under any filter.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicU32};

use linux_raw_sys::general as k;

use crate::procfs::ProcStat;
use crate::sys::{self, BorrowedFd, Errno, OwnedFd};

const MOST: usize = u32::BITS as usize;

/// Each number of the pool, with the file that it holds while it is free. The first `COUNT` are in use.
static NUMBERS: [AtomicI32; MOST] = [const { AtomicI32::new(-1) }; MOST];
static COUNT: AtomicU32 = AtomicU32::new(0);
/// A bit for each number that no spawn is using.
static FREE: AtomicU32 = AtomicU32::new(0);
/// What a free number is a copy of.
static FILLER: AtomicI32 = AtomicI32::new(-1);

pub(crate) fn reserve(count: usize) -> Result<(), Errno> {
    if count > MOST {
        return Err(Errno::INVAL);
    }
    if count > 0 && FILLER.load(Acquire) < 0 {
        let filler = sys::epoll_create(k::EPOLL_CLOEXEC)?.lift()?;
        if FILLER.compare_exchange(-1, filler.as_raw_fd(), AcqRel, Acquire).is_ok() {
            let _open_for_good = filler.into_raw_fd();
        }
    }
    while (COUNT.load(Relaxed) as usize) < count {
        let number = filler().try_clone_to_owned()?;
        let next = |len| ((len as usize) < count).then_some(len + 1);
        if let Ok(index) = COUNT.fetch_update(Relaxed, Relaxed, next) {
            NUMBERS[index as usize % MOST].store(number.into_raw_fd(), Relaxed);
            FREE.fetch_or(1 << index, Release);
        }
    }
    Ok(())
}

fn filler() -> BorrowedFd<'static> {
    // SAFETY: it is open for good, or else negative.
    unsafe { BorrowedFd::borrow_raw(FILLER.load(Acquire)) }
}

/// The numbers that one spawn is using. They go back to the pool when this is dropped.
#[derive(Default)]
pub(crate) struct LowNumbers {
    taken: u32,
}

impl LowNumbers {
    /// A copy of `fd` at a free number of the pool, if there is one.
    pub fn copy_of(&mut self, fd: BorrowedFd<'_>) -> Option<i32> {
        // Another thread could lock a file at any moment.
        let is_alone = || ProcStat::of_caller().is_some_and(|caller| caller.threads == 1);
        if FREE.load(Relaxed) == 0
            || sys::has_record_lock(fd) != Ok(false)
            || !sys::is_stream(fd) && !is_alone()
        {
            return None;
        }
        let free =
            FREE.fetch_update(Acquire, Relaxed, |free| Some(free & free.checked_sub(1)?)).ok()?;
        let index = free.trailing_zeros();
        self.taken |= 1 << index;
        let number = NUMBERS[index as usize % MOST].load(Relaxed);
        // SAFETY: the number is this value's now.
        unsafe { sys::duplicate_onto(fd, number as u32, k::O_CLOEXEC) }.ok().map(|()| number)
    }
}

impl Drop for LowNumbers {
    fn drop(&mut self) {
        for (index, number) in
            NUMBERS.iter().enumerate().filter(|(index, _)| self.taken & 1 << index != 0)
        {
            let number = number.load(Relaxed);
            // SAFETY: the number was taken, and is not used again until it is free.
            unsafe {
                match sys::duplicate_onto(filler(), number as u32, k::O_CLOEXEC) {
                    Ok(()) => _ = FREE.fetch_or(1 << index, Release),
                    // The copy must not outlast the spawn, even at the cost of the number.
                    Err(_) => drop(OwnedFd::from_raw_fd(number)),
                }
            }
        }
    }
}

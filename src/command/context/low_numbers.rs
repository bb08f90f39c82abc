//! A pool of low descriptor numbers, through which a high descriptor reaches a child cheaply.
//!
//! A child copies the caller's table up to the highest descriptor that it needs. A source that is first
//! copied onto one of these numbers keeps that short, on any host and under any filter.

use core::cell::Cell;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicU32};

use linux_raw_sys::general as k;

use crate::sys::{self, Errno};
use crate::types::OwnedFd;

const MOST: usize = u32::BITS as usize;

/// Each number of the pool, with the file that it holds while it is free. The first `COUNT` are in use.
static NUMBERS: [AtomicI32; MOST] = [const { AtomicI32::new(-1) }; MOST];
static COUNT: AtomicU32 = AtomicU32::new(0);
/// A bit for each number that no spawn is using.
static FREE: AtomicU32 = AtomicU32::new(0);
/// What a free number is a copy of.
static FILLER: AtomicI32 = AtomicI32::new(-1);

pub(super) fn reserve(count: usize) -> Result<(), Errno> {
    // Never 0, 1 or 2, where a program that lacks its standard descriptors would use it as one.
    let copy = |fd| sys::fcntl(fd, k::F_DUPFD_CLOEXEC, 3).map(OwnedFd);
    if count > MOST {
        return Err(Errno::INVAL);
    }
    if count > 0 && FILLER.load(Acquire) < 0 {
        let filler = copy(OwnedFd(sys::epoll_create(k::EPOLL_CLOEXEC)?).0)?;
        if FILLER.compare_exchange(-1, filler.0, AcqRel, Acquire).is_ok() {
            let _open_for_good = filler.into_raw_fd();
        }
    }
    while (COUNT.load(Relaxed) as usize) < count {
        let number = copy(FILLER.load(Acquire))?;
        let next = |len| ((len as usize) < count).then_some(len + 1);
        if let Ok(index) = COUNT.fetch_update(Relaxed, Relaxed, next) {
            NUMBERS[index as usize % MOST].store(number.into_raw_fd(), Relaxed);
            FREE.fetch_or(1 << index, Release);
        }
    }
    Ok(())
}

/// The numbers that one spawn is using. They go back to the pool when this is dropped.
#[derive(Default)]
pub(in crate::command) struct LowNumbers {
    taken: Cell<u32>,
    /// Set with the first number, so that a program with no maps links none of this.
    give_back: Cell<Option<fn(u32)>>,
}

impl LowNumbers {
    /// A copy of `fd` at a free number of the pool, if there is one.
    pub fn copy_of(&self, fd: i32) -> Option<i32> {
        let free =
            FREE.fetch_update(Acquire, Relaxed, |free| Some(free & free.checked_sub(1)?)).ok()?;
        let index = free.trailing_zeros();
        self.taken.set(self.taken.get() | 1 << index);
        self.give_back.set(Some(give_back));
        let number = NUMBERS[index as usize % MOST].load(Relaxed);
        sys::dup3_close_on_exec(fd, number).ok().map(|()| number)
    }
}

impl Drop for LowNumbers {
    #[inline]
    fn drop(&mut self) {
        self.give_back.get().inspect(|give_back| give_back(self.taken.get()));
    }
}

fn give_back(taken: u32) {
    for (index, number) in NUMBERS.iter().enumerate().filter(|(index, _)| taken & 1 << index != 0) {
        let number = number.load(Relaxed);
        // The copy must not outlast the spawn, even at the cost of the number.
        match sys::dup3_close_on_exec(FILLER.load(Relaxed), number) {
            Ok(()) => _ = FREE.fetch_or(1 << index, Release),
            Err(_) => drop(OwnedFd(number)),
        }
    }
}

//! An error in one word, which spares the code that moves five fields at every `?`.

use core::mem::transmute;
use core::num::NonZeroU64;

use static_assertions::const_assert;

use super::refusal::{Facts, Request};
use super::{Cause, Step};
use crate::raw::CloneFlags;
use crate::sys::Errno;

// Where each part starts. The errno is below them.
const STEP: u32 = 12;
const CAUSE: u32 = 18;
const FACTS: u32 = 23;
/// Whether the request had a flag with no name.
const UNKNOWN_FLAG: u32 = 32;
const FLAGS: u32 = 33;

/// The named flags are bits 7 to 37.
const FIRST_FLAG: u32 = CloneFlags::NEWTIME.bits().trailing_zeros();
const NAMED_FLAGS: u64 = u64::MAX >> FLAGS << FIRST_FLAG;

const_assert!((Step::Syscall as u64) < 1 << (CAUSE - STEP));
const_assert!((Cause::Shortcut as u64) < 1 << (FACTS - CAUSE));
const_assert!((Facts::all().bits() as u64) < 1 << (UNKNOWN_FLAG - FACTS));
const_assert!(CloneFlags::EMPTY_MNTNS.bits() & NAMED_FLAGS != 0);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Packed(NonZeroU64);

impl Packed {
    #[inline]
    pub(super) const fn new(step: Step, errno: Errno, cause: Cause) -> Self {
        Self::of(errno.0 as u64 | (step as u64) << STEP | (cause as u64) << CAUSE)
    }

    #[inline]
    pub(super) const fn with_request(self, flags: CloneFlags, facts: Facts) -> Self {
        let has_unknown = (flags.bits() & !NAMED_FLAGS != 0) as u64;
        let request = flags.bits() >> FIRST_FLAG << FLAGS | has_unknown << UNKNOWN_FLAG;
        Self::of(self.0.get() | request | (facts.bits() as u64) << FACTS)
    }

    #[inline]
    const fn of(word: u64) -> Self {
        // SAFETY: the word has an errno, which is from 1 to 4095.
        Self(unsafe { NonZeroU64::new_unchecked(word) })
    }

    #[inline]
    const fn bits(self, from: u32, to: u32) -> u64 {
        self.0.get() >> from & ((1 << (to - from)) - 1)
    }

    #[inline]
    pub(super) const fn errno(self) -> Errno {
        Errno(self.bits(0, STEP) as u16)
    }

    #[inline]
    pub(super) const fn step(self) -> Step {
        // SAFETY: `new` put a `Step` there, and the last one fits.
        unsafe { transmute::<u8, Step>(self.bits(STEP, CAUSE) as u8) }
    }

    #[inline]
    pub(super) const fn cause(self) -> Cause {
        // SAFETY: `new` put a `Cause` there, and the last one fits.
        unsafe { transmute::<u8, Cause>(self.bits(CAUSE, FACTS) as u8) }
    }

    /// Bit 63 stands for any flags that have no name.
    pub(super) fn request(self) -> Request {
        let flags = self.bits(FLAGS, 64) << FIRST_FLAG | self.bits(UNKNOWN_FLAG, FLAGS) << 63;
        Request {
            flags: CloneFlags::from_bits_retain(flags),
            facts: Facts::from_bits_retain(self.bits(FACTS, UNKNOWN_FLAG) as u16),
        }
    }
}

//! An error in one word, which spares the code that moves five fields at every `?`.

use core::num::NonZeroU64;

use static_assertions::const_assert;

use super::cause::Cause;
use super::request::{Facts, Request};
use super::step::Step;
use crate::raw::CloneFlags;
use crate::sys::Errno;

// Where each part starts. The errno is below them.
const STEP: u32 = 12;
/// The cause; or, for the two causes that have a bit of their own, the facts.
const DETAIL: u32 = 18;
const REFUSED: u32 = 30;
const NO_CLONE3: u32 = 31;
/// Whether the request had a flag with no name.
const UNKNOWN_FLAG: u32 = 32;
const FLAGS: u32 = 33;

/// The named flags are bits 7 to 37.
const FIRST_FLAG: u32 = CloneFlags::NEWTIME.bits().trailing_zeros();
const NAMED_FLAGS: u64 = u64::MAX >> FLAGS << FIRST_FLAG;

const_assert!(Step::COUNT <= 1 << (DETAIL - STEP));
const_assert!((Facts::all().bits() as u64) < 1 << (REFUSED - DETAIL));
const_assert!(CloneFlags::EMPTY_MNTNS.bits() & NAMED_FLAGS != 0);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Packed(NonZeroU64);

impl Packed {
    /// For any cause but the two that have a bit of their own.
    #[inline]
    pub(super) const fn new(step: Step, errno: Errno, cause: Cause) -> Self {
        debug_assert!(!matches!(cause, Cause::Refused | Cause::NoClone3));
        Self::with_bits(step, errno, (cause as u32) << DETAIL)
    }

    /// With the cause `NoClone3`, or else `Refused`.
    #[inline]
    pub(super) const fn refusal(step: Step, errno: Errno, lacks_clone3: bool) -> Self {
        Self::with_bits(step, errno, 1 << if lacks_clone3 { NO_CLONE3 } else { REFUSED })
    }

    #[inline]
    const fn with_bits(step: Step, errno: Errno, bits: u32) -> Self {
        Self::of((errno.as_raw() as u32 | (step as u32) << STEP | bits) as u64)
    }

    #[inline(always)]
    pub(super) const fn has_cause(self, cause: Cause) -> bool {
        match cause {
            Cause::Refused => self.bits(REFUSED, UNKNOWN_FLAG) == 1,
            Cause::NoClone3 => self.bits(NO_CLONE3, UNKNOWN_FLAG) == 1,
            _ => self.bits(DETAIL, UNKNOWN_FLAG) == cause as u64,
        }
    }

    #[inline]
    pub(super) const fn with_request(self, flags: CloneFlags, facts: Facts) -> Self {
        let has_unknown = (flags.bits() & !NAMED_FLAGS != 0) as u64;
        let request = flags.bits() >> FIRST_FLAG << FLAGS | has_unknown << UNKNOWN_FLAG;
        Self::of(self.0.get() | request | (facts.bits() as u64) << DETAIL)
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
        // SAFETY: the word has an errno.
        unsafe { Errno::from_raw_unchecked(self.bits(0, STEP) as i32) }
    }

    #[inline]
    pub(super) const fn step(self) -> Step {
        Step::from_number(self.bits(STEP, DETAIL) as u8)
    }

    #[inline]
    pub(super) const fn cause(self) -> Cause {
        match self.bits(REFUSED, UNKNOWN_FLAG) {
            0 => Cause::from_number(self.bits(DETAIL, REFUSED) as u8),
            1 => Cause::Refused,
            _ => Cause::NoClone3,
        }
    }

    #[inline]
    pub(super) const fn to_words(self) -> [u32; 2] {
        [self.0.get() as u32, (self.0.get() >> 32) as u32]
    }

    #[inline]
    pub(super) fn from_words([low, high]: [u32; 2]) -> Option<Self> {
        let has_errno = low & ((1 << STEP) - 1) != 0;
        has_errno.then(|| Self::of(u64::from(high) << 32 | u64::from(low)))
    }

    /// Bit 63 stands for any flags that have no name.
    pub(super) fn request(self) -> Request {
        let flags = self.bits(FLAGS, 64) << FIRST_FLAG | self.bits(UNKNOWN_FLAG, FLAGS) << 63;
        Request {
            flags: CloneFlags::from_bits_retain(flags),
            facts: Facts::from_bits_retain(self.bits(DETAIL, REFUSED) as u16),
        }
    }
}

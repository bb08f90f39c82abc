//! Finding the text of an error, in a program that links only the texts of the options that it uses.

use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

use super::cause::{Cause, GENERAL, texts_of};
use super::step::Step;
use crate::sys::{Errno, nth_text};

pub(super) struct Texts {
    pub(super) causes: &'static [u8],
    pub(super) errnos: &'static [Errno],
    /// One for each cause and then for each errno, with a NUL after each.
    pub(super) texts: &'static str,
}

/// By step, the texts of those that only an option takes. Each is null or points to a constant.
static OPTIONAL: [AtomicPtr<Texts>; Step::COUNT] =
    [const { AtomicPtr::new(ptr::null_mut()) }; Step::COUNT];

impl Step {
    /// Makes this step's texts known. An option's setter calls it, and holds the only reference to them.
    #[inline(always)]
    pub(crate) fn link_texts(self) {
        if let (None, Some(texts)) = (always_linked(self), texts_of(self)) {
            OPTIONAL[self as usize].store(ptr::from_ref(texts).cast_mut(), Relaxed);
        }
    }
}

#[inline(always)]
fn always_linked(step: Step) -> Option<&'static Texts> {
    match step {
        Step::Stack => texts_of(Step::Stack),
        Step::Channel => texts_of(Step::Channel),
        Step::Descriptors => texts_of(Step::Descriptors),
        Step::Exec => texts_of(Step::Exec),
        Step::Wait => texts_of(Step::Wait),
        _ => None,
    }
}

impl Texts {
    fn of_cause(&self, cause: Cause) -> Option<&'static str> {
        Some(nth_text(self.texts, self.causes.iter().position(|&known| known == cause as u8)?))
    }

    fn of_errno(&self, errno: Errno) -> Option<&'static str> {
        Some(nth_text(
            self.texts,
            self.causes.len() + self.errnos.iter().position(|&known| known == errno)?,
        ))
    }
}

pub(super) fn of(step: Step, errno: Errno, cause: Cause) -> &'static str {
    // SAFETY: `link_texts` stores only pointers to constants.
    let texts = always_linked(step).or(unsafe { OPTIONAL[step as usize].load(Relaxed).as_ref() });
    let own = |texts: &Texts| texts.of_cause(cause).or_else(|| texts.of_errno(errno));
    GENERAL.of_cause(cause).or_else(|| own(texts?)).unwrap_or_else(|| match (step, errno) {
        (Step::Hook | Step::Syscall, _) => errno.message(),
        (_, Errno::NOSYS) => {
            "the kernel is too old for the call, or an emulator or a sandbox lacks it"
        }
        _ => errno.message(),
    })
}

//! Finding the text of an error, in a program that links only the texts of the options that it uses.

use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

use super::cause::Cause;
use super::step::Step;
use super::texts::{self, AT_ANY_STEP, Texts};
use crate::sys::Errno;

/// By step, the texts of those that only an option takes. Each is null or points to a constant.
static OPTIONAL: [AtomicPtr<Texts>; Step::COUNT] =
    [const { AtomicPtr::new(ptr::null_mut()) }; Step::COUNT];

impl Step {
    /// Makes this step's texts known. An option's setter calls it, and holds the only reference to them.
    #[inline(always)]
    pub(crate) fn link_texts(self) {
        if let (None, Some(texts)) = (always_linked(self), texts::of_step(self)) {
            OPTIONAL[self as usize].store(ptr::from_ref(texts).cast_mut(), Relaxed);
        }
    }
}

#[inline(always)]
fn always_linked(step: Step) -> Option<&'static Texts> {
    match step {
        Step::Stack => texts::of_step(Step::Stack),
        Step::Channel => texts::of_step(Step::Channel),
        Step::Descriptors => texts::of_step(Step::Descriptors),
        Step::Exec => texts::of_step(Step::Exec),
        Step::Wait => texts::of_step(Step::Wait),
        _ => None,
    }
}

fn find<K: PartialEq>(rows: &[(K, &'static str)], key: K) -> Option<&'static str> {
    rows.iter().find(|row| row.0 == key).map(|row| row.1)
}

pub(super) fn text_of(step: Step, errno: Errno, cause: Cause) -> &'static str {
    // SAFETY: `link_texts` stores only pointers to constants.
    let texts = always_linked(step).or(unsafe { OPTIONAL[step as usize].load(Relaxed).as_ref() });
    let own = |texts: &Texts| find(texts.causes, cause).or_else(|| find(texts.errnos, errno));
    find(AT_ANY_STEP.causes, cause).or_else(|| own(texts?)).unwrap_or_else(|| match (step, errno) {
        (Step::Hook | Step::Syscall, _) => errno.message(),
        (_, Errno::NOSYS) => {
            "the kernel is too old for the call, or an emulator or a sandbox lacks it"
        }
        _ => errno.message(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cause_has_one_text() {
        let steps =
            (0..Step::COUNT as u8).filter_map(|step| texts::of_step(Step::from_number(step)));
        let rows = || steps.clone().chain([&AT_ANY_STEP]).flat_map(|texts| texts.causes);
        for cause in (0..Cause::Refused as u8).map(Cause::from_number) {
            assert_eq!(rows().filter(|row| row.0 == cause).count(), 1, "{cause:?}");
        }
    }
}

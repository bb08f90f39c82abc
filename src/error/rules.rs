//! What the kernel refuses for the flags alone, and which kernel a request needs.

use core::fmt;

use self::Rule::{Clone3Refuses, Excludes, Needs, NoExitSignal};
use super::request::{Facts, Name, Request};
use crate::raw::CloneFlags as F;
use crate::sys;
use crate::types::text;

/// A rule that the kernel keeps with `EINVAL`.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    Excludes(F, F),
    Needs(F, F),
    /// clone3 only: the legacy call ignores the signal.
    NoExitSignal(F),
    Clone3Refuses(F),
}

/// In the order of the kernel's checks.
const RULES: &[Rule] = &[
    Clone3Refuses(F::DETACHED),
    Excludes(F::SIGHAND, F::CLEAR_SIGHAND),
    NoExitSignal(F::THREAD),
    NoExitSignal(F::PARENT),
    Excludes(F::NEWNS, F::FS),
    Excludes(F::EMPTY_MNTNS, F::FS),
    Excludes(F::NEWUSER, F::FS),
    Needs(F::THREAD, F::SIGHAND),
    Needs(F::SIGHAND, F::VM),
    Excludes(F::NEWUSER, F::THREAD),
    Excludes(F::NEWPID, F::THREAD),
    Excludes(F::PIDFD, F::DETACHED),
    Excludes(F::AUTOREAP, F::THREAD),
    Excludes(F::AUTOREAP, F::PARENT),
    NoExitSignal(F::AUTOREAP),
    Excludes(F::NNP, F::THREAD),
    Needs(F::PIDFD_AUTOKILL, F::PIDFD),
    Needs(F::PIDFD_AUTOKILL, F::AUTOREAP),
    Excludes(F::NEWIPC, F::SYSVSEM),
];

/// The first rule that `request` breaks.
pub(super) fn conflict(request: &Request) -> Option<Rule> {
    let has = |flag| request.flags.contains(flag);
    let clone3 = !request.is(Facts::LEGACY);
    RULES.iter().copied().find(|&rule| match rule {
        Excludes(flag, other) => has(flag) && has(other),
        Needs(flag, other) => has(flag) && !has(other),
        NoExitSignal(flag) => has(flag) && clone3 && request.is(Facts::EXIT_SIGNAL),
        Clone3Refuses(flag) => has(flag) && clone3,
    })
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Excludes(a, b) => write!(f, "{} cannot be combined with {}", Name(a), Name(b)),
            Needs(a, b) => write!(f, "{} cannot be used without {}", Name(a), Name(b)),
            NoExitSignal(a) => write!(f, "{} cannot be combined with an exit signal", Name(a)),
            Clone3Refuses(a) => write!(f, "{} cannot be used with clone3", Name(a)),
        }
    }
}

pub(super) type Version = (u32, u32);

/// The first kernel to take each set of flags, for those that came after clone3.
const SINCE: &[(F, &str, Version)] = &[
    (F::AUTOREAP, "AUTOREAP", (7, 1)),
    (F::NNP, "NNP", (7, 1)),
    (F::PIDFD_AUTOKILL, "PIDFD_AUTOKILL", (7, 1)),
    (F::EMPTY_MNTNS, "EMPTY_MNTNS", (7, 1)),
    (flags!(PIDFD | THREAD), "PIDFD with THREAD", (6, 9)),
    (F::INTO_CGROUP, "INTO_CGROUP", (5, 7)),
    (F::NEWTIME, "NEWTIME", (5, 6)),
    (F::CLEAR_SIGHAND, "CLEAR_SIGHAND", (5, 5)),
];

/// A part of `request` that this kernel is too old for, and the version that it needs.
pub(super) fn too_new(request: &Request) -> Option<(&'static str, Version)> {
    let flags = SINCE.iter().filter(|(flags, ..)| request.flags.contains(*flags));
    let set_tid = request.is(Facts::SET_TID).then_some(("set_tid", (5, 5)));
    let mut parts = flags.map(|&(_, name, version)| (name, version)).chain(set_tid);
    parts.find(|&(_, version)| kernel_is_before(version))
}

/// False when the kernel does not say.
pub(super) fn kernel_is_before(version: Version) -> bool {
    sys::kernel_release().is_ok_and(|release| {
        let mut numbers = release.split(|&byte| byte == b'.').map_while(text::leading_number);
        numbers.next().zip(numbers.next()).is_some_and(|running| running < version)
    })
}

//! What an error keeps of a clone that was refused.

use core::fmt;

use linux_raw_sys::general::CAP_SYS_ADMIN;

use crate::raw::{CloneArgs, CloneFlags as F};
use crate::sys;

bitflags::bitflags! {
    /// What a refusal depends on besides the flags, noted when it happens.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Facts: u16 {
        /// The legacy call was made.
        const LEGACY = 1 << 0;
        /// The caller made the call, so nothing has ruled out a sandbox or a bad pointer.
        const RAW = 1 << 1;
        const EXIT_SIGNAL = 1 << 2;
        const SET_TID = 1 << 3;
        const STACK = 1 << 4;
        const CANNOT_ENTER = 1 << 5;
        /// `pidfd` and `parent_tid` are the same address.
        const ONE_SLOT = 1 << 6;
        const CALLER_IS_INIT = 1 << 7;
        const NO_SYS_ADMIN = 1 << 8;
    }
}

impl Facts {
    /// Those that the request's own parts can make matter.
    pub(super) fn gather(args: &CloneArgs, is_raw: bool) -> Self {
        let (mut facts, flags) = (Self::empty(), args.flags());
        facts.set(Self::SET_TID, args.has_set_tid());
        facts.set(Self::STACK, args.has_stack() && (is_raw || !args.can_enter()));
        facts.set(Self::CANNOT_ENTER, !args.can_enter());
        facts.set(
            Self::ONE_SLOT,
            flags.contains(F::PIDFD | F::PARENT_SETTID) && args.pidfd == args.parent_tid,
        );
        facts.set(Self::CALLER_IS_INIT, flags.contains(F::PARENT) && sys::getpid() == Ok(1));
        let takes_admin = flags.intersects(F::NAMESPACES | F::EMPTY_MNTNS | F::PIDFD_AUTOKILL);
        let lacks_admin = |sets: sys::Sets| sets.effective & 1 << CAP_SYS_ADMIN == 0;
        facts.set(Self::NO_SYS_ADMIN, takes_admin && sys::Sets::get().is_ok_and(lacks_admin));
        facts
    }
}

pub(super) struct Request {
    pub(super) flags: F,
    pub(super) facts: Facts,
}

impl Request {
    pub(super) fn is(&self, fact: Facts) -> bool {
        self.facts.contains(fact)
    }

    pub(super) fn has(&self, any_of: F) -> bool {
        self.flags.intersects(any_of)
    }
}

/// Prints the first flag of a set.
pub(super) struct Name(pub(super) F);

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.iter_names().next().map_or("an unknown flag", |(name, _)| name))
    }
}

/// Prints every flag of a set.
pub(super) struct Names(pub(super) F);

impl fmt::Display for Names {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut before = "";
        self.0
            .iter_names()
            .try_for_each(|(name, _)| write!(f, "{}{name}", core::mem::replace(&mut before, ", ")))
    }
}

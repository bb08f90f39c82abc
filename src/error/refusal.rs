//! Why a clone was refused: one cause where it is certain, or else all that are possible.

use core::fmt;

use linux_raw_sys::general::CAP_SYS_ADMIN;

use super::rules::{self, kernel_is_before};
use crate::raw::{CloneArgs, CloneFlags as F};
use crate::sys::{self, Errno, nth_text};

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
    pub(super) fn gather(args: &CloneArgs) -> Self {
        let mut facts = Self::empty();
        facts.set(Self::EXIT_SIGNAL, args.exit_signal != 0);
        facts.set(Self::SET_TID, args.has_set_tid());
        facts.set(Self::STACK, args.has_stack());
        facts.set(Self::CANNOT_ENTER, !args.can_enter());
        facts.set(Self::ONE_SLOT, args.pidfd == args.parent_tid);
        facts.set(Self::CALLER_IS_INIT, sys::getpid() == Ok(1));
        let lacks_admin = |sets: sys::Capabilities| sets[0].effective & 1 << CAP_SYS_ADMIN == 0;
        facts.set(Self::NO_SYS_ADMIN, sys::capget().is_ok_and(lacks_admin));
        facts
    }
}

pub(super) struct Request {
    pub(super) flags: F,
    pub(super) facts: Facts,
}

/// Prints the first flag of a set.
pub(super) struct Name(pub(super) F);

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.iter_names().next().map_or("an unknown flag", |(name, _)| name))
    }
}

const PRIVILEGED: F = F::NAMESPACES.difference(F::NEWUSER).union(F::EMPTY_MNTNS);
const TWO_SLOTS: F = flags!(PIDFD | PARENT_SETTID);

/// Each row has an errno, whether a request could have met this cause of it, and the cause.
macro_rules! possible {
    ($name:ident |$request:ident| $($errno:ident, $applies:expr, $text:literal;)*) => {
        fn $name($request: &Request, errno: Errno) -> impl Iterator<Item = &'static str> {
            let rows = [$((Errno::$errno, $applies)),*].into_iter().enumerate();
            let texts = concat!($($text, "\0"),*);
            rows.filter(move |&(_, row)| row == (errno, true)).map(|(index, _)| nth_text(texts, index))
        }
    };
}

possible! { particular_causes |r|
    ACCES, r.has(F::INTO_CGROUP), "the caller may not move a process into that cgroup";
    BADF, r.has(F::INTO_CGROUP), "the descriptor is not an open version 2 cgroup";
    BUSY, r.has(F::INTO_CGROUP), "the cgroup has a domain controller enabled for its children";
    EXIST, r.is(Facts::SET_TID), "a PID in set_tid is taken";
    FAULT, r.has(F::PIDFD), "the pidfd pointer is bad";
    FAULT, r.is(Facts::SET_TID), "the set_tid pointer is bad";
    FAULT, r.has(F::SETTLS), "tls does not point to a user_desc (x86)";
    INVAL, r.has(flags!(THREAD | NEWPID)), "the caller has unshared or joined a PID namespace for its children";
    INVAL, r.has(F::VM) && kernel_is_before((6, 2)), "the caller has unshared a time namespace, after which this kernel refuses VM";
    INVAL, r.has(F::PARENT) && !kernel_is_before((7, 1)), "the caller was made with AUTOREAP, and cannot use PARENT";
    INVAL, r.has(F::NEWTIME) && kernel_is_before((6, 3)), "this kernel lacks the fix that lets clone3 take NEWTIME";
    INVAL, r.has(flags!(AUTOREAP | NNP | PIDFD_AUTOKILL | EMPTY_MNTNS)), "this kernel lacks a flag of Linux 7.1, in spite of its version";
    INVAL, r.has(F::NAMESPACES), "the kernel was built without that kind of namespace";
    INVAL, r.is(Facts::SET_TID) && r.is(Facts::RAW), "set_tid is null or empty";
    INVAL, r.is(Facts::SET_TID), "set_tid has more entries than there are PID namespaces";
    INVAL, r.is(Facts::SET_TID), "a PID in set_tid is out of range, or is not 1 in a namespace with no init";
    INVAL, r.has(F::INTO_CGROUP) && r.is(Facts::RAW), "the cgroup descriptor is negative";
    INVAL, r.has(F::SETTLS), "the user_desc is not valid (x86)";
    INVAL, r.is(Facts::STACK) && r.is(Facts::RAW), "the stack is outside user space, misaligned (aarch64 up to Linux 4.6), or given to a call that returns twice";
    MFILE, r.has(F::PIDFD), "no descriptor is free for the pidfd";
    NODEV, r.has(F::INTO_CGROUP), "the cgroup was removed";
    NOENT, r.has(F::INTO_CGROUP), "the cgroup was removed, or is outside the caller's cgroup namespace";
    NOSPC, r.has(F::NEWPID), "PID namespaces are nested too deeply";
    NOSPC, r.has(F::NEWUSER), "user namespaces are nested too deeply";
    NOSPC, r.has(PRIVILEGED.union(F::NEWUSER)), "a limit in /proc/sys/user is reached";
    OPNOTSUPP, r.has(F::INTO_CGROUP), "the cgroup is an invalid domain, or is outside the thread's domain";
    PERM, r.has(F::NEWUSER), "the caller's user or group id has no mapping";
    PERM, r.has(F::NEWUSER), "the caller is in a chroot";
    PERM, r.is(Facts::SET_TID), "set_tid needs CAP_CHECKPOINT_RESTORE or CAP_SYS_ADMIN over each PID namespace";
    PERM, r.has(F::SETTLS), "tls is not a user address (x86_64)";
    USERS, r.has(F::NEWUSER), "user namespaces are nested too deeply";
}

possible! { common_causes |r|
    ACCES, true, "a security module forbids it";
    AGAIN, true, "the user is at RLIMIT_NPROC";
    AGAIN, true, "the cgroup is at pids.max";
    AGAIN, true, "the system is at threads-max or pid_max";
    AGAIN, true, "the caller runs under SCHED_DEADLINE";
    INVAL, r.flags.iter_names().fold(r.flags, |rest, (_, flag)| rest - flag) != F::empty(), "a flag is unknown to this kernel, or a signal is among the flags";
    INVAL, r.is(Facts::RAW) || r.is(Facts::LEGACY), "an emulator or a sandbox refuses the request";
    NOMEM, true, "the kernel is out of memory";
    NOMEM, true, "the init of the child's PID namespace has died";
    NOSYS, !r.is(Facts::LEGACY), "the kernel is older than 5.3";
    NOSYS, true, "an emulator or a sandbox lacks the call";
    PERM, true, "a sandbox or a security policy forbids it";
}

impl Request {
    pub(super) fn is(&self, fact: Facts) -> bool {
        self.facts.contains(fact)
    }

    fn has(&self, any_of: F) -> bool {
        self.flags.intersects(any_of)
    }

    /// Names the first part of the request that the legacy call cannot carry.
    pub(super) fn write_new_part(&self, f: &mut fmt::Formatter<'_>, end: &str) -> fmt::Result {
        let part = match (self.flags & F::CLONE3_ONLY).iter_names().next() {
            Some((flag, _)) => flag,
            // C puts the exit signal among the flags, and then clone3 would not help.
            None if self.has(F::CLONE3_ONLY) => {
                let advice = "if it is a signal, use exit_signal";
                return write!(f, "an unknown flag needs clone3{end}; {advice}");
            }
            None if self.is(Facts::SET_TID) => "set_tid",
            None => "PIDFD with PARENT_SETTID",
        };
        write!(f, "{part} needs clone3{end}")
    }

    pub(super) fn write_cause(&self, f: &mut fmt::Formatter<'_>, errno: Errno) -> fmt::Result {
        let certain = match errno {
            Errno::INVAL => self.write_invalid(f).or_else(|| self.write_too_new(f)),
            Errno::TOOBIG => self.write_too_new(f),
            Errno::PERM => self.write_unprivileged(f),
            _ => None,
        };
        certain.unwrap_or_else(|| self.write_possible(f, errno, particular_causes(self, errno)))
    }

    fn write_invalid(&self, f: &mut fmt::Formatter<'_>) -> Option<fmt::Result> {
        let two_slots = self.flags.contains(TWO_SLOTS);
        let needs_clone3 = self.has(F::CLONE3_ONLY) || self.is(Facts::SET_TID) || two_slots;
        Some(if let Some(rule) = rules::conflict(self) {
            write!(f, "{rule}")
        } else if self.is(Facts::CANNOT_ENTER) && self.is(Facts::STACK) {
            f.write_str("the stack is null, is under 256 bytes, or wraps around")
        } else if self.is(Facts::CANNOT_ENTER) {
            f.write_str("VM needs a stack and an entry function")
        } else if self.is(Facts::LEGACY) && needs_clone3 {
            self.write_new_part(f, "")
        } else if two_slots && self.is(Facts::ONE_SLOT) {
            f.write_str("pidfd and parent_tid are the same address")
        } else if self.has(F::PARENT) && self.is(Facts::CALLER_IS_INIT) {
            f.write_str("an init process cannot use PARENT")
        } else {
            return None;
        })
    }

    fn write_too_new(&self, f: &mut fmt::Formatter<'_>) -> Option<fmt::Result> {
        let (part, (major, minor)) = rules::too_new(self)?;
        Some(write!(f, "{part} needs Linux {major}.{minor}"))
    }

    fn write_unprivileged(&self, f: &mut fmt::Formatter<'_>) -> Option<fmt::Result> {
        if !self.is(Facts::NO_SYS_ADMIN) {
            None
        } else if self.has(F::PIDFD_AUTOKILL) && !self.has(F::NNP) {
            Some(f.write_str("PIDFD_AUTOKILL needs NNP or CAP_SYS_ADMIN"))
        } else if self.has(PRIVILEGED) && !self.has(F::NEWUSER) {
            let flag = Name(self.flags & PRIVILEGED);
            Some(write!(f, "{flag} needs CAP_SYS_ADMIN; add NEWUSER to get it"))
        } else {
            None
        }
    }

    /// Lists `particular`, and then the causes that any request can meet.
    pub(super) fn write_possible(
        &self,
        f: &mut fmt::Formatter<'_>,
        errno: Errno,
        particular: impl Iterator<Item = &'static str>,
    ) -> fmt::Result {
        let mut causes = particular.chain(common_causes(self, errno)).peekable();
        let first = causes.next().unwrap_or(errno.message());
        if causes.peek().is_some() {
            f.write_str("one of: ")?;
        }
        f.write_str(first)?;
        causes.try_for_each(|cause| write!(f, "; {cause}"))
    }
}

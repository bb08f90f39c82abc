//! Why a clone was refused: one cause where it is certain, or else all that are possible.

use core::fmt;

use super::request::{Facts, Names, Request};
use super::rules::{self, kernel_is_before};
use crate::raw::CloneFlags as F;
use crate::sys::Errno;

const PRIVILEGED: F = F::NAMESPACES.difference(F::NEWUSER).union(F::EMPTY_MNTNS);
/// The flags that an emulator or a filter may refuse. It takes the rest from any libc.
const DOUBTFUL: F =
    F::all().difference(flags!(SETTLS | PARENT_SETTID | CHILD_SETTID | CHILD_CLEARTID | VFORK));
const THREAD: F = flags!(VM | FS | FILES | SIGHAND | THREAD | SYSVSEM);
const TWO_SLOTS: F = flags!(PIDFD | PARENT_SETTID);

/// An errno, whether a request could have met this cause of it, the cause, and the flags that it can be about.
type Possible = (Errno, fn(&Request) -> bool, &'static str, F);
const NONE: F = F::empty();

type WriteNames = fn(&Request, F, &mut fmt::Formatter<'_>) -> fmt::Result;

#[rustfmt::skip]
const FOR_SOME_FLAGS: &[Possible] = &[
    (Errno::ACCES, |r| r.has(F::INTO_CGROUP), "the caller may not move a process into that cgroup", NONE),
    (Errno::BADF, |r| r.has(F::INTO_CGROUP), "the descriptor is not an open version 2 cgroup", NONE),
    (Errno::BUSY, |r| r.has(F::INTO_CGROUP), "the cgroup has a domain controller enabled for its children", NONE),
    (Errno::EXIST, |r| r.is(Facts::SET_TID), "a PID in set_tid is taken", NONE),
    (Errno::FAULT, |r| r.has(F::PIDFD), "the pidfd pointer is bad", NONE),
    (Errno::FAULT, |r| r.is(Facts::SET_TID), "the set_tid pointer is bad", NONE),
    (Errno::FAULT, |r| r.has(F::SETTLS), "tls does not point to a user_desc (x86)", NONE),
    (Errno::INVAL, |r| r.has(flags!(THREAD | NEWPID)), "the caller has unshared or joined a PID namespace for its children", NONE),
    (Errno::INVAL, |r| r.has(F::VM) && kernel_is_before((6, 2)), "the caller has unshared a time namespace, after which this kernel refuses VM", NONE),
    (Errno::INVAL, |r| r.has(F::PARENT) && !kernel_is_before((7, 1)), "the caller was made with AUTOREAP, and cannot use PARENT", NONE),
    (Errno::INVAL, |r| r.has(F::NEWTIME) && kernel_is_before((6, 3)), "this kernel lacks the fix that lets clone3 take NEWTIME", NONE),
    (Errno::INVAL, |r| r.has(flags!(AUTOREAP | NNP | PIDFD_AUTOKILL | EMPTY_MNTNS)), "this kernel lacks a flag of Linux 7.1, in spite of its version", flags!(AUTOREAP | NNP | PIDFD_AUTOKILL | EMPTY_MNTNS)),
    (Errno::INVAL, |r| r.has(F::NAMESPACES), "the kernel was built without that kind of namespace", F::NAMESPACES),
    (Errno::INVAL, |r| r.is(Facts::SET_TID) && r.is(Facts::RAW), "set_tid is null or empty", NONE),
    (Errno::INVAL, |r| r.is(Facts::SET_TID), "set_tid has more entries than there are PID namespaces", NONE),
    (Errno::INVAL, |r| r.is(Facts::SET_TID), "a PID in set_tid is out of range, or is not 1 in a namespace with no init", NONE),
    (Errno::INVAL, |r| r.has(F::INTO_CGROUP) && r.is(Facts::RAW), "the cgroup descriptor is negative", NONE),
    (Errno::INVAL, |r| r.has(F::SETTLS), "the user_desc is not valid (x86)", NONE),
    (Errno::INVAL, |r| r.is(Facts::STACK) && r.is(Facts::RAW), "the stack is outside user space, misaligned (aarch64 up to Linux 4.6), or given to a call that returns twice", NONE),
    (Errno::MFILE, |r| r.has(F::PIDFD), "no descriptor is free for the pidfd", NONE),
    (Errno::NODEV, |r| r.has(F::INTO_CGROUP), "the cgroup was removed", NONE),
    (Errno::NOENT, |r| r.has(F::INTO_CGROUP), "the cgroup was removed, or is outside the caller's cgroup namespace", NONE),
    (Errno::NOSPC, |r| r.has(F::NEWPID), "PID namespaces are nested too deeply", NONE),
    (Errno::NOSPC, |r| r.has(F::NEWUSER), "user namespaces are nested too deeply", NONE),
    (Errno::NOSPC, |r| r.has(PRIVILEGED.union(F::NEWUSER)), "a limit in /proc/sys/user is reached", PRIVILEGED.union(F::NEWUSER)),
    (Errno::OPNOTSUPP, |r| r.has(F::INTO_CGROUP), "the cgroup is an invalid domain, or is outside the thread's domain", NONE),
    (Errno::PERM, |r| r.has(F::NEWUSER), "the caller's user or group id has no mapping", NONE),
    (Errno::PERM, |r| r.has(F::NEWUSER), "the caller is in a chroot", NONE),
    (Errno::PERM, |r| r.is(Facts::SET_TID), "set_tid needs CAP_CHECKPOINT_RESTORE or CAP_SYS_ADMIN over each PID namespace", NONE),
    (Errno::PERM, |r| r.has(F::SETTLS), "tls is not a user address (x86_64)", NONE),
    (Errno::USERS, |r| r.has(F::NEWUSER), "user namespaces are nested too deeply", NONE),
];

#[rustfmt::skip]
const FOR_ANY_FLAGS: &[Possible] = &[
    (Errno::ACCES, |_| true, "a security module forbids it", NONE),
    (Errno::AGAIN, |_| true, "the user is at RLIMIT_NPROC", NONE),
    (Errno::AGAIN, |_| true, "the cgroup is at pids.max", NONE),
    (Errno::AGAIN, |_| true, "the system is at threads-max or pid_max", NONE),
    (Errno::AGAIN, |_| true, "the caller runs under SCHED_DEADLINE", NONE),
    (Errno::INVAL, |r| r.flags.iter_names().fold(r.flags, |rest, (_, flag)| rest - flag) != F::empty(), "a flag is unknown to this kernel, or a signal is among the flags", NONE),
    (Errno::INVAL, |r| r.is(Facts::RAW) || r.is(Facts::LEGACY), "an emulator or a sandbox refuses the request", DOUBTFUL),
    (Errno::NOMEM, |_| true, "the kernel is out of memory", NONE),
    (Errno::NOMEM, |_| true, "the init of the child's PID namespace has died", NONE),
    (Errno::NOSYS, |r| !r.is(Facts::LEGACY), "the kernel is older than 5.3", NONE),
    (Errno::NOSYS, |_| true, "an emulator or a sandbox lacks the call", NONE),
    (Errno::PERM, |_| true, "a sandbox or a security policy forbids it", NONE),
];

impl Request {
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
        certain.unwrap_or_else(|| self.write_possible(f, errno, FOR_SOME_FLAGS, Self::write_names))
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
            let flags = self.flags & PRIVILEGED;
            let verb = if flags.bits().is_power_of_two() { "needs" } else { "need" };
            Some(write!(f, "{} {verb} CAP_SYS_ADMIN; add NEWUSER to get it", Names(flags)))
        } else {
            None
        }
    }

    /// Says which parts of this request a cause can be about.
    fn write_names(&self, among: F, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut flags, mut is_signal_odd) = (self.flags & among, false);
        if among == DOUBTFUL {
            // An emulator takes a whole thread, and a process with an exit signal.
            flags.set(THREAD, false);
            flags |= if self.flags.contains(THREAD) { NONE } else { self.flags & THREAD };
            is_signal_odd = !self.has(F::THREAD) && !self.is(Facts::EXIT_SIGNAL);
        }
        match (flags.is_empty(), is_signal_odd) {
            (true, false) => Ok(()),
            (true, true) => f.write_str(" (for having no exit signal)"),
            (false, false) => write!(f, " (for {})", Names(flags)),
            (false, true) => write!(f, " (for {}, or having no exit signal)", Names(flags)),
        }
    }

    /// For a program whose users choose no flags.
    pub(super) fn write_general_causes(
        &self,
        f: &mut fmt::Formatter<'_>,
        errno: Errno,
    ) -> fmt::Result {
        self.write_possible(f, errno, &[], |_, _, _| Ok(()))
    }

    /// Lists `particular`, and then the causes that any request can meet.
    fn write_possible(
        &self,
        f: &mut fmt::Formatter<'_>,
        errno: Errno,
        particular: &[Possible],
        write_names: WriteNames,
    ) -> fmt::Result {
        let rows =
            particular.iter().chain(FOR_ANY_FLAGS).filter(|row| row.0 == errno && row.1(self));
        let mut before = match rows.clone().count() {
            0 => return f.write_str(errno.message()),
            1 => "",
            _ => "one of: ",
        };
        for row in rows {
            write!(f, "{}{}", core::mem::replace(&mut before, "; "), row.2)?;
            write_names(self, row.3, f)?;
        }
        Ok(())
    }
}

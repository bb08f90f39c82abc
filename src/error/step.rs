//! The steps that can fail.

use core::fmt;
use core::mem::transmute;

macro_rules! steps {
    ($($(#[$doc:meta])* $name:ident $text:literal,)*) => {
        /// What was being done when an [`Error`](crate::Error) came.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        #[repr(u8)]
        pub enum Step {
            $($(#[$doc])* #[doc = concat!("Prints as `", $text, "`.")] $name,)*
        }

        impl Step {
            pub(super) const COUNT: usize = [$(Self::$name),*].len();
        }

        impl fmt::Display for Step {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self {
                    $(Self::$name => $text,)*
                })
            }
        }
    };
}

steps! {
    /// Laying out a program's arguments and environment.
    Arguments "arguments",
    /// Mapping a stack, or fitting a closure on it.
    Stack "stack",
    /// Making or using the page, pipe or socket through which a child and its caller talk.
    Channel "channel",
    /// Making the child, from a request that the legacy call can carry.
    Clone "clone",
    /// Making the child, from a request that needs clone3.
    Clone3 "clone3",
    /// Joining a namespace.
    Join "setns",
    /// Writing the id maps and `setgroups` of a new user namespace.
    IdMap "id map",
    /// Starting a session.
    Setsid "setsid",
    /// Entering a process group.
    Setpgid "setpgid",
    /// Making, taking or giving up a terminal, or its foreground.
    Terminal "terminal",
    /// Checking, moving or closing descriptors.
    Descriptors "descriptors",
    /// Setting the hostname.
    Hostname "sethostname",
    /// Making mounts private, mounting /proc, or applying a [`Mount`](crate::Mount).
    Mount "mount",
    /// Setting a resource limit.
    Limit "prlimit",
    /// Setting the nice value.
    Nice "setpriority",
    /// Setting the scheduling policy.
    Scheduler "sched_setscheduler",
    /// Changing the root.
    Chroot "chroot",
    /// Setting or dropping supplementary groups.
    Groups "setgroups",
    /// Changing the group id.
    Gid "setgid",
    /// Changing the user id.
    Uid "setuid",
    /// Dropping capabilities, or raising ambient ones.
    Capabilities "capabilities",
    /// Setting `no_new_privs`.
    NoNewPrivs "no_new_privs",
    /// Changing the working directory.
    Chdir "chdir",
    /// Setting the umask.
    Umask "umask",
    /// Opening a path onto a descriptor.
    Open "open",
    /// Arming the parent-death signal.
    ParentDeath "parent-death signal",
    /// Changing the signal mask, or resetting actions.
    Signals "signals",
    /// Running the caller's hook.
    Hook "hook",
    /// Asking to be traced.
    Trace "ptrace",
    /// Finding and executing the program.
    Exec "exec",
    /// Naming a thread.
    ThreadName "thread name",
    /// Waiting for a child.
    Wait "wait",
    /// Signalling a child.
    Kill "kill",
    /// Opening a pidfd.
    Pidfd "pidfd_open",
    /// Some other system call: the error was made from a bare [`Errno`](crate::Errno).
    Syscall "system call",
    /// Bringing the loopback device up.
    Loopback "loopback",
    /// Making a time namespace with offsets.
    TimeOffsets "time offsets",
    /// Setting `oom_score_adj`.
    OomScore "oom_score_adj",
    /// Setting the CPU affinity.
    Affinity "sched_setaffinity",
    /// Setting the I/O priority.
    IoPriority "ioprio_set",
    /// Shrinking the capability bounding set.
    BoundingSet "bounding set",
    /// Setting the securebits.
    Securebits "securebits",
    /// Enforcing a Landlock ruleset.
    Landlock "landlock",
    /// Checking or installing a seccomp filter.
    Seccomp "seccomp",
    /// Writing a file of /proc.
    WriteProc "write to /proc",
    /// Setting the personality.
    Personality "personality",
    /// Parking the child before its exec.
    Park "park",
}

impl Step {
    /// A number that is no step gives `Syscall`.
    #[inline]
    pub(crate) const fn from_number(number: u8) -> Self {
        if (number as usize) < Self::COUNT {
            // SAFETY: the variants are numbered from 0 with no gaps.
            unsafe { transmute::<u8, Self>(number) }
        } else {
            Self::Syscall
        }
    }
}

//! The steps that can fail, and what an errno means at each.

use core::fmt;

use crate::sys::Errno;

macro_rules! steps {
    ($($(#[$doc:meta])* $name:ident $text:literal,)*) => {
        /// What was being done when an [`Error`](crate::Error) came.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        #[repr(u8)]
        pub enum Step {
            $($(#[$doc])* #[doc = concat!("Prints as `", $text, "`.")] $name,)*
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
    /// Making or using the page or pipe through which a child reports.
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
    /// Taking or giving up a terminal, or its foreground.
    Terminal "terminal",
    /// Checking, moving or closing descriptors.
    Descriptors "descriptors",
    /// Setting the hostname.
    Hostname "sethostname",
    /// Making mounts private, or mounting /proc.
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
    /// Raising ambient capabilities.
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
    // This stays last, for `Packed`.
    /// Some other system call: the error was made from a bare [`Errno`].
    Syscall "system call",
}

impl Step {
    /// What `errno` means here, where its usual message would not help.
    pub(super) fn meaning_of(self, errno: Errno) -> &'static str {
        match (self, errno) {
            (Self::Join, Errno::INVAL) => {
                "not a namespace of that kind, or one that the caller cannot enter"
            }
            (Self::IdMap, Errno::INVAL) => "ranges are empty, overlap, wrap around or are too many",
            (Self::IdMap, Errno::PERM) => "the caller may not map these ids, or allow setgroups",
            (Self::IdMap, Errno::ACCES) => "the caller is not dumpable, or a policy forbids it",
            (Self::IdMap, Errno::NOENT) => "/proc is not mounted, or does not show the child",
            (Self::Descriptors, Errno::BADF) => {
                "a source is closed, or a target is negative or past RLIMIT_NOFILE"
            }
            (Self::Mount, Errno::PERM) => {
                "not permitted; with NEWUSER, a fresh /proc needs NEWPID and a /proc that nothing hides"
            }
            (Self::Groups, Errno::PERM) => {
                "the caller lacks CAP_SETGID, or the user namespace denies setgroups"
            }
            (Self::Groups, Errno::INVAL) => "a group is not mapped, or there are too many",
            (Self::Chdir | Self::Chroot, Errno::INVAL) => "the path has a NUL in it",
            (Self::Open, Errno::INVAL) => "the path has a NUL in it, or the flags do not suit it",
            (Self::Hostname, Errno::INVAL) => "a hostname has at most 64 bytes",
            (Self::Limit, Errno::INVAL) => "the soft limit is above the hard one",
            (Self::Gid | Self::Uid, Errno::INVAL) => "the id is not mapped in this user namespace",
            (Self::Wait, Errno::CHILD) => {
                "the child was reaped elsewhere, or made with PARENT or AUTOREAP, or SIGCHLD is ignored"
            }
            _ => errno.message(),
        }
    }
}

//! What the library knows of a failure beyond its errno, and the text for each.

use core::mem::transmute;

use super::step::Step;
use super::texts::Texts;
use crate::sys::Errno;

/// Each step has its causes first, and then what an errno means there if no cause is known.
macro_rules! causes {
    (
        with_no_text { $($(#[$doc:meta])* $bare:ident,)* }
        at_any_step { $($general:ident $general_text:literal,)* }
        at_one_step { $(
            $step:ident { $($cause:ident $text:literal,)* } { $($errno:ident $meaning:literal,)* }
        )* }
    ) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        #[repr(u8)]
        pub(crate) enum Cause { $($(#[$doc])* $bare,)* $($general,)* $($($cause,)*)* }

        const COUNT: usize = [$(Cause::$bare,)* $(Cause::$general,)* $($(Cause::$cause,)*)*].len();

        pub(super) const GENERAL: Texts = Texts {
            causes: &[$(Cause::$general as u8),*],
            errnos: &[],
            texts: concat!($($general_text, "\0"),*),
        };

        /// Given a constant, this refers to that step's texts alone.
        #[inline(always)]
        pub(super) fn texts_of(step: Step) -> Option<&'static Texts> {
            match step {
                $(Step::$step => Some(&Texts {
                    causes: &[$(Cause::$cause as u8),*],
                    errnos: &[$(Errno::$errno),*],
                    texts: concat!($($text, "\0",)* $($meaning, "\0",)*),
                }),)*
                _ => None,
            }
        }
    };
}

impl Cause {
    /// A number that is no cause gives `Unknown`.
    #[inline]
    pub(super) const fn from_number(number: u8) -> Self {
        if (number as usize) < COUNT {
            // SAFETY: the variants are numbered from 0 with no gaps.
            unsafe { transmute::<u8, Self>(number) }
        } else {
            Self::Unknown
        }
    }
}

causes! {
    with_no_text {
        /// The step and the errno say all that is known.
        Unknown,
        /// A clone was refused. The request tells why.
        Refused,
        /// A request needs clone3, which is missing.
        NoClone3,
        NeedsPointer,
        NotANamespace,
        /// The child could not fetch a descriptor from the caller. `Command` tries again without.
        NoFetch,
        /// Another shortcut of `Command` did not work here. It tries again without.
        Shortcut,
    }
    at_any_step {
        NeedsCgroup "INTO_CGROUP needs a descriptor; use Builder::cgroup",
        NotAProcess "THREAD makes no process; use thread::Builder, clone_raw or clone3_raw",
        StackSize "the size is zero, or does not fit in the address space",
        StackTooSmall "too small to hold the closure and enter it",
        ThreadName "a thread's name has at most 15 bytes, and no NUL",
        UnsafeThread "a safe thread takes no tls, and no unguarded stack",
        InteriorNul "a string has a NUL in it",
        BadVariable "a variable needs a name, which is not empty and has no '=' in it",
        Killed "the child was killed before it reached exec",
        Stopped "the child was stopped again and again before it reached exec",
        PendingPidNamespace "these options cannot be used once the caller has unshared or joined a PID namespace",
        ReservedId "4294967295 is not an id",
    }
    at_one_step {
        Stack {} {
            AGAIN "the caller locks all its memory, and is at RLIMIT_MEMLOCK",
        }
        Channel {} {
            AGAIN "the caller locks all its memory, and is at RLIMIT_MEMLOCK",
        }
        Descriptors {
            TargetTwice "a target descriptor is given twice",
            SameAsCircle "descriptors are given as the same as each other, in a circle",
        } {
            BADF "a source is closed, or a target is negative or past RLIMIT_NOFILE",
        }
        Exec {
            KilledByFilter "the child was killed at the exec, as by a seccomp filter that does not allow it",
            DanglingLink "the program is a symbolic link to a missing file",
            CarriageReturn "the script's #! line ends in a carriage return, so its interpreter is not found; give the file Unix line endings",
            NoInterpreter "the interpreter in the script's #! line is missing",
            NoLoader "the program exists, but its dynamic loader is missing",
            NoInterpreterOrLoader "the program exists, but its interpreter or dynamic loader is missing",
            NoDevFd "the program's interpreter or dynamic loader is missing, or this kernel needs /dev/fd to execute a descriptor",
            NoShebang "not an executable format: a script needs a #! line, at its very start",
            BadShebang "the script's #! line is empty or too long, or its interpreter is not an executable format",
            ForeignProgram "the ELF file is damaged, is no program, or is for another machine, which needs binfmt_misc even under an emulator",
            ClosedFolder "permission denied: a directory on the way to the program cannot be entered",
            IsFolder "permission denied: the program is a directory",
            NotExecutable "permission denied: the file lacks execute permission, or is on a noexec mount",
            InterpreterDenied "permission denied: the program is no regular file, its interpreter may not be executed, or a security policy forbids it",
        } {
            TOOBIG "argument list too long: one string has 32 pages or more, or all of them are past a quarter of the stack limit",
            AGAIN "the new user is at RLIMIT_NPROC",
            FAULT "the program is damaged, or its segments cannot be loaded",
            INVAL "the path has a NUL in it, or the ELF file names more than one loader",
            IO "the program or its dynamic loader cannot be read, or is cut short",
            ISDIR "the program's dynamic loader is a directory",
            LIBBAD "the program's dynamic loader is damaged, or is for another machine",
            LOOP "the path has too many symbolic links, or scripts are each other's interpreters",
            MFILE "RLIMIT_NOFILE leaves no descriptor for the interpreter",
            NAMETOOLONG "the path, or a part of it, is too long",
            NOMEM "the program does not fit in memory, or within its limits",
            NOSYS "an emulator lacks the call that executes a descriptor, or a seccomp filter refuses the exec",
            NOTDIR "a part of the path to the program or its interpreter is not a directory",
            PERM "the file has capabilities that the bounding set lacks, or a seccomp filter or security policy forbids the exec",
            TXTBSY "the program is open for writing, perhaps in a child that another thread is starting",
        }
        Wait {} {
            CHILD "the child was reaped elsewhere, or made with PARENT or AUTOREAP, or SIGCHLD is ignored",
        }
        Join {} {
            INVAL "not a namespace of that kind, or one that the caller cannot enter",
            PERM "this needs CAP_SYS_ADMIN in the user namespace that owns the namespace; join that one too",
        }
        IdMap {
            NeedsNewUser "id maps need a user namespace of their own; add NEWUSER",
            NeedsSetfcap "root may map its own uid only if it has CAP_SETFCAP",
            RangesAfterJoin "only root may map other ids than its own after joining a user or PID namespace, since the child then hides its memory",
        } {
            INVAL "ranges are empty, overlap, wrap around or are too many",
            PERM "the caller may not map these ids, or allow setgroups",
            ACCES "the caller is not dumpable, or a policy forbids it",
            NOENT "/proc is not mounted, or does not show the child",
            ROFS "/proc is mounted read-only",
        }
        Hostname {
            NeedsNewUts "a hostname needs a UTS namespace of its own; add NEWUTS",
        } {
            INVAL "a hostname has at most 64 bytes",
        }
        Mount {
            NeedsNewNs "a fresh /proc needs a mount namespace of its own; add NEWNS",
            RootIsNoMount "the root is not a mount point, as in a chroot, so its mounts cannot be made private; bind it onto itself first",
            ProcNeedsNewPid "in a user namespace, a fresh /proc needs NEWPID",
            ProcIsHidden "in a user namespace, a fresh /proc needs a /proc that is mounted already, with no part of it covered, and a PID namespace that the user namespace owns",
            MountsNeedNewNs "mounts need a mount namespace of their own; add NEWNS",
            PathTooLong "a path or an option is too long",
            WrongModifier "it is given an option that does not suit its kind, or a size or a mode that is out of range",
            SourceIsDescriptor "the source names a descriptor, which cannot be mounted in a new mount namespace; give its path",
            SourceOutsideRoot "the source is relative, and the working directory is not within the root",
            OldRootIsShared "the old root cannot be unmounted, because it is a chroot below a shared mount; make that mount private",
            NoSource "the source does not exist",
            BadSource "the source cannot be reached, or cannot be bound",
            FileOverFolder "the source is a file, and the target is a directory",
            FolderOverFile "a directory is needed at the target, which is a file or lies below one",
            DanglingTarget "the target is, or lies below, a symbolic link to something that is not in the new tree",
            TargetTaken "something else is at the target already",
            TargetReadOnly "the target is missing, and cannot be made on a read-only mount",
            TargetDenied "the target cannot be reached, or is missing and may not be made",
            TargetLoop "the target has too many symbolic links, or a link of /proc to an open file",
            UnmappedOwner "files cannot be made with ids that the user namespace does not map; map the caller's, or give a uid and a gid",
            NoDevices "the caller's /dev lacks one of null, zero, full, random, urandom and tty",
            SysfsIsHidden "in a user namespace, sysfs needs NEWNET and a /sys that is mounted already, with no part of it covered",
            CannotRestrict "without mount_setattr (Linux 5.12), flags are set through /proc on each submount, and one of those cannot be reached",
        } {
            ACCES "a directory on the way cannot be entered, the device is read-only or on a nodev mount, or a security policy forbids it",
            BUSY "the device is in use, or is mounted there already",
            INVAL "the file system does not accept these options or this source",
            LOOP "a path has too many symbolic links",
            MFILE "no descriptor is free, or the kernel has no device number left for a file system",
            NAMETOOLONG "a path, or a part of one, is too long",
            NODEV "the kernel has no such type of file system",
            NOENT "the mount point or the source does not exist",
            NOSPC "the namespace is at fs.mount-max, a limit in /proc/sys/user is reached, or a file system is full",
            NOTBLK "this type of file system needs a block device as its source",
            NOTDIR "the mount point, or a part of a path, is not a directory",
            NXIO "the kernel has no driver for the source's device",
            PERM "this needs CAP_SYS_ADMIN, a user namespace may not mount this type, or a security policy forbids it",
            ROFS "the device is read-only, so the mount has to be",
        }
        Loopback {
            NeedsNewNet "the loopback device needs a network namespace other than the caller's; add NEWNET",
        } {
            PERM "this needs CAP_NET_ADMIN in the user namespace that owns the network namespace",
        }
        TimeOffsets {
            NeedsNewTime "offsets need a time namespace of their own; add NEWTIME",
        } {
            RANGE "an offset would make its clock negative, or too large",
            INVAL "the kernel was built without time namespaces, or an emulator lacks them",
            PERM "this needs CAP_SYS_ADMIN and CAP_SYS_TIME; add NEWUSER to get them",
            ACCES "the caller is not dumpable, or the child has joined a user or PID namespace",
            NOENT "/proc is not mounted",
        }
        OomScore {} {
            INVAL "it runs from -1000 to 1000",
            ACCES "lowering it needs CAP_SYS_RESOURCE outside any user namespace, or the caller is not dumpable",
            NOENT "/proc is not mounted",
        }
        Affinity {} {
            INVAL "none of the CPUs is online and allowed, or a number is past 8191",
        }
        IoPriority {} {
            INVAL "a level runs from 0 to 7",
            PERM "the real-time class needs CAP_SYS_NICE or CAP_SYS_ADMIN outside any user namespace",
        }
        BoundingSet {} {
            PERM "this needs CAP_SETPCAP; add NEWUSER to get it",
            INVAL "a capability's number runs from 0 to 63",
        }
        Securebits {} {
            PERM "this needs CAP_SETPCAP, or a bit is locked or unknown",
        }
        Landlock {} {
            PERM "this needs no_new_privs or CAP_SYS_ADMIN",
            BADFD "the descriptor is not a ruleset",
            OPNOTSUPP "Landlock is switched off in this kernel",
            TOOBIG "too many rulesets are in force already",
        }
        Seccomp {
            FilterLength "a filter has from 1 to 4096 instructions of 8 bytes each, and this one is cut short or too long",
        } {
            ACCES "this needs no_new_privs or CAP_SYS_ADMIN",
            INVAL "the filter is not a valid program: it may be cut short, or not end in a return",
        }
        Limit {} {
            INVAL "the soft limit is above the hard one",
            PERM "raising a hard limit needs CAP_SYS_RESOURCE outside any user namespace, and NOFILE ends at fs.nr_open",
        }
        Chroot {} {
            INVAL "the path has a NUL in it",
            PERM "this needs CAP_SYS_CHROOT; add NEWUSER to get it",
        }
        Groups {} {
            PERM "the caller lacks CAP_SETGID, or the user namespace denies setgroups",
            INVAL "a group is not mapped, or there are too many",
        }
        Gid {} {
            INVAL "the id is not mapped in this user namespace",
        }
        Uid {} {
            INVAL "the id is not mapped in this user namespace",
        }
        Capabilities {} {
            PERM "the child lacks a capability that it is to keep, or the bounding set or securebits rule it out",
        }
        Chdir {} {
            INVAL "the path has a NUL in it",
        }
        Open {
            MagicLink "too many symbolic links, or a link of /proc to an open file, which is not followed in another root or mount namespace",
        } {
            INVAL "the path has a NUL in it, or the flags do not suit it",
        }
        Trace {} {
            PERM "the caller's children are traced already, or a security policy forbids it",
            NOSYS "an emulator or a sandbox lacks ptrace",
        }
        Nice {
            NiceRange "a nice value runs from -20 to 19",
        } {}
    }
}

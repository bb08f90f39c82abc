//! The text of each cause, and of what an errno means at a step if no cause is known.

use super::cause::Cause;
use super::step::Step;
use crate::sys::Errno;

pub(super) struct Texts {
    pub(super) causes: &'static [(Cause, &'static str)],
    pub(super) errnos: &'static [(Errno, &'static str)],
}

/// Given a constant, this refers to that step's table alone, so that the others are not linked.
#[inline(always)]
pub(super) fn of_step(step: Step) -> Option<&'static Texts> {
    Some(match step {
        Step::Stack | Step::Channel => &MAPPING,
        Step::Descriptors => &DESCRIPTORS,
        Step::Exec => &EXEC,
        Step::Wait => &WAIT,
        Step::Clone3 => &CLONE3,
        Step::Join => &JOIN,
        Step::IdMap => &ID_MAP,
        Step::Hostname => &HOSTNAME,
        Step::Mount => &MOUNT,
        Step::Loopback => &LOOPBACK,
        Step::TimeOffsets => &TIME_OFFSETS,
        Step::OomScore => &OOM_SCORE,
        Step::Affinity => &AFFINITY,
        Step::IoPriority => &IO_PRIORITY,
        Step::BoundingSet => &BOUNDING_SET,
        Step::Securebits => &SECUREBITS,
        Step::Landlock => &LANDLOCK,
        Step::Seccomp => &SECCOMP,
        Step::Limit => &LIMIT,
        Step::Chroot => &CHROOT,
        Step::Groups => &GROUPS,
        Step::Gid | Step::Uid => &ID,
        Step::Capabilities => &CAPABILITIES,
        Step::Chdir => &CHDIR,
        Step::Open => &OPEN,
        Step::Trace => &TRACE,
        Step::Nice => &NICE,
        Step::Hook => &HOOK,
        Step::WriteProc => &WRITE_PROC,
        Step::Park => &PARK,
        _ => return None,
    })
}

pub(super) const AT_ANY_STEP: Texts = Texts {
    causes: &[
        (Cause::NeedsCgroup, "INTO_CGROUP needs a descriptor; use Builder::cgroup"),
        (Cause::NotAProcess, "THREAD makes no process; use thread::Builder, clone_raw or clone3_raw"),
        (Cause::StackSize, "the size is zero, or does not fit in the address space"),
        (Cause::StackTooSmall, "too small to hold the closure and enter it"),
        (Cause::ThreadName, "a thread's name has at most 15 bytes, and no NUL"),
        (Cause::UnsafeThread, "a safe thread takes no tls, and no unguarded stack"),
        (Cause::InteriorNul, "a string has a NUL in it"),
        (Cause::OtherCopy, "the command has options from another copy of this library"),
        (Cause::BadVariable, "a variable needs a name, which is not empty and has no '=' in it"),
        (Cause::Killed, "the child was killed before it reached exec"),
        (Cause::Stopped, "the child was stopped again and again before it reached exec"),
        (Cause::PendingPidNamespace, "these options cannot be used once the caller has unshared or joined a PID namespace"),
        (Cause::NeedsHandle, "the program would wait for whoever has its handle; use spawn"),
        (Cause::MagicLink, "too many symbolic links, or a link of /proc to an open file, which is not followed in another root or mount namespace"),
        (Cause::ReservedId, "4294967295 is not an id"),
    ],
    errnos: &[],
};

const MAPPING: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::AGAIN, "the caller locks all its memory, and is at RLIMIT_MEMLOCK"),
    ],
};

const DESCRIPTORS: Texts = Texts {
    causes: &[
        (Cause::TargetTwice, "a target descriptor is given twice"),
        (Cause::SameAsCircle, "descriptors are given as the same as each other, in a circle"),
    ],
    errnos: &[
        (Errno::BADF, "a source is closed, or a target is negative or past RLIMIT_NOFILE"),
    ],
};

const EXEC: Texts = Texts {
    causes: &[
        (Cause::KilledByFilter, "the child was killed at the exec, as by a seccomp filter that does not allow it"),
        (Cause::DanglingLink, "the program is a symbolic link to a missing file"),
        (Cause::CarriageReturn, "the script's #! line ends in a carriage return, so its interpreter is not found; give the file Unix line endings"),
        (Cause::NoInterpreter, "the interpreter in the script's #! line is missing"),
        (Cause::NoLoader, "the program exists, but its dynamic loader is missing"),
        (Cause::NoInterpreterOrLoader, "the program exists, but its interpreter or dynamic loader is missing"),
        (Cause::NoDevFd, "the program's interpreter or dynamic loader is missing, or this kernel needs /dev/fd to execute a descriptor"),
        (Cause::NoShebang, "not an executable format: a script needs a #! line, at its very start"),
        (Cause::BadShebang, "the script's #! line is empty or too long, or its interpreter is not an executable format"),
        (Cause::ForeignProgram, "the ELF file is damaged, is no program, or is for another machine, which needs binfmt_misc even under an emulator"),
        (Cause::ClosedFolder, "permission denied: a directory on the way to the program cannot be entered"),
        (Cause::IsFolder, "permission denied: the program is a directory"),
        (Cause::NotExecutable, "permission denied: the file lacks execute permission, or is on a noexec mount"),
        (Cause::InterpreterDenied, "permission denied: the program is no regular file, its interpreter may not be executed, or a security policy forbids it"),
    ],
    errnos: &[
        (Errno::TOOBIG, "argument list too long: one string has 32 pages or more, or all of them are past a quarter of the stack limit"),
        (Errno::AGAIN, "the new user is at RLIMIT_NPROC"),
        (Errno::FAULT, "the program is damaged, or its segments cannot be loaded"),
        (Errno::INVAL, "the path has a NUL in it, or the ELF file names more than one loader"),
        (Errno::IO, "the program or its dynamic loader cannot be read, or is cut short"),
        (Errno::ISDIR, "the program's dynamic loader is a directory"),
        (Errno::LIBBAD, "the program's dynamic loader is damaged, or is for another machine"),
        (Errno::LOOP, "the path has too many symbolic links, or scripts are each other's interpreters"),
        (Errno::MFILE, "RLIMIT_NOFILE leaves no descriptor for the interpreter"),
        (Errno::NAMETOOLONG, "the path, or a part of it, is too long"),
        (Errno::NOMEM, "the program does not fit in memory, or within its limits"),
        (Errno::NOSYS, "an emulator lacks the call that executes a descriptor, or a seccomp filter refuses the exec"),
        (Errno::NOTDIR, "a part of the path to the program or its interpreter is not a directory"),
        (Errno::PERM, "the file has capabilities that the bounding set lacks, or a seccomp filter or security policy forbids the exec"),
        (Errno::TXTBSY, "the program is open for writing, perhaps in a child that another thread is starting"),
    ],
};

const WAIT: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::CHILD, "the child was reaped elsewhere, or made with PARENT or AUTOREAP, or SIGCHLD is ignored"),
    ],
};

const CLONE3: Texts = Texts {
    causes: &[
        (Cause::KilledAtBirth, "the child was killed at its birth in the cgroup, as some kernels do once its cgroup.kill has been written; use a new cgroup"),
        (Cause::NeedsNewProcess, "an option of this command needs a new process; use spawn"),
        (Cause::HasOtherThreads, "another thread may own the target of a map; use spawn"),
    ],
    errnos: &[],
};

const JOIN: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::INVAL, "not a namespace of that kind, or one that the caller cannot enter"),
        (Errno::PERM, "this needs CAP_SYS_ADMIN in the user namespace that owns the namespace; join that one too"),
    ],
};

const ID_MAP: Texts = Texts {
    causes: &[
        (Cause::NeedsNewUser, "id maps need a user namespace of their own; add NEWUSER"),
        (Cause::NeedsSetfcap, "root may map its own uid only if it has CAP_SETFCAP"),
        (Cause::RangesAfterJoin, "only root may map other ids than its own after joining a user or PID namespace, since the child then hides its memory"),
    ],
    errnos: &[
        (Errno::INVAL, "ranges are empty, overlap, wrap around or are too many"),
        (Errno::PERM, "the caller may not map these ids, or allow setgroups"),
        (Errno::ACCES, "the caller is not dumpable, or a policy forbids it"),
        (Errno::NOENT, "/proc is not mounted, or does not show the child"),
        (Errno::ROFS, "/proc is mounted read-only"),
    ],
};

const HOSTNAME: Texts = Texts {
    causes: &[
        (Cause::NeedsNewUts, "a hostname needs a UTS namespace of its own; add NEWUTS"),
    ],
    errnos: &[
        (Errno::INVAL, "a hostname has at most 64 bytes"),
    ],
};

const MOUNT: Texts = Texts {
    causes: &[
        (Cause::NeedsNewNs, "a fresh /proc needs a mount namespace of its own; add NEWNS"),
        (Cause::RootIsNoMount, "the root is not a mount point, as in a chroot, so its mounts cannot be made private; bind it onto itself first"),
        (Cause::ProcNeedsNewPid, "in a user namespace, a fresh /proc needs NEWPID"),
        (Cause::ProcIsHidden, "in a user namespace, a fresh /proc needs a /proc that is mounted already, with no part of it covered, and a PID namespace that the user namespace owns"),
        (Cause::MountsNeedNewNs, "mounts need a mount namespace of their own; add NEWNS"),
        (Cause::PathTooLong, "a path or an option is too long"),
        (Cause::WrongModifier, "it is given an option that does not suit its kind, or a size or a mode that is out of range"),
        (Cause::SourceIsDescriptor, "the source names a descriptor, which cannot be mounted in a new mount namespace; give its path"),
        (Cause::TwoProcs, "mount_proc would uncover what this bind of a procfs hides; use only one of the two"),
        (Cause::SourceAfterJoin, "with a joined mount namespace and a new user namespace, a source must be the same file in both trees, with its flags and with no mount below it"),
        (Cause::SourceOutsideRoot, "the source is relative, and the working directory is not within the root"),
        (Cause::OldRootIsShared, "the old root cannot be unmounted, because it is a chroot below a shared mount, or is mounted over one; make that mount private"),
        (Cause::NoSource, "the source does not exist"),
        (Cause::BadSource, "the source cannot be reached, or cannot be bound"),
        (Cause::FileOverFolder, "the source is a file, and the target is a directory"),
        (Cause::FolderOverFile, "a directory is needed at the target, which is a file or lies below one"),
        (Cause::TargetIsKernels, "the target is missing, and cannot be made in an immutable folder, or on a file system such as /proc or /sys"),
        (Cause::EmptyLink, "a link needs contents, and a name"),
        (Cause::NoTarget, "the path is not in the new tree"),
        (Cause::RelativeGuard, "the path is relative, and the program does not start at its root; give an absolute one"),
        (Cause::MaskOutsideRoot, "a root that is given as a descriptor is outside the new tree, where no mask applies; use Mount::from_fd for it"),
        (Cause::BadDescriptor, "the descriptor is not a detached mount that is still unused, nor a file that can be reached in the caller's tree"),
        (Cause::BindOption, "bind, move and remount make no file system; use Mount::bind or Mount::remount"),
        (Cause::ProgramOption, "of the X-mount options, which are the work of mount(8) itself, only mkdir is supported"),
        (Cause::OptionsTooLong, "the file system has refused these options one by one, and they exceed the 4095 bytes that can be passed at once; overlay takes at most 500 layers, and before Linux 6.8 only what fits in those bytes"),
        (Cause::TargetTaken, "something else is at the target already"),
        (Cause::TargetReadOnly, "the target is missing, and cannot be made on a read-only mount"),
        (Cause::TargetDenied, "the target cannot be reached, or is missing and may not be made"),
        (Cause::TargetLoop, "the target has too many symbolic links, or a link of /proc to an open file"),
        (Cause::UnmappedOwner, "files cannot be made with ids that the user namespace does not map; map the caller's, or give a uid and a gid"),
        (Cause::NoDevices, "the caller's /dev lacks one of null, zero, full, random, urandom and tty"),
        (Cause::SysfsIsHidden, "in a user namespace, sysfs needs NEWNET and a /sys that is mounted already, with no part of it covered"),
        (Cause::CannotRestrict, "without mount_setattr (Linux 5.12), or for a remount of /, flags are set through /proc on each submount, and one of those cannot be reached"),
    ],
    errnos: &[
        (Errno::ACCES, "a directory on the way cannot be entered, the device is read-only or on a nodev mount, or a security policy forbids it"),
        (Errno::BUSY, "the device is in use, or is mounted there already"),
        (Errno::INVAL, "the file system does not accept these options or this source"),
        (Errno::LOOP, "a path has too many symbolic links"),
        (Errno::MFILE, "no descriptor is free, or the kernel has no device number left for a file system"),
        (Errno::NAMETOOLONG, "a path, or a part of one, is too long"),
        (Errno::NODEV, "the kernel has no such type of file system"),
        (Errno::NOENT, "the mount point or the source does not exist"),
        (Errno::NOSPC, "the namespace is at fs.mount-max, a limit in /proc/sys/user is reached, or a file system is full"),
        (Errno::NOTBLK, "this type of file system needs a block device as its source"),
        (Errno::NOTDIR, "the mount point, or a part of a path, is not a directory"),
        (Errno::NXIO, "the kernel has no driver for the source's device"),
        (Errno::PERM, "this needs CAP_SYS_ADMIN, a user namespace may not mount this type, or a security policy forbids it"),
        (Errno::ROFS, "the device is read-only, so the mount has to be"),
    ],
};

const LOOPBACK: Texts = Texts {
    causes: &[
        (Cause::NeedsNewNet, "the loopback device needs a network namespace other than the caller's; add NEWNET"),
    ],
    errnos: &[
        (Errno::PERM, "this needs CAP_NET_ADMIN in the user namespace that owns the network namespace"),
    ],
};

const TIME_OFFSETS: Texts = Texts {
    causes: &[
        (Cause::NeedsNewTime, "offsets need a time namespace of their own; add NEWTIME"),
    ],
    errnos: &[
        (Errno::RANGE, "an offset would make its clock negative, or too large"),
        (Errno::INVAL, "the kernel was built without time namespaces, or an emulator lacks them"),
        (Errno::PERM, "this needs CAP_SYS_ADMIN and CAP_SYS_TIME; add NEWUSER to get them"),
        (Errno::ACCES, "the caller is not dumpable, or the child has joined a user or PID namespace"),
        (Errno::NOENT, "/proc is not mounted"),
    ],
};

const OOM_SCORE: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::INVAL, "it runs from -1000 to 1000"),
        (Errno::ACCES, "lowering it needs CAP_SYS_RESOURCE outside any user namespace, or the caller is not dumpable"),
        (Errno::NOENT, "/proc is not mounted"),
    ],
};

const AFFINITY: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::INVAL, "none of the CPUs is online and allowed, or a number is past 8191"),
    ],
};

const IO_PRIORITY: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::INVAL, "a level runs from 0 to 7"),
        (Errno::PERM, "the real-time class needs CAP_SYS_NICE or CAP_SYS_ADMIN outside any user namespace"),
    ],
};

const BOUNDING_SET: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::PERM, "this needs CAP_SETPCAP; add NEWUSER to get it"),
        (Errno::INVAL, "a capability's number runs from 0 to 63"),
    ],
};

const SECUREBITS: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::PERM, "this needs CAP_SETPCAP, or a bit is locked or unknown"),
    ],
};

const LANDLOCK: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::PERM, "this needs no_new_privs or CAP_SYS_ADMIN"),
        (Errno::BADFD, "the descriptor is not a ruleset"),
        (Errno::OPNOTSUPP, "Landlock is switched off in this kernel"),
        (Errno::TOOBIG, "too many rulesets are in force already"),
    ],
};

const SECCOMP: Texts = Texts {
    causes: &[
        (Cause::FilterLength, "a filter has from 1 to 4096 instructions of 8 bytes each, and this one is cut short or too long"),
        (Cause::TwoListeners, "only one filter can have a listener"),
    ],
    errnos: &[
        (Errno::ACCES, "this needs no_new_privs or CAP_SYS_ADMIN"),
        (Errno::INVAL, "the filter is not a valid program: it may be cut short, or not end in a return"),
    ],
};

const LIMIT: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::INVAL, "the soft limit is above the hard one"),
        (Errno::PERM, "raising a hard limit needs CAP_SYS_RESOURCE outside any user namespace, and NOFILE ends at fs.nr_open"),
    ],
};

const CHROOT: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::INVAL, "the path has a NUL in it"),
        (Errno::PERM, "this needs CAP_SYS_CHROOT; add NEWUSER to get it"),
    ],
};

const GROUPS: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::PERM, "the caller lacks CAP_SETGID, or the user namespace denies setgroups"),
        (Errno::INVAL, "a group is not mapped, or there are too many"),
    ],
};

const ID: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::INVAL, "the id is not mapped in this user namespace"),
    ],
};

const CAPABILITIES: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::PERM, "the child lacks a capability that it is to keep, or the bounding set or securebits rule it out"),
    ],
};

const CHDIR: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::INVAL, "the path has a NUL in it"),
    ],
};

const OPEN: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::INVAL, "the path has a NUL in it, or the flags do not suit it"),
    ],
};

const TRACE: Texts = Texts {
    causes: &[],
    errnos: &[
        (Errno::PERM, "the caller's children are traced already, or a security policy forbids it"),
        (Errno::NOSYS, "an emulator or a sandbox lacks ptrace"),
    ],
};

const NICE: Texts = Texts {
    causes: &[
        (Cause::NiceRange, "a nice value runs from -20 to 19"),
    ],
    errnos: &[],
};

const HOOK: Texts = Texts {
    causes: &[
        (Cause::HookIsBorrowed, "a hook cannot be copied"),
    ],
    errnos: &[],
};

const WRITE_PROC: Texts = Texts {
    causes: &[
        (Cause::LeavesProc, "the path must be relative to /proc, with no '..' and no link but a first 'self'"),
    ],
    errnos: &[
        (Errno::ACCES, "the child may not write this file, perhaps because no namespace of its own has it"),
        (Errno::INVAL, "the kernel does not take this value"),
        (Errno::NOENT, "this kernel has no such file, or there is no /proc"),
        (Errno::XDEV, "another mount covers the file, and the child may not make a /proc of its own"),
    ],
};

const PARK: Texts = Texts {
    causes: &[
        (Cause::CannotPark, "a tracer or a listener would have to wait for what comes only after the parking"),
    ],
    errnos: &[
        (Errno::BADF, "the descriptor is closed, or is not open for reading"),
    ],
};

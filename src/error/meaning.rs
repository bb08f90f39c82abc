//! What an errno means at each step, where its usual message would not help.

use super::Step as S;
use crate::sys::Errno as E;

#[rustfmt::skip]
const MEANINGS: &[(S, E, &str)] = &[
    (S::Stack, E::AGAIN, "the caller locks all its memory, and is at RLIMIT_MEMLOCK"),
    (S::Channel, E::AGAIN, "the caller locks all its memory, and is at RLIMIT_MEMLOCK"),
    (S::Join, E::INVAL, "not a namespace of that kind, or one that the caller cannot enter"),
    (S::Join, E::PERM, "this needs CAP_SYS_ADMIN in the user namespace that owns the namespace; join that one too"),
    (S::IdMap, E::INVAL, "ranges are empty, overlap, wrap around or are too many"),
    (S::IdMap, E::PERM, "the caller may not map these ids, or allow setgroups"),
    (S::IdMap, E::ACCES, "the caller is not dumpable, or a policy forbids it"),
    (S::IdMap, E::NOENT, "/proc is not mounted, or does not show the child"),
    (S::IdMap, E::ROFS, "/proc is mounted read-only"),
    (S::Descriptors, E::BADF, "a source is closed, or a target is negative or past RLIMIT_NOFILE"),
    (S::Hostname, E::INVAL, "a hostname has at most 64 bytes"),

    (S::Mount, E::ACCES, "a directory on the way cannot be entered, the device is read-only or on a nodev mount, or a security policy forbids it"),
    (S::Mount, E::BUSY, "the device is in use, or is mounted there already"),
    (S::Mount, E::INVAL, "the file system does not accept these options or this source"),
    (S::Mount, E::LOOP, "a path has too many symbolic links"),
    (S::Mount, E::MFILE, "no descriptor is free, or the kernel has no device number left for a file system"),
    (S::Mount, E::NAMETOOLONG, "a path, or a part of one, is too long"),
    (S::Mount, E::NODEV, "the kernel has no such type of file system"),
    (S::Mount, E::NOENT, "the mount point or the source does not exist"),
    (S::Mount, E::NOSPC, "the namespace is at fs.mount-max, a limit in /proc/sys/user is reached, or a file system is full"),
    (S::Mount, E::NOTBLK, "this type of file system needs a block device as its source"),
    (S::Mount, E::NOTDIR, "the mount point, or a part of a path, is not a directory"),
    (S::Mount, E::NXIO, "the kernel has no driver for the source's device"),
    (S::Mount, E::PERM, "this needs CAP_SYS_ADMIN, a user namespace may not mount this type, or a security policy forbids it"),
    (S::Mount, E::ROFS, "the device is read-only, so the mount has to be"),

    (S::Loopback, E::PERM, "this needs CAP_NET_ADMIN in the user namespace that owns the network namespace"),
    (S::TimeOffsets, E::RANGE, "an offset would make its clock negative, or too large"),
    (S::TimeOffsets, E::INVAL, "the kernel was built without time namespaces, or an emulator lacks them"),
    (S::TimeOffsets, E::PERM, "this needs CAP_SYS_ADMIN and CAP_SYS_TIME; add NEWUSER to get them"),
    (S::TimeOffsets, E::ACCES, "the caller is not dumpable, or the child has joined a user or PID namespace"),
    (S::TimeOffsets, E::NOENT, "/proc is not mounted"),
    (S::OomScore, E::INVAL, "it runs from -1000 to 1000"),
    (S::OomScore, E::ACCES, "lowering it needs CAP_SYS_RESOURCE outside any user namespace, or the caller is not dumpable"),
    (S::OomScore, E::NOENT, "/proc is not mounted"),
    (S::Affinity, E::INVAL, "none of the CPUs is online and allowed, or a number is past 8191"),
    (S::IoPriority, E::INVAL, "a level runs from 0 to 7"),
    (S::IoPriority, E::PERM, "the real-time class needs CAP_SYS_NICE or CAP_SYS_ADMIN outside any user namespace"),
    (S::BoundingSet, E::PERM, "this needs CAP_SETPCAP; add NEWUSER to get it"),
    (S::BoundingSet, E::INVAL, "a capability's number runs from 0 to 63"),
    (S::Securebits, E::PERM, "this needs CAP_SETPCAP, or a bit is locked or unknown"),
    (S::Landlock, E::PERM, "this needs no_new_privs or CAP_SYS_ADMIN"),
    (S::Landlock, E::BADFD, "the descriptor is not a ruleset"),
    (S::Landlock, E::OPNOTSUPP, "Landlock is switched off in this kernel"),
    (S::Landlock, E::TOOBIG, "too many rulesets are in force already"),
    (S::Seccomp, E::ACCES, "this needs no_new_privs or CAP_SYS_ADMIN"),
    (S::Seccomp, E::INVAL, "the filter is not a valid program: it may be cut short, or not end in a return"),
    (S::Limit, E::INVAL, "the soft limit is above the hard one"),
    (S::Limit, E::PERM, "raising a hard limit needs CAP_SYS_RESOURCE outside any user namespace, and NOFILE ends at fs.nr_open"),
    (S::Chroot, E::INVAL, "the path has a NUL in it"),
    (S::Chroot, E::PERM, "this needs CAP_SYS_CHROOT; add NEWUSER to get it"),
    (S::Groups, E::PERM, "the caller lacks CAP_SETGID, or the user namespace denies setgroups"),
    (S::Groups, E::INVAL, "a group is not mapped, or there are too many"),
    (S::Gid, E::INVAL, "the id is not mapped in this user namespace"),
    (S::Uid, E::INVAL, "the id is not mapped in this user namespace"),
    (S::Capabilities, E::PERM, "the child lacks a capability that it is to keep, or the bounding set or securebits rule it out"),
    (S::Chdir, E::INVAL, "the path has a NUL in it"),
    (S::Open, E::INVAL, "the path has a NUL in it, or the flags do not suit it"),
    (S::Trace, E::PERM, "the caller's children are traced already, or a security policy forbids it"),
    (S::Trace, E::NOSYS, "an emulator or a sandbox lacks ptrace"),

    (S::Exec, E::TOOBIG, "argument list too long: one string has 32 pages or more, or all of them are past a quarter of the stack limit"),
    (S::Exec, E::AGAIN, "the new user is at RLIMIT_NPROC"),
    (S::Exec, E::FAULT, "the program is damaged, or its segments cannot be loaded"),
    (S::Exec, E::INVAL, "the path has a NUL in it, or the ELF file names more than one loader"),
    (S::Exec, E::IO, "the program or its dynamic loader cannot be read, or is cut short"),
    (S::Exec, E::ISDIR, "the program's dynamic loader is a directory"),
    (S::Exec, E::LIBBAD, "the program's dynamic loader is damaged, or is for another machine"),
    (S::Exec, E::LOOP, "the path has too many symbolic links, or scripts are each other's interpreters"),
    (S::Exec, E::MFILE, "RLIMIT_NOFILE leaves no descriptor for the interpreter"),
    (S::Exec, E::NAMETOOLONG, "the path, or a part of it, is too long"),
    (S::Exec, E::NOMEM, "the program does not fit in memory, or within its limits"),
    (S::Exec, E::NOSYS, "an emulator lacks the call that executes a descriptor, or a seccomp filter refuses the exec"),
    (S::Exec, E::NOTDIR, "a part of the path to the program or its interpreter is not a directory"),
    (S::Exec, E::PERM, "the file has capabilities that the bounding set lacks, or a seccomp filter or security policy forbids the exec"),
    (S::Exec, E::TXTBSY, "the program is open for writing, perhaps in a child that another thread is starting"),

    (S::Wait, E::CHILD, "the child was reaped elsewhere, or made with PARENT or AUTOREAP, or SIGCHLD is ignored"),
];

pub(super) fn of(step: S, errno: E) -> &'static str {
    match MEANINGS.iter().find(|row| (row.0, row.1) == (step, errno)) {
        Some(row) => row.2,
        None if errno == E::NOSYS && step != S::Hook && step != S::Syscall => {
            "the kernel is too old for the call, or an emulator or a sandbox lacks it"
        }
        None => errno.message(),
    }
}

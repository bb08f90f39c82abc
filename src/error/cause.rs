//! What the library knows of a failure, beyond its errno.

use core::mem::transmute;

macro_rules! causes {
    ($($(#[$doc:meta])* $name:ident $text:literal,)*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        #[repr(u8)]
        pub(crate) enum Cause { $($(#[$doc])* $name,)* }

        impl Cause {
            const COUNT: usize = [$(Self::$name),*].len();

            /// Empty where the text depends on more than the cause.
            pub(super) fn text(self) -> &'static str {
                match self { $(Self::$name => $text,)* }
            }
        }
    };
}

impl Cause {
    /// A number that is no cause gives `Unknown`.
    #[inline]
    pub(super) const fn from_number(number: u8) -> Self {
        if (number as usize) < Self::COUNT {
            // SAFETY: the variants are numbered from 0 with no gaps.
            unsafe { transmute::<u8, Self>(number) }
        } else {
            Self::Unknown
        }
    }
}

causes! {
    /// The step and the errno say all that is known.
    Unknown "",
    /// A clone was refused. The request tells why.
    Refused "",
    /// A request needs clone3, which is missing.
    NoClone3 "",
    NeedsPointer "",
    NotANamespace "",
    /// The child could not fetch a descriptor from the caller. `Command` tries again without.
    NoFetch "",
    /// Another shortcut of `Command` did not work here. It tries again without.
    Shortcut "",

    NeedsCgroup "INTO_CGROUP needs a descriptor; use Builder::cgroup",
    NotAProcess "THREAD makes no process; use thread::Builder, clone_raw or clone3_raw",
    StackSize "the size is zero, or does not fit in the address space",
    StackTooSmall "too small to hold the closure and enter it",
    ThreadName "a thread's name has at most 15 bytes, and no NUL",
    UnsafeThread "a safe thread takes no tls, and no unguarded stack",

    InteriorNul "a string has a NUL in it",
    BadVariable "a variable needs a name, which is not empty and has no '=' in it",
    TargetTwice "a target descriptor is given twice",
    SameAsCircle "descriptors are given as the same as each other, in a circle",
    Killed "the child was killed before it reached exec",
    Stopped "the child was stopped again and again before it reached exec",
    NeedsNewUts "a hostname needs a UTS namespace of its own; add NEWUTS",
    NeedsNewNs "a fresh /proc needs a mount namespace of its own; add NEWNS",
    NeedsNewUser "id maps need a user namespace of their own; add NEWUSER",
    PendingPidNamespace "these options cannot be used once the caller has unshared or joined a PID namespace",
    ReservedId "4294967295 is not an id",
    NiceRange "a nice value runs from -20 to 19",
    NeedsSetfcap "root may map its own uid only if it has CAP_SETFCAP",
    RangesAfterJoin "only root may map ranges of ids after joining a user or PID namespace, since the child then hides its memory",
    RootIsNoMount "the root is not a mount point, as in a chroot, so its mounts cannot be made private; bind it onto itself first",
    ProcNeedsNewPid "in a user namespace, a fresh /proc needs NEWPID",
    ProcIsHidden "in a user namespace, a fresh /proc needs a /proc that is mounted already, with no part of it covered, and a PID namespace that the user namespace owns",
    MagicLink "too many symbolic links, or a link of /proc to an open file, which is not followed in another root or mount namespace",
    NeedsNewNet "the loopback device needs a network namespace other than the caller's; add NEWNET",
    NeedsNewTime "offsets need a time namespace of their own; add NEWTIME",
    FilterLength "a filter has from 1 to 4096 instructions of 8 bytes each, and this one is cut short or too long",
    KilledByFilter "the child was killed at the exec, as by a seccomp filter that does not allow it",

    MountsNeedNewNs "mounts need a mount namespace of their own; add NEWNS",
    PathTooLong "a path or an option is too long",
    WrongModifier "it is given an option that does not suit its kind, or a size or a mode that is out of range",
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
}

//! What the library knows of a failure beyond its errno. `texts.rs` says what each cause means.

use core::mem::transmute;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Cause {
    // At any step.
    NeedsCgroup,
    NotAProcess,
    StackSize,
    StackTooSmall,
    ThreadName,
    UnsafeThread,
    InteriorNul,
    OtherCopy,
    BadVariable,
    Killed,
    Stopped,
    PendingPidNamespace,
    ReservedId,
    MagicLink,
    NeedsHandle,

    // At `Step::Descriptors`.
    TargetTwice,
    SameAsCircle,

    // At `Step::Exec`.
    KilledByFilter,
    DanglingLink,
    CarriageReturn,
    NoInterpreter,
    NoLoader,
    NoInterpreterOrLoader,
    NoDevFd,
    NoShebang,
    BadShebang,
    ForeignProgram,
    ClosedFolder,
    IsFolder,
    NotExecutable,
    InterpreterDenied,

    // At `Step::Hook`.
    HookIsBorrowed,

    // At `Step::Clone3`.
    NeedsNewProcess,
    HasOtherThreads,
    KilledAtBirth,

    // At `Step::IdMap`.
    NeedsNewUser,
    NeedsSetfcap,
    RangesAfterJoin,

    // At `Step::Hostname`.
    NeedsNewUts,

    // At `Step::Mount`.
    NeedsNewNs,
    RootIsNoMount,
    ProcNeedsNewPid,
    ProcIsHidden,
    MountsNeedNewNs,
    PathTooLong,
    WrongModifier,
    SourceIsDescriptor,
    SourceOutsideRoot,
    SourceAfterJoin,
    TwoProcs,
    OldRootIsShared,
    NoSource,
    BadSource,
    FileOverFolder,
    FolderOverFile,
    TargetIsKernels,
    EmptyLink,
    NoTarget,
    RelativeGuard,
    MaskOutsideRoot,
    BadDescriptor,
    BindOption,
    ProgramOption,
    OptionsTooLong,
    TargetTaken,
    TargetReadOnly,
    TargetDenied,
    TargetLoop,
    UnmappedOwner,
    NoDevices,
    SysfsIsHidden,
    CannotRestrict,

    // At `Step::Loopback`.
    NeedsNewNet,

    // At `Step::TimeOffsets`.
    NeedsNewTime,

    // At `Step::Seccomp`.
    FilterLength,
    TwoListeners,

    // At `Step::WriteProc`.
    LeavesProc,

    // At `Step::Park`.
    CannotPark,

    // At `Step::Nice`.
    NiceRange,

    // These have no text in a table.
    /// A clone was refused. The request tells why.
    Refused,
    /// A request needs clone3, which is missing.
    NoClone3,
    NeedsPointer,
    NotANamespace,
    /// The child could not fetch a descriptor from the caller. `Command` tries again without.
    NoFetch,
    /// The child could not unshare the caller's descriptor table. `Command` tries again with a copy.
    NoUnshare,
    /// The caller could not make the pipe that shows the exec. `Command` tries again without.
    NoPipe,
    /// The caller closed the sync socket while the child was waiting at it.
    Abandoned,
    /// The step and the errno say all that is known. This has to stay the last.
    Unknown,
}

impl Cause {
    /// A number that is no cause gives `Unknown`.
    #[inline]
    pub(super) const fn from_number(number: u8) -> Self {
        if number < Self::Unknown as u8 {
            // SAFETY: the variants are numbered from 0 with no gaps.
            unsafe { transmute::<u8, Self>(number) }
        } else {
            Self::Unknown
        }
    }
}

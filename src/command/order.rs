//! Every step of a spawn, in order. The documentation of `Command` gives the child's part to users.

use core::ops::Range;

use crate::error::Step;

/// The slots of steps that run one after another.
pub(super) type Phase = Range<usize>;

macro_rules! order {
    ($($(#[$doc:meta])* $phase:ident { $($slot:ident: $step:ident,)* })*) => {
        /// The place of a step in a `Command`. It is empty unless an option has filled it.
        #[derive(Clone, Copy)]
        pub(super) enum Slot { $($($slot,)*)* }

        pub(super) const SLOTS: usize = [$($(Slot::$slot,)*)*].len();

        impl Slot {
            pub(super) fn alone(self) -> Phase {
                self as usize..self as usize + 1
            }

            /// What the errors of its step carry by default.
            #[inline(always)]
            pub(super) fn step(self) -> Step {
                match self { $($(Self::$slot => Step::$step,)*)* }
            }
        }

        $(
            $(#[$doc])*
            pub(super) const $phase: Phase = {
                let slots = [$(Slot::$slot as usize),*];
                slots[0]..slots[0] + slots.len()
            };
        )*
    };
}

order! {
    /// In the caller, before the clone.
    PREPARE {
        CheckLentDescriptors: Descriptors,
        PlanDescriptors: Descriptors,
        CheckIds: Uid,
        CheckIdMaps: IdMap,
        CheckTimeOffsets: TimeOffsets,
        CheckMounts: Mount,
        CheckProcFiles: WriteProc,
        CheckFilter: Seccomp,
        CheckPark: Park,
        MergeVariables: Arguments,
        CheckCgroup: Clone3,
        // Only now that the caller's descriptors are checked may we open any of our own.
        NoteCaller: ParentDeath,
        NoteForeground: Terminal,
        OpenDevices: Terminal,
        HoldBackSigchld: Trace,
    }
    /// In a child that still shares the caller's descriptor table.
    BEFORE_UNSHARE {
        ArmEarly: ParentDeath,
    }
    /// In the child, or in the intermediate process if there is one, once it has a table of its own.
    ENTER {
        // A fetch that fails leads to a second try, so nothing before may leave a trace.
        FetchDescriptors: Descriptors,
        WatchSyncSocket: Channel,
        CloseCallersEnd: Descriptors,
        SetKeptAside: Descriptors,
        // These are the last uses of the caller's /dev/null and /proc, which can be trusted.
        PlaceDescriptors: Descriptors,
        // Before the closing, which a slow file system can hold up.
        ClaimTable: Descriptors,
        CloseDescriptors: Descriptors,
        CloseCloseOnExec: Descriptors,
        OomScore: OomScore,
        ReadProgram: Seccomp,
        OpenProc: IdMap,
        FindIdMapFiles: IdMap,
        // From the join on, others can see the process, and own the paths that it resolves.
        HideMemory: Join,
        Join: Join,
        // With the rights of a joined user namespace, but still in the caller's tree.
        TakeSources: Mount,
        JoinMounts: Join,
    }
    /// In the process that makes the child, just before it does.
    BEFORE_CLONE {
        NoteOwnIds: IdMap,
    }
    /// In the process that made the child, while the child waits on the sync socket.
    FROM_OUTSIDE {
        WriteIdMaps: IdMap,
    }
    /// In the caller, with its privileges, while the child still waits.
    HAND_OVER {
        RaiseLimits: Limit,
        RaiseNice: Nice,
        RaiseScheduler: Scheduler,
        RaiseIoPriority: IoPriority,
        WriteOomScore: OomScore,
        SendSources: Mount,
    }
    /// In the child.
    BECOME_THE_PROGRAM {
        // Before the handshake, so that a held child is in all its namespaces.
        TimeOffsets: TimeOffsets,
        ReceiveSources: Mount,
        Handshake: Channel,
        Announce: Channel,
        IdMaps: IdMap,
        GiveUpTerminal: Terminal,
        Setsid: Setsid,
        ProcessGroup: Setpgid,
        TakeTerminal: Terminal,
        Foreground: Terminal,
        // These need privileges that the new identity may lack.
        Hostname: Hostname,
        Loopback: Loopback,
        PrivateMounts: Mount,
        Mounts: Mount,
        WriteProc: WriteProc,
        CloseProc: IdMap,
        Chroot: Chroot,
        MountProc: Mount,
        // After the steps that open descriptors. Two of the limits allow the next two steps.
        Limits: Limit,
        Nice: Nice,
        Scheduler: Scheduler,
        Affinity: Affinity,
        IoPriority: IoPriority,
        Personality: Personality,
        BoundingSet: BoundingSet,
        BoundRoot: BoundingSet,
        // The uid comes after the other ids, since it takes away the right to change them.
        DropGroups: Groups,
        Groups: Groups,
        Gid: Gid,
        KeepCapabilities: Capabilities,
        Uid: Uid,
        AmbientCapabilities: Capabilities,
        // Two of the bits would forbid the two steps that keep and raise capabilities.
        Securebits: Securebits,
        Demote: Capabilities,
        CapabilitySets: Capabilities,
        NoNewPrivs: NoNewPrivs,
        // After the ids, whose change would disarm it.
        ParentDeathSignal: ParentDeath,
        // Before the paths, so that a signal can end a child that waits for one.
        Signals: Signals,
        // Each path is resolved with the access that the program will have.
        NarrowAccess: Capabilities,
        Chdir: Chdir,
        Umask: Umask,
        // As the program's user, who then owns it.
        NewTerminal: Terminal,
        OpenPaths: Open,
        CheckProgram: Exec,
        RestoreAccess: Capabilities,
        FinishLimits: Limit,
        PidVariable: Arguments,
        Hook: Hook,
        // After the steps that can take long, during which the caller may have continued the child.
        DropSigcont: Signals,
        DropUnusedCapabilities: Capabilities,
        Landlock: Landlock,
        // A tracee stops at any signal, so this is as late as it can be.
        TraceMe: Trace,
        NarrowAccessForExec: Capabilities,
        Park: Park,
        StartHelper: Seccomp,
        // The limits that would have been in the way of those two.
        LastLimits: Limit,
        // Seccomp filters go on within these steps, so that they have to allow nothing else.
        ListenedExec: Exec,
        FilteredExec: Exec,
        Exec: Exec,
    }
    /// In the caller, once the program has been executed or the child is parked.
    AFTER_EXEC {
        ReceiveDescriptors: Channel,
        KillOnDrop: Kill,
        FinishTracing: Trace,
    }
    /// In the caller, before it ends a child that is not to be handed on.
    BEFORE_KILL {
        KillGroup: Kill,
    }
    /// In the caller, once a child that failed is gone.
    AFTER_FAILURE {
        RestoreForeground: Terminal,
    }
}

//! Every step of a spawn, in order. The documentation of `Command` gives the child's part to users.

use crate::error::Step;

/// Steps that run one after another, each with the `Step` that its errors carry by default.
pub(super) type Phase = &'static [(Slot, Step)];

macro_rules! order {
    ($($(#[$doc:meta])* $phase:ident { $($slot:ident: $step:ident,)* })*) => {
        /// The place of a step in a `Command`. It is empty unless an option has filled it.
        #[derive(Clone, Copy)]
        pub(super) enum Slot { $($($slot,)*)* }

        pub(super) const SLOTS: usize = [$($(Slot::$slot,)*)*].len();

        $(
            $(#[$doc])*
            pub(super) const $phase: Phase = &[$((Slot::$slot, Step::$step)),*];
        )*
    };
}

order! {
    /// In the caller, before the clone.
    PREPARE {
        CheckLentDescriptors: Descriptors,
        PlanDescriptors: Descriptors,
        // Only now that the caller's descriptors are checked may we open any of our own.
        NoteCaller: ParentDeath,
        NoteForeground: Terminal,
    }
    /// In the child, or in the intermediate process if there is one.
    ENTER {
        Join: Join,
    }
    /// In the process that makes the child, just before it does.
    BEFORE_CLONE {
        NoteOwnIds: IdMap,
    }
    /// In the intermediate process, while the child waits.
    FROM_OUTSIDE {
        WriteIdMaps: IdMap,
    }
    /// In the child.
    BECOME_THE_PROGRAM {
        // Until it is unshared, the descriptor table may be the caller's own. So these can use any
        // descriptor in it, but must not open or close one.
        GiveUpTerminal: Terminal,
        Setsid: Setsid,
        ProcessGroup: Setpgid,
        TakeTerminal: Terminal,
        Foreground: Terminal,
        UnshareDescriptors: Descriptors,
        IdMaps: IdMap,
        // Before the root or a limit changes: these may need /dev/null, /proc and a high number.
        PlaceDescriptors: Descriptors,
        CloseDescriptors: Descriptors,
        // These need privileges that the new identity may lack.
        Hostname: Hostname,
        PrivateMounts: Mount,
        // Two of the limits allow the two steps that follow them.
        Limits: Limit,
        Nice: Nice,
        Scheduler: Scheduler,
        Chroot: Chroot,
        MountProc: Mount,
        // The uid comes after the other ids, since it takes away the right to change them.
        CheckIds: Uid,
        Groups: Groups,
        Gid: Gid,
        KeepCapabilities: Capabilities,
        Uid: Uid,
        Capabilities: Capabilities,
        NoNewPrivs: NoNewPrivs,
        // These must have only the new identity's access.
        Chdir: Chdir,
        Umask: Umask,
        OpenPaths: Open,
        // After the ids, whose change would disarm it.
        ParentDeathSignal: ParentDeath,
        Signals: Signals,
        Hook: Hook,
        // Last, because a tracee stops at any signal, and its tracer is suspended until the exec.
        TraceMe: Trace,
        Exec: Exec,
    }
    /// In the caller, once the program has been executed.
    AFTER_EXEC {
        FinishTracing: Trace,
    }
    /// In the caller, once a child that failed is gone.
    AFTER_FAILURE {
        RestoreForeground: Terminal,
    }
}

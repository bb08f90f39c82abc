//! The flags of clone and clone3.

use linux_raw_sys::general as k;

bitflags::bitflags! {
    /// What a child shares with its parent, and what is new in it.
    ///
    /// The names are those of [clone(2)] without `CLONE_`. The exit signal is not a flag: see
    /// [`CloneArgs::exit_signal`](crate::CloneArgs::exit_signal). Bits with no name here reach
    /// clone3 unchanged, through [`from_bits_retain`](Self::from_bits_retain).
    ///
    /// Two flags of the manual are gone. `CLONE_PID` was removed in Linux 2.5.16, and its bit is
    /// now [`PIDFD`](Self::PIDFD). `CLONE_STOPPED` was removed in 2.6.38, and its bit is now
    /// [`NEWCGROUP`](Self::NEWCGROUP). [`DETACHED`](Self::DETACHED) remains, and does nothing.
    ///
    /// ```
    /// use bareclone::CloneFlags;
    ///
    /// let flags = CloneFlags::NEWUSER | CloneFlags::NEWUTS;
    /// assert_eq!(flags.bits(), 0x1400_0000);
    /// ```
    ///
    /// [clone(2)]: https://man7.org/linux/man-pages/man2/clone.2.html
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct CloneFlags: u64 {
        /// A new time namespace. With `VM`, later kernels have the child enter it only at exec. Linux 5.6, clone3
        /// only; clone3 wrongly refused it until a fix in 6.3, which stable kernels took too.
        const NEWTIME = k::CLONE_NEWTIME as u64;
        /// Share memory. The child needs a stack of its own. Linux 2.0.
        const VM = k::CLONE_VM as u64;
        /// Share the root, the working directory and the umask. Linux 2.0.
        /// Not with `NEWNS`, `NEWUSER` or `EMPTY_MNTNS`.
        const FS = k::CLONE_FS as u64;
        /// Share the table of descriptors. Linux 2.0.
        const FILES = k::CLONE_FILES as u64;
        /// Share signal handlers. Linux 2.0. Needs `VM`. Not with `CLEAR_SIGHAND`.
        ///
        /// With `NEWPID`, the child's exit leaves the parent ignoring `SIGCHLD`.
        const SIGHAND = k::CLONE_SIGHAND as u64;
        /// Store a close-on-exec descriptor for the child at `pidfd`. Linux 5.2; with `THREAD`,
        /// 6.9. Not with `DETACHED`, nor, in the legacy call, with `PARENT_SETTID`.
        const PIDFD = k::CLONE_PIDFD as u64;
        /// If the caller is traced, its tracer traces the child too. Linux 2.2.
        const PTRACE = k::CLONE_PTRACE as u64;
        /// Suspend the calling thread until the child execs or exits. Linux 2.2.
        const VFORK = k::CLONE_VFORK as u64;
        /// Give the child the caller's parent, and the caller's exit signal. Linux 2.3.12.
        /// Not with `AUTOREAP`, nor from an init process, nor, in clone3, with an exit signal.
        const PARENT = k::CLONE_PARENT as u64;
        /// Make a thread of the caller's process. Linux 2.4. Needs `SIGHAND`. Not with `NEWUSER`,
        /// `NEWPID`, `AUTOREAP`, `NNP` or `PIDFD_AUTOKILL`, nor, in clone3, with an exit signal.
        const THREAD = k::CLONE_THREAD as u64;
        /// A new mount namespace, with a copy of the caller's mounts. Linux 2.4.19. Not with `FS`.
        const NEWNS = k::CLONE_NEWNS as u64;
        /// Share the list of System V semaphore adjustments. Linux 2.5.10. Not with `NEWIPC`.
        const SYSVSEM = k::CLONE_SYSVSEM as u64;
        /// Set the child's thread pointer from `tls`. Linux 2.5.32.
        const SETTLS = k::CLONE_SETTLS as u64;
        /// Store the child's id at `parent_tid` before the call returns. Linux 2.5.49.
        /// In the legacy call, not with `PIDFD`.
        const PARENT_SETTID = k::CLONE_PARENT_SETTID as u64;
        /// When the child exits or execs, store 0 at `child_tid` and wake a futex there, if
        /// another task shares its memory. Linux 2.5.49.
        const CHILD_CLEARTID = k::CLONE_CHILD_CLEARTID as u64;
        /// Has had no effect since Linux 2.6.0. The legacy call ignores it, but not with `PIDFD`;
        /// clone3 refuses it.
        const DETACHED = k::CLONE_DETACHED as u64;
        /// Keep the caller's tracer from following the child by itself. Linux 2.5.46.
        const UNTRACED = k::CLONE_UNTRACED as u64;
        /// Store the child's id at `child_tid`, in its memory, before it runs. Linux 2.5.49.
        const CHILD_SETTID = k::CLONE_CHILD_SETTID as u64;
        /// A new cgroup namespace, rooted at the caller's cgroup. Linux 4.6.
        const NEWCGROUP = k::CLONE_NEWCGROUP as u64;
        /// A new UTS namespace, with a copy of the host and domain names. Linux 2.6.19.
        const NEWUTS = k::CLONE_NEWUTS as u64;
        /// A new, empty IPC namespace. Linux 2.6.19. Not with `SYSVSEM`.
        const NEWIPC = k::CLONE_NEWIPC as u64;
        /// A new user namespace, in which the child has every capability. Any other new namespace
        /// needs either this or `CAP_SYS_ADMIN`. Linux 3.8. Not with `FS` or `THREAD`.
        const NEWUSER = k::CLONE_NEWUSER as u64;
        /// A new PID namespace, of which the child is the init. Linux 2.6.24. Not with `THREAD`.
        const NEWPID = k::CLONE_NEWPID as u64;
        /// A new network namespace, with only a loopback device. Linux 2.6.24.
        const NEWNET = k::CLONE_NEWNET as u64;
        /// Share the I/O context, which holds the I/O priority. Linux 2.6.25.
        const IO = k::CLONE_IO as u64;
        /// Reset handled signals to their defaults; ignored ones stay ignored. Linux 5.5, clone3
        /// only. Not with `SIGHAND`.
        const CLEAR_SIGHAND = k::CLONE_CLEAR_SIGHAND;
        /// Start the child in the version 2 cgroup at `cgroup`. Linux 5.7, clone3 only.
        const INTO_CGROUP = k::CLONE_INTO_CGROUP;
        /// Leave no zombie, and so nothing to wait for. Linux 7.1, clone3 only.
        /// Not with `THREAD`, `PARENT` or an exit signal.
        const AUTOREAP = 1 << 34;
        /// Set `no_new_privs` in the child. Linux 7.1, clone3 only. Not with `THREAD`.
        const NNP = 1 << 35;
        /// Kill the child when its pidfd is closed. Linux 7.1, clone3 only. Needs `PIDFD` and
        /// `AUTOREAP`, and either `NNP` or `CAP_SYS_ADMIN`. Not with `THREAD`.
        const PIDFD_AUTOKILL = 1 << 36;
        /// A new mount namespace, with nothing mounted. Linux 7.1, clone3 only. Not with `FS`.
        const EMPTY_MNTNS = 1 << 37;

        const _ = !0;
    }
}

/// The union of the named flags, as a constant.
macro_rules! flags {
    ($($name:ident)|+) => {
        $crate::raw::CloneFlags::empty()$(.union($crate::raw::CloneFlags::$name))+
    };
}

impl CloneFlags {
    pub(crate) const NAMESPACES: Self =
        flags!(NEWUSER | NEWCGROUP | NEWIPC | NEWUTS | NEWNET | NEWPID | NEWNS | NEWTIME);

    /// The flags that make the kernel use a pointer of the caller's, other than `PIDFD`.
    pub(crate) const POINTERS: Self =
        flags!(SETTLS | PARENT_SETTID | CHILD_SETTID | CHILD_CLEARTID);

    /// The legacy call reads its low byte as the exit signal, and drops bits 32 and up.
    pub(crate) const CLONE3_ONLY: Self = Self::from_bits_retain(!0xffff_ff00);
}

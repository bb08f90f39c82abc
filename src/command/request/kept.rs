//! The names of the descriptors that steps use.

use crate::error::Step;

/// A descriptor that a step needs after the others are closed. The program gets none of them.
#[derive(Clone, Copy)]
pub(in crate::command) enum Kept {
    // Lent by the caller.
    Program,
    Directory,
    TerminalToGiveUp,
    TerminalToTake,
    TerminalForForeground,
    Ruleset,
    Park,
    UserNamespace,
    CgroupNamespace,
    IpcNamespace,
    UtsNamespace,
    NetNamespace,
    PidNamespace,
    MountNamespace,
    TimeNamespace,
    // The spawn's own.
    Cgroup,
    ReadableProgram,
    /// A pidfd for the caller.
    Caller,
    /// The child's end of the sync socket, or of the pipe that shows its exec.
    Channel,
    /// The child's copy of the other end of the sync socket.
    CallersEnd,
    /// The epoll instance of a `Starting`, and the child's end of the pipe in it.
    Poller,
    Announcer,
    /// The caller's /dev, for a terminal in a tree that has none.
    Devices,
    /// The caller's /proc, and three files in it.
    Proc,
    SetgroupsFile,
    UidMapFile,
    GidMapFile,
}

impl Kept {
    pub const LENT: usize = Self::Cgroup as usize;
    pub const COUNT: usize = Self::GidMapFile as usize + 1;

    /// The step that uses the lent descriptor with this index.
    pub fn step_of(index: usize) -> Step {
        const STEPS: [Step; Kept::UserNamespace as usize] = [
            Step::Exec,
            Step::Chdir,
            Step::Terminal,
            Step::Terminal,
            Step::Terminal,
            Step::Landlock,
            Step::Park,
        ];
        STEPS.get(index).copied().unwrap_or(Step::Join)
    }
}

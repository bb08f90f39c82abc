//! The descriptors that the child must keep, and where it has them.

use core::cell::Cell;

use linux_raw_sys::general as k;

use crate::error::Step;
use crate::sys::{self, Errno};

/// The first descriptor after standard input, output and error.
pub(in crate::command) const FIRST_EXTRA: u32 = 3;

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
    /// A pidfd for the caller.
    Caller,
    Gate,
    Barrier,
    /// The epoll instance of a `Starting`, and the child's end of the pipe in it.
    Poller,
    Announcer,
    /// The caller's /proc, and three files in it.
    Proc,
    SetgroupsFile,
    UidMapFile,
    GidMapFile,
}

impl Kept {
    pub const LENT: usize = Self::Cgroup as usize;
    const COUNT: usize = Self::GidMapFile as usize + 1;

    /// The step that uses the lent descriptor with this index.
    pub fn step_of(index: usize) -> Step {
        const STEPS: [Step; Kept::UserNamespace as usize] = [
            Step::Exec,
            Step::Chdir,
            Step::Terminal,
            Step::Terminal,
            Step::Terminal,
            Step::Landlock,
        ];
        STEPS.get(index).copied().unwrap_or(Step::Join)
    }
}

/// An `FdMap`, with what the child notes as it works.
pub(in crate::command) struct Placement {
    pub target: u32,
    /// Where the child has the source now, or -1 if there is none or it is in place.
    pub source: Cell<i32>,
    /// How many maps have yet to copy what is now at `target`.
    pub readers: Cell<u32>,
    /// The program's descriptor that this one is to be a copy of, if any.
    pub same_as: Cell<Option<i32>>,
}

pub(in crate::command) struct Table<'a> {
    /// Sorted by target.
    pub placements: Cell<&'a [Placement]>,
    /// By `Kept`; negative if there is none.
    pub kept: [Cell<i32>; Kept::COUNT],
    /// One past the highest source of a map; and the same without those worth fetching.
    pub end: Cell<u32>,
    pub low_end: Cell<u32>,
    /// The ids of the calling process and thread, if any source is worth fetching.
    pub fetch_from: Cell<Option<(i32, i32)>>,
    /// One past the highest descriptor that the child may have got from the caller.
    pub inherited: Cell<u32>,
}

impl<'a> Table<'a> {
    #[inline]
    pub fn new() -> Self {
        Self {
            placements: Cell::new(&[]),
            kept: [const { Cell::new(-1) }; Kept::COUNT],
            end: Cell::new(FIRST_EXTRA),
            low_end: Cell::new(FIRST_EXTRA),
            fetch_from: Cell::new(None),
            inherited: Cell::new(u32::MAX),
        }
    }

    #[inline]
    pub fn keep(&self, which: Kept, fd: i32) {
        self.kept[which as usize].set(fd);
    }

    /// In the child, once the maps are made: keeps a close-on-exec descriptor that it has just opened.
    pub fn adopt(&self, which: Kept, fd: i32) -> Result<(), Errno> {
        self.keep(which, self.set_aside(fd)?);
        close(fd as u32)
    }

    /// In the child: hands a kept descriptor, if there is one, to its last user, and then closes it.
    pub fn spend(
        &self,
        which: Kept,
        user: impl FnOnce(i32) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        match self.kept[which as usize].replace(-1) {
            ..0 => Ok(()),
            fd => user(fd).and_then(|()| close(fd as u32)),
        }
    }

    /// In the child: closes a kept descriptor, if there is one.
    pub fn release(&self, which: Kept) -> Result<(), Errno> {
        self.spend(which, |_| Ok(()))
    }

    #[inline]
    pub fn kept(&self, which: Kept) -> Option<i32> {
        Some(self.kept[which as usize].get()).filter(|&fd| fd >= 0)
    }

    /// The placements whose targets are `fd` or higher.
    fn placements_from(&self, fd: u32) -> &'a [Placement] {
        let all = self.placements.get();
        // Targets usually have no gaps, and then there is no need to search.
        let guess = all.first().map_or(0, |first| fd.wrapping_sub(first.target) as usize);
        let index = match all.get(guess) {
            Some(placement) if placement.target == fd => guess,
            _ => all.partition_point(|placement| placement.target < fd),
        };
        all.get(index..).unwrap_or_default()
    }

    pub fn placement_at(&self, fd: u32) -> Option<&'a Placement> {
        self.placements_from(fd).first().filter(|placement| placement.target == fd)
    }

    /// The lowest target or kept descriptor from `fd` on, or `u32::MAX`.
    pub fn next_kept(&self, fd: u32) -> u32 {
        let target = self.placements_from(fd).first().map_or(u32::MAX, |first| first.target);
        let kept = self.kept.iter().map(|kept| kept.get() as u32);
        kept.filter(|&kept| kept >= fd).fold(target, u32::min)
    }

    /// Makes each kept descriptor a close-on-exec copy, at a number that no map will write.
    pub fn set_kept_aside(&self) -> Result<(), Errno> {
        for kept in &self.kept {
            if kept.get() >= 0 {
                kept.set(self.set_aside(kept.get())?);
            }
        }
        Ok(())
    }

    fn set_aside(&self, fd: i32) -> Result<i32, Errno> {
        let mut lowest = FIRST_EXTRA;
        loop {
            while self.placement_at(lowest).is_some() {
                lowest += 1;
            }
            // The kernel says EINVAL when `lowest` is past the limit.
            let copy = sys::fcntl(fd, k::F_DUPFD_CLOEXEC, lowest as i32)
                .map_err(|errno| if errno == Errno::INVAL { Errno::MFILE } else { errno })?;
            if self.placement_at(copy as u32).is_none() {
                return Ok(copy);
            }
            close(copy as u32)?;
            lowest = copy as u32;
        }
    }
}

pub(in crate::command) fn check_open(fd: i32) -> Result<(), Errno> {
    sys::fcntl(fd, k::F_GETFD, 0).map(drop)
}

/// `close` frees the number even when it reports an error, unless a filter refused the call.
pub(in crate::command) fn close(fd: u32) -> Result<(), Errno> {
    match sys::close(fd as i32) {
        Err(errno) if errno == Errno::BADF || check_open(fd as i32) == Err(Errno::BADF) => Ok(()),
        result => result,
    }
}

//! What /proc/PID/stat says of the caller or of a child.

use linux_raw_sys::general::O_CLOEXEC;

use crate::sys::{self, BorrowedFd};
use crate::types::Pid;
use crate::types::text::{Text, decimal, leading_number};

/// Set in a task's flags from its birth to its first exec. linux-raw-sys lacks `linux/sched.h`'s flags.
const PF_FORKNOEXEC: u32 = 0x40;

pub(crate) struct ProcStat {
    /// By a signal, and not for a tracer.
    pub is_stopped: bool,
    pub has_execed: bool,
    pub threads: u32,
    parent: u32,
}

impl ProcStat {
    pub(crate) fn of_caller() -> Option<Self> {
        Self::read(b"self")
    }

    /// `None` if there is no /proc, or it is of another PID namespace, where a number would be a stranger's.
    #[inline]
    pub(crate) fn callers_pid() -> Option<u32> {
        let (caller, mut link) = (sys::getpid().ok()? as u32, [0; 16]);
        sys::readlink(BorrowedFd::CWD, c"/proc/self", &mut link).ok()?;
        leading_number(&link).filter(|&number| number == caller)
    }

    #[cold]
    pub(crate) fn of_child(child: Pid) -> Option<Self> {
        let caller = Self::callers_pid()?;
        Self::read(decimal(child.0).ok()?.as_bytes()).filter(|stat| stat.parent == caller)
    }

    fn read(name: &[u8]) -> Option<Self> {
        let (mut path, mut text) = (Text::<32>::new(), [0; 512]);
        let file = sys::open(path.join(&[b"/proc/", name, b"/stat"]).ok()?, O_CLOEXEC, 0).ok()?;
        sys::read(file.as_fd(), &mut text).ok()?;
        // The second field is a name in brackets, which can hold any byte.
        let after_name = text.get(text.iter().rposition(|&byte| byte == b')')?..)?;
        let field = |number: usize| after_name.split(|&byte| byte == b' ').nth(number - 2);
        Some(Self {
            is_stopped: matches!(field(3)?, [b'T']),
            parent: leading_number(field(4)?)?,
            has_execed: leading_number(field(9)?)? & PF_FORKNOEXEC == 0,
            threads: leading_number(field(20)?)?,
        })
    }
}

//! What a wait tells a supervisor: who changed, how, and what it has used.

use core::time::Duration;

use linux_raw_sys::general::{__kernel_old_timeval, WCONTINUED, WSTOPPED, rusage};

use crate::types::{ExitStatus, Pid};

/// The options of `waitid` that report stops and continues, besides ends.
pub(super) const EVERY_CHANGE: u32 = WSTOPPED | WCONTINUED;

/// A child stopped, continued or ended. It comes from [`Child::wait_event`](crate::Child::wait_event)
/// or [`process::wait_event`](crate::process::wait_event).
///
/// The kernel keeps only a child's latest change, so a stop can be missed if a continue follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Event {
    pid: Pid,
    status: ExitStatus,
    usage: Usage,
}

impl Event {
    #[inline]
    pub(super) fn new(pid: Pid, status: ExitStatus, usage: &rusage) -> Self {
        let count = |value| usize::try_from(value).unwrap_or(0) as u64;
        let time = |time: __kernel_old_timeval| {
            Duration::new(count(time.tv_sec), count(time.tv_usec) as u32 % 1_000_000 * 1000)
        };
        let usage = Usage {
            user_time: time(usage.ru_utime),
            system_time: time(usage.ru_stime),
            max_resident_bytes: count(usage.ru_maxrss).saturating_mul(1024),
            minor_faults: count(usage.ru_minflt),
            major_faults: count(usage.ru_majflt),
            blocks_read: count(usage.ru_inblock),
            blocks_written: count(usage.ru_oublock),
            voluntary_switches: count(usage.ru_nvcsw),
            involuntary_switches: count(usage.ru_nivcsw),
        };
        Self { pid, status, usage }
    }

    /// The child.
    #[inline]
    pub const fn pid(&self) -> Pid {
        self.pid
    }

    /// What happened. If the child [has ended](ExitStatus::has_ended), it has been reaped.
    #[inline]
    pub const fn status(&self) -> ExitStatus {
        self.status
    }

    /// What the child had used by then.
    #[inline]
    pub const fn usage(&self) -> Usage {
        self.usage
    }
}

/// getrusage(2): what a child has used, together with the descendants that it has waited for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Usage {
    /// CPU time in the program's own code.
    pub user_time: Duration,
    /// CPU time in the kernel.
    pub system_time: Duration,
    /// The most memory that any one of them had resident. The kernel counts the time before the exec
    /// too, when a child has its parent's memory.
    pub max_resident_bytes: u64,
    /// Page faults that needed no I/O.
    pub minor_faults: u64,
    /// Page faults that needed I/O.
    pub major_faults: u64,
    /// Blocks of 512 bytes that were read from storage.
    pub blocks_read: u64,
    /// Blocks of 512 bytes that were written to storage.
    pub blocks_written: u64,
    /// How often it gave up the CPU to wait.
    pub voluntary_switches: u64,
    /// How often the CPU was taken from it.
    pub involuntary_switches: u64,
}

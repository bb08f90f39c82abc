//! Limits and scheduling.

use linux_raw_sys::general as k;

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno};
use crate::types::arena::{Arena, Relocate, borrows_no_memory};
use crate::types::text::Text;

/// What a [`Limit`] limits: the `RLIMIT_` names of getrlimit(2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Resource(u32);

macro_rules! resources {
    ($($name:ident = $c_name:ident $meaning:literal,)*) => {
        impl Resource {$(
            #[doc = concat!("`", stringify!($c_name), "`: ", $meaning, ".")]
            pub const $name: Self = Self(k::$c_name);
        )*}
    };
}

resources! {
    AS = RLIMIT_AS "bytes of address space",
    CORE = RLIMIT_CORE "bytes in a core dump",
    CPU = RLIMIT_CPU "seconds of CPU time",
    DATA = RLIMIT_DATA "bytes of private, writable memory",
    FSIZE = RLIMIT_FSIZE "bytes in a file",
    LOCKS = RLIMIT_LOCKS "file locks (not enforced)",
    MEMLOCK = RLIMIT_MEMLOCK "bytes of locked memory",
    MSGQUEUE = RLIMIT_MSGQUEUE "bytes in the user's message queues",
    NICE = RLIMIT_NICE "20 less the lowest nice value",
    NOFILE = RLIMIT_NOFILE "one more than the highest descriptor",
    NPROC = RLIMIT_NPROC "the user's processes and threads",
    RSS = RLIMIT_RSS "resident bytes (not enforced)",
    RTPRIO = RLIMIT_RTPRIO "the highest real-time priority",
    RTTIME = RLIMIT_RTTIME "microseconds of real-time running without a pause",
    SIGPENDING = RLIMIT_SIGPENDING "the user's queued signals",
    STACK = RLIMIT_STACK "bytes of main stack",
}

/// A resource limit, for [`Command::limits`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Limit {
    resource: Resource,
    soft: u64,
    hard: u64,
}

impl Limit {
    /// No limit, as a value for [`new`](Self::new).
    pub const INFINITY: u64 = u64::MAX;

    /// The kernel enforces `soft`, which the program may raise as far as `hard`.
    pub const fn new(resource: Resource, soft: u64, hard: u64) -> Self {
        Self { resource, soft, hard }
    }
}

/// A scheduling policy of sched(7), for [`Command::scheduler`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scheduler {
    /// `SCHED_OTHER`, the default.
    Other,
    /// `SCHED_BATCH`, for work that is not interactive.
    Batch,
    /// `SCHED_IDLE`, for when nothing else wants to run.
    Idle,
    /// `SCHED_FIFO`, with a real-time priority from 1 to 99.
    Fifo(u8),
    /// `SCHED_RR`, with a real-time priority from 1 to 99.
    RoundRobin(u8),
}

/// A class of I/O scheduling, for [`Command::io_priority`]. A level runs from 0, the highest, to 7.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IoPriority {
    /// Served before the other classes, with a level.
    RealTime(u8),
    /// The default class, with a level.
    BestEffort(u8),
    /// Served only when nothing else wants the disk.
    Idle,
}

borrows_no_memory!(IoPriority, Limit, Scheduler);

impl<'a> Command<'a> {
    /// prlimit(2): sets resource limits. Those not given are the caller's.
    pub fn limits(&mut self, limits: &'a [Limit]) -> &mut Self {
        self.set(Slot::Limits, limits, set_limits).set(Slot::FinishLimits, (), finish_limits)
    }

    /// setpriority(2): sets the nice value, from -20 to 19. It is not relative to the caller's.
    pub fn nice(&mut self, nice: i32) -> &mut Self {
        self.set(Slot::Nice, nice, set_nice)
    }

    /// sched_setscheduler(2): sets the scheduling policy.
    pub fn scheduler(&mut self, scheduler: Scheduler) -> &mut Self {
        self.set(Slot::Scheduler, scheduler, set_scheduler)
    }

    /// sched_setaffinity(2): lets the program run only on the CPUs with these numbers. The kernel leaves
    /// out any that are offline or outside the child's cpuset, but one has to remain.
    pub fn cpu_affinity(&mut self, cpus: &'a [u32]) -> &mut Self {
        self.set(Slot::Affinity, cpus, set_affinity)
    }

    /// ioprio_set(2): sets the I/O priority.
    pub fn io_priority(&mut self, priority: IoPriority) -> &mut Self {
        self.set(Slot::IoPriority, priority, |priority, _| match priority {
            IoPriority::RealTime(level @ ..8) => Ok(sys::set_io_priority(1, level.into())?),
            IoPriority::BestEffort(level @ ..8) => Ok(sys::set_io_priority(2, level.into())?),
            IoPriority::Idle => Ok(sys::set_io_priority(3, 0)?),
            _ => Err(Errno::INVAL.into()),
        })
    }

    /// Sets how readily the OOM killer picks the program, from -1000 for never to 1000. This needs /proc,
    /// and the child always gets a copy of the caller's memory.
    pub fn oom_score_adj(&mut self, adjustment: i32) -> &mut Self {
        self.request.sets_oom_score = true;
        self.set(Slot::OomScore, adjustment, |adjustment, _| {
            let mut text = Text::<16>::new();
            text.push_signed(adjustment.into())?;
            let file = sys::open(c"/proc/self/oom_score_adj", k::O_WRONLY | k::O_CLOEXEC, 0)?;
            Ok(sys::write(file.as_fd(), text.as_bytes()).map(drop)?)
        })
    }
}

fn set_affinity(cpus: &[u32], _: &Context<'_>) -> Result<(), Error> {
    // No kernel can be built for more.
    const MOST_CPUS: u32 = 8192;
    let mut mask = [0; (MOST_CPUS / usize::BITS) as usize];
    for cpu in cpus {
        *mask.get_mut((cpu / usize::BITS) as usize).ok_or(Errno::INVAL)? |=
            1 << (cpu % usize::BITS);
    }
    Ok(sys::set_affinity(&mask)?)
}

fn set_limits(limits: &[Limit], context: &Context<'_>) -> Result<(), Error> {
    for &Limit { resource, soft, hard } in limits {
        // Later steps need descriptors, so this limit is only raised now. Lowering it takes no privilege.
        let mut least = [0; 2];
        if resource == Resource::NOFILE && soft <= hard {
            least = sys::limit(resource.0)?;
            context.notes.last_limit.set(Some([soft, hard]));
        }
        sys::set_limit(resource.0, soft.max(least[0]), hard.max(least[1]))?;
    }
    Ok(())
}

fn finish_limits((): (), context: &Context<'_>) -> Result<(), Error> {
    let Some([soft, hard]) = context.notes.last_limit.get() else { return Ok(()) };
    // The spawn's own descriptors must not use up what a low limit leaves for a hook.
    if context.request.has_hook && soft <= context.request.maps.len() as u64 + 1024 {
        context.table()?.move_kept_above(soft as u32).map_err(Error::at(Step::Descriptors))?;
    }
    Ok(sys::set_limit(k::RLIMIT_NOFILE, soft, hard)?)
}

fn set_nice(nice: i32, _: &Context<'_>) -> Result<(), Error> {
    // The kernel would clamp it, and succeed.
    if !(-20..=19).contains(&nice) {
        return Err(Error::invalid(Step::Nice, Cause::NiceRange));
    }
    Ok(sys::setpriority(k::PRIO_PROCESS, 0, nice)?)
}

fn set_scheduler(scheduler: Scheduler, _: &Context<'_>) -> Result<(), Error> {
    let (policy, priority) = match scheduler {
        Scheduler::Other => (k::SCHED_NORMAL, 0),
        Scheduler::Batch => (k::SCHED_BATCH, 0),
        Scheduler::Idle => (k::SCHED_IDLE, 0),
        Scheduler::Fifo(priority) => (k::SCHED_FIFO, priority),
        Scheduler::RoundRobin(priority) => (k::SCHED_RR, priority),
    };
    Ok(sys::sched_setscheduler(policy, priority.into())?)
}

//! Limits and scheduling.

use linux_raw_sys::general as k;

use super::capabilities::confirm;
use super::id_map;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::plan::{Birth, Handshake};
use crate::command::steps::Value;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::types::arena::{Arena, Relocate, borrows_no_memory};
use crate::types::text::{Text, decimal};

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
    ///
    /// Here and for the priorities, it is the caller's privilege that counts, even with a new user namespace.
    pub fn limits(&mut self, limits: &'a [Limit]) -> &mut Self {
        self.with_privilege(Slot::RaiseLimits, limits, |limits, child| {
            limits
                .iter()
                .for_each(|limit| _ = sys::raise_limit_of(child, limit.resource.0, limit.hard));
            Ok(())
        });
        self.set(Slot::Limits, limits, set_limits).set(Slot::FinishLimits, (), finish_limits);
        self.set(Slot::LastLimits, limits, set_last_limits)
    }

    /// setpriority(2): sets the nice value, from -20 to 19. It is not relative to the caller's.
    pub fn nice(&mut self, nice: i32) -> &mut Self {
        self.with_privilege(Slot::RaiseNice, nice, set_nice)
            .set(Slot::Nice, nice, |nice, _| set_nice(nice, 0))
    }

    /// sched_setscheduler(2): sets the scheduling policy.
    pub fn scheduler(&mut self, scheduler: Scheduler) -> &mut Self {
        self.with_privilege(Slot::RaiseScheduler, scheduler, set_scheduler);
        self.set(Slot::Scheduler, scheduler, |scheduler, _| set_scheduler(scheduler, 0))
    }

    /// personality(2): sets the execution domain and its flags, such as 0x0040000 for no random addresses.
    pub fn personality(&mut self, persona: u32) -> &mut Self {
        self.set(Slot::Personality, persona, |persona, _| match persona {
            // That would only ask for the present one.
            u32::MAX => Err(Errno::INVAL.into()),
            _ => {
                sys::set_personality(persona)?;
                // Some ports report another domain, in the low byte, than the one that was set.
                confirm(sys::personality().map(|found| found >> 8), persona >> 8)
            }
        })
    }

    /// Has the caller try `apply` on a child in a user namespace, which has lost the right to raise anything. The
    /// child's own step then finds nothing left to raise, or reports why it cannot.
    fn with_privilege<T: Value + 'a>(
        &mut self,
        slot: Slot,
        value: T,
        apply: impl Fn(T, i32) -> Result<(), Error> + Copy + Send + Sync + 'static,
    ) -> &mut Self {
        self.request.sets_resources = true;
        self.link_handshake().set(slot, value, move |value, context| {
            let child = context.child()?;
            if context.request.enters(CloneFlags::NEWUSER) && !child.condition().has_ended() {
                let _ = apply(value, child.pid().0);
            }
            Ok(())
        })
    }

    /// sched_setaffinity(2): lets the program run only on the CPUs with these numbers. The kernel leaves
    /// out any that are offline or outside the child's cpuset, but one has to remain.
    pub fn cpu_affinity(&mut self, cpus: &'a [u32]) -> &mut Self {
        self.set(Slot::Affinity, cpus, set_affinity)
    }

    /// ioprio_set(2): sets the I/O priority.
    pub fn io_priority(&mut self, priority: IoPriority) -> &mut Self {
        self.with_privilege(Slot::RaiseIoPriority, priority, set_io_priority);
        self.set(Slot::IoPriority, priority, |priority, _| set_io_priority(priority, 0))
    }

    /// Sets how readily the OOM killer picks the program, from -1000 for never to 1000. This needs /proc,
    /// and the child always gets a copy of the caller's memory.
    pub fn oom_score_adj(&mut self, adjustment: i32) -> &mut Self {
        self.request.sets_oom_score = true;
        self.link_handshake().set(Slot::WriteOomScore, adjustment, |adjustment, context| {
            match is_scored_from_outside(context) {
                true => write_oom_score(
                    adjustment,
                    decimal(id_map::number_in_proc(context)?)?.as_bytes(),
                ),
                false => Ok(()),
            }
        });
        self.set(Slot::OomScore, adjustment, |adjustment, context| {
            match is_scored_from_outside(context) {
                true => Ok(()),
                false => write_oom_score(adjustment, b"self"),
            }
        })
    }
}

/// Otherwise the first process that the caller makes still has the caller's privilege when it writes the score.
fn is_scored_from_outside(context: &Context<'_>) -> bool {
    context.request.created.contains(CloneFlags::NEWUSER)
        && (context.plan.birth, context.plan.handshake) == (Birth::Direct, Handshake::SyncSocket)
}

fn write_oom_score(adjustment: i32, process: &[u8]) -> Result<(), Error> {
    let (mut text, mut path) = (Text::<16>::new(), Text::<48>::new());
    text.push_signed(adjustment.into())?;
    let file = sys::open(
        path.join(&[b"/proc/", process, b"/oom_score_adj"])?,
        k::O_WRONLY | k::O_CLOEXEC,
        0,
    )?;
    Ok(sys::write(file.as_fd(), text.as_bytes()).map(drop)?)
}

fn set_io_priority(priority: IoPriority, pid: i32) -> Result<(), Error> {
    let (class, level) = match priority {
        IoPriority::RealTime(level @ ..8) => (1, level),
        IoPriority::BestEffort(level @ ..8) => (2, level),
        IoPriority::Idle => (3, 0),
        _ => return Err(Errno::INVAL.into()),
    };
    let priority = class << 13 | usize::from(level);
    match sys::set_io_priority(pid, priority) {
        // The real-time class takes privilege even where it changes nothing.
        Err(Errno::PERM) if sys::io_priority() == Ok(priority) => Ok(()),
        result => Ok(result?),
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

/// The limits that can keep a listener's thread from starting.
const THREAD_LIMITS: [Resource; 3] = [Resource::NPROC, Resource::AS, Resource::DATA];

/// A limit that later steps need is only raised now. Lowering it takes no privilege.
fn set_limits(limits: &[Limit], context: &Context<'_>) -> Result<(), Error> {
    let request = context.request;
    for &Limit { resource, soft, hard } in limits {
        let mut least = [0; 2];
        if resource == Resource::NOFILE && soft <= hard {
            least = sys::limit(resource.0)?;
            // A parked child polls, which takes a limit of 1.
            let last = [soft, hard].map(|limit| limit.max(request.parks().into()));
            context.notes.last_limit.set(Some(last));
        } else if request.has_listener() && THREAD_LIMITS.contains(&resource) && soft <= hard {
            least = sys::limit(resource.0)?;
            // A new user who is over the limit gets no exec. With room for just one thread, that still holds.
            if resource == Resource::NPROC
                && request.uid.is_some_and(|uid| sys::getuid() != Ok(uid))
            {
                least = least.map(|limit| limit.min(soft.max(1).saturating_add(1)));
            }
        }
        sys::set_limit(resource.0, soft.max(least[0]), hard.max(least[1]))?;
    }
    Ok(())
}

fn set_last_limits(limits: &[Limit], context: &Context<'_>) -> Result<(), Error> {
    let delayed: &[Resource] = match context.request {
        request if request.has_listener() => &THREAD_LIMITS,
        request if request.parks() => &[Resource::NOFILE],
        _ => &[],
    };
    let last_of = |&resource| limits.iter().rfind(|limit| limit.resource == resource);
    for limit in delayed.iter().filter_map(last_of) {
        sys::set_limit(limit.resource.0, limit.soft, limit.hard)?;
    }
    Ok(())
}

fn finish_limits((): (), context: &Context<'_>) -> Result<(), Error> {
    let Some([soft, hard]) = context.notes.last_limit.get() else { return Ok(()) };
    // The spawn's own descriptors must not use up what a low limit leaves for a hook or a listener.
    let request = context.request;
    if (request.has_hook || request.has_listener()) && soft <= request.maps.len() as u64 + 1024 {
        context.table()?.move_kept_above(soft as u32).map_err(Error::at(Step::Descriptors))?;
    }
    Ok(sys::set_limit(k::RLIMIT_NOFILE, soft, hard)?)
}

fn set_nice(nice: i32, pid: i32) -> Result<(), Error> {
    // The kernel would clamp it, and succeed.
    if !(-20..=19).contains(&nice) {
        return Err(Error::invalid(Step::Nice, Cause::NiceRange));
    }
    Ok(sys::setpriority(k::PRIO_PROCESS, pid, nice)?)
}

fn set_scheduler(scheduler: Scheduler, pid: i32) -> Result<(), Error> {
    let (policy, priority) = match scheduler {
        Scheduler::Other => (k::SCHED_NORMAL, 0),
        Scheduler::Batch => (k::SCHED_BATCH, 0),
        Scheduler::Idle => (k::SCHED_IDLE, 0),
        Scheduler::Fifo(priority) => (k::SCHED_FIFO, priority),
        Scheduler::RoundRobin(priority) => (k::SCHED_RR, priority),
    };
    Ok(sys::sched_setscheduler(pid, policy, priority.into())?)
}

//! The loop in which a spawn waits for a process, without depending on it.
//!
//! The caller sleeps with its own signal mask, and never for long. Whatever ends the sleep, it then asks
//! the kernel. A process that is stopped is continued: if its whole job was stopped, the caller was too,
//! and gets here only after the job goes on.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::time::Duration;

use super::Child;
use crate::procfs::ProcStat;
use crate::sys::{self, BorrowedFd, Errno};
use crate::types::Signal;

// In nanoseconds. Arithmetic on a `Duration` can panic, and would link the formatting code into every program.
const PAUSE: u64 = 20_000_000;
const MOMENT: u64 = 100_000;
const TICK: u64 = 100_000_000;

/// How long what should take a moment may take. For the first part of that the caller only yields.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);
/// How long the caller waits for a killed child to end. One that takes longer is stuck in the kernel.
pub(crate) const TIME_TO_DIE: Duration = Duration::from_secs(5);
/// How long a tracer, such as strace, gets to pass on the status of one that has ended.
pub(crate) const TIME_TO_RELEASE: Duration = Duration::from_millis(200);
/// Job control stops a child once. Only someone who means to hold it up does so this often.
const MOST_STOPS: u32 = 8;

/// How long a wait may take, in nanoseconds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Limit(u64);

impl Limit {
    pub const NONE: Self = Self(u64::MAX);
}

impl From<Duration> for Limit {
    #[inline(always)]
    fn from(time: Duration) -> Self {
        Self(time.as_nanos().min((u64::MAX - 1).into()) as u64)
    }
}

/// How long one sleep may take, in nanoseconds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Pause(u32);

impl Pause {
    pub const NONE: Self = Self(0);

    #[inline(always)]
    fn at_most(nanos: u64) -> Self {
        Self(nanos.min(PAUSE) as u32)
    }

    #[inline(always)]
    pub fn duration(self) -> Duration {
        Duration::new(0, self.0.min(PAUSE as u32))
    }
}

/// Why the kernel is asked.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cue {
    /// A pause has passed.
    Silent,
    Woken,
    /// The answer has been [`Pending::Soon`] for too long.
    Overdue,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pending {
    NotYet,
    /// It should take only a moment, whose end wakes nobody.
    Soon,
    Stopped,
}

/// What one wait for a process leaves for the next. Any bytes are a valid value.
#[derive(Default)]
pub(crate) struct Watch {
    /// The tenth of a second in which a stop was last looked for in /proc.
    tick: AtomicU32,
    /// The same for the last periodic `SIGCONT`, or else the first look since the process made progress.
    since: AtomicU32,
    has_continued: AtomicU32,
}

impl Watch {
    /// Puts off the next periodic `SIGCONT`, for a process that is evidently not stopped.
    pub fn note_progress(&self) {
        self.since.store(0, SeqCst);
    }

    /// Whether a wait has sent `SIGCONT`.
    pub fn has_continued(&self) -> bool {
        self.has_continued.load(SeqCst) != 0
    }

    /// Returns true once `ask` succeeds. It gives up at the `limit`, or without one if the process is kept
    /// stopped. `sleep` sleeps for at most the time that it is given, and says whether it was woken.
    pub fn run(
        &self,
        process: &Child,
        limit: Limit,
        sleep: &dyn Fn(Pause) -> bool,
        ask: &mut dyn FnMut(Cue) -> Result<(), Pending>,
    ) -> bool {
        let (mut left, mut clock) = (limit.0, if limit == Limit::NONE { None } else { now() });
        // For how long the answer has been `Soon`.
        let (mut soon, mut stops) = (None, 0);
        loop {
            let pause = Pause::at_most(soon.map_or(left, |soon: u64| left.min(soon / 2)));
            match soon {
                Some(..MOMENT) => _ = sys::sched_yield(),
                Some(_) => _ = sys::pause_briefly(pause.duration()),
                None => {}
            }
            let cue = match sleep(if soon.is_some() { Pause::NONE } else { pause }) {
                _ if soon >= Some(Limit::from(PATIENCE).0) => Cue::Overdue,
                true => Cue::Woken,
                false => Cue::Silent,
            };
            let Err(pending) = ask(cue) else { return true };

            let before = core::mem::replace(&mut clock, now());
            let passed = clock
                .zip(before)
                .map_or(MOMENT.max(pause.0.into()), |(now, before)| now.saturating_sub(before));
            left = left.saturating_sub(passed);
            soon = (pending == Pending::Soon)
                .then(|| soon.map_or(0, |soon| soon.saturating_add(passed)));
            let is_stopped = match pending {
                Pending::Stopped => Some(true),
                _ => self.is_stopped_unseen(process, clock.unwrap_or(left)),
            };
            // A program that was stopped after its exec stays stopped.
            if is_stopped != Some(false) && (cue != Cue::Silent || !sleep(Pause::NONE)) {
                stops += u32::from(is_stopped.is_some() && limit == Limit::NONE);
                if stops > MOST_STOPS {
                    return false;
                }
                self.has_continued.store(1, SeqCst);
                let _ = process.kill(Signal::CONT);
                // The signal may have been refused, and not every `sleep` sleeps.
                let _ = sys::pause_briefly(Pause::at_most(left).duration());
            }
            if left == 0 {
                return false;
            }
        }
    }

    /// Another thread's wait can consume the notification of a stop, so that we never see it. This looks in
    /// /proc ten times a second. Where that does not tell, the answer is `None` once a second, for a
    /// periodic `SIGCONT`.
    fn is_stopped_unseen(&self, process: &Child, time: u64) -> Option<bool> {
        let tick = (time / TICK) as u32;
        let last = self.tick.swap(tick, Relaxed);
        if last == 0 || last == tick {
            return Some(false);
        }
        ProcStat::of_child(process.pid()).map(|stat| stat.is_stopped()).or_else(|| {
            let is_due = |since| since == 0 || tick.wrapping_sub(since) as i32 >= 10;
            let since =
                self.since.fetch_update(SeqCst, SeqCst, |since| is_due(since).then_some(tick));
            (!matches!(since, Ok(1..))).then_some(false)
        })
    }
}

fn now() -> Option<u64> {
    sys::monotonic_nanos().ok()
}

/// Whether `fd` has one of `events`, or hangs up, within `pause`.
pub(crate) fn poll(fd: BorrowedFd<'_>, events: u32, pause: Pause) -> bool {
    sys::poll(fd, events, pause.duration()).inspect_err(|&errno| sleep_anyway(errno, pause))
        == Ok(true)
}

/// The same for any of several.
pub(crate) fn poll_any<const N: usize>(
    fds: [(Option<BorrowedFd<'_>>, u32); N],
    pause: Pause,
) -> bool {
    let ready =
        sys::poll_each(fds, pause.duration()).inspect_err(|&errno| sleep_anyway(errno, pause));
    ready.is_ok_and(|ready| ready.contains(&true))
}

/// After a sleep has failed with `errno`, as under a filter or with an `RLIMIT_NOFILE` of 0.
pub(crate) fn sleep_anyway(errno: Errno, pause: Pause) {
    if errno != Errno::INTR {
        let _ = sys::pause_briefly(pause.duration());
    }
}

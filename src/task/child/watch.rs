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
        limit: Option<Duration>,
        sleep: &dyn Fn(Duration) -> bool,
        ask: &mut dyn FnMut(Cue) -> Result<(), Pending>,
    ) -> bool {
        let nanos = |time: Duration| time.as_nanos().try_into().unwrap_or(u64::MAX);
        let (mut left, mut clock) = (limit.map_or(u64::MAX, nanos), limit.and_then(|_| now()));
        // For how long the answer has been `Soon`.
        let (mut soon, mut stops) = (None, 0);
        loop {
            let pause = soon.map_or(PAUSE, |soon: u64| PAUSE.min(soon / 2)).min(left);
            let time = Duration::from_nanos(pause);
            match soon {
                Some(..MOMENT) => _ = sys::sched_yield(),
                Some(_) => _ = sys::pause_briefly(time),
                None => {}
            }
            let cue = match sleep(if soon.is_some() { Duration::ZERO } else { time }) {
                _ if soon >= Some(nanos(PATIENCE)) => Cue::Overdue,
                true => Cue::Woken,
                false => Cue::Silent,
            };
            let Err(pending) = ask(cue) else { return true };

            let before = core::mem::replace(&mut clock, now());
            let passed = clock
                .zip(before)
                .map_or(pause.max(MOMENT), |(now, before)| now.saturating_sub(before));
            left = left.saturating_sub(passed);
            soon = (pending == Pending::Soon)
                .then(|| soon.map_or(0, |soon| soon.saturating_add(passed)));
            let is_stopped = match pending {
                Pending::Stopped => Some(true),
                _ => self.is_stopped_unseen(process, clock.unwrap_or(left)),
            };
            // A program that was stopped after its exec stays stopped.
            if is_stopped != Some(false) && (cue != Cue::Silent || !sleep(Duration::ZERO)) {
                stops += u32::from(is_stopped.is_some() && limit.is_none());
                if stops > MOST_STOPS {
                    return false;
                }
                self.has_continued.store(1, SeqCst);
                let _ = process.kill(Signal::CONT);
                // The signal may have been refused, and not every `sleep` sleeps.
                let _ = sys::pause_briefly(Duration::from_nanos(left));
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
        if [0, tick].contains(&self.tick.swap(tick, Relaxed)) {
            return Some(false);
        }
        ProcStat::of_child(process.pid()).map(|stat| stat.is_stopped).or_else(|| {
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
pub(crate) fn poll(fd: BorrowedFd<'_>, events: u32, pause: Duration) -> bool {
    sys::poll(fd, events, pause).inspect_err(|&errno| sleep_anyway(errno, pause)) == Ok(true)
}

/// After a sleep has failed with `errno`, as under a filter or with an `RLIMIT_NOFILE` of 0.
pub(crate) fn sleep_anyway(errno: Errno, pause: Duration) {
    if errno != Errno::INTR {
        let _ = sys::pause_briefly(pause);
    }
}

//! Running a child to its end or to a deadline, with the feature `alloc`.

use core::time::Duration;

use super::pump::Pump;
use super::{Child, Output};
use crate::error::{Error, Step};
use crate::sys;
use crate::types::{ExitStatus, Signal};

/// What [`Command::capture`](crate::Command::capture) gives the program, and allows it. By default there is no
/// input and no limit.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Capture<'a> {
    pub(crate) input: Option<&'a [u8]>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) max_output: Option<usize>,
}

impl<'a> Capture<'a> {
    /// The default.
    pub fn new() -> Self {
        Self::default()
    }

    /// The program's standard input. It does not have to read it all.
    pub fn input(self, bytes: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { input: Some(bytes.as_ref()), ..self }
    }

    /// How long the start and the run may take together. The child then gets `SIGKILL`, and so does the
    /// process group that it leads, if any.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// How many bytes are kept of each output. The rest is read and dropped, so the program goes on.
    pub fn max_output(self, bytes: usize) -> Self {
        Self { max_output: Some(bytes), ..self }
    }
}

/// What came of [`Command::capture`](crate::Command::capture).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Captured {
    output: Output,
    timed_out: bool,
    truncated: bool,
}

impl Captured {
    /// How the child ended.
    pub fn status(&self) -> ExitStatus {
        self.output.status
    }

    /// Its standard output, if that was a pipe.
    pub fn stdout(&self) -> &[u8] {
        &self.output.stdout
    }

    /// Its standard error, if that was a pipe.
    pub fn stderr(&self) -> &[u8] {
        &self.output.stderr
    }

    /// Whether the child was still there at the [timeout](Capture::timeout).
    pub fn timed_out(&self) -> bool {
        self.timed_out
    }

    /// Whether either output had more than [is kept](Capture::max_output).
    pub fn truncated(&self) -> bool {
        self.truncated
    }

    /// The status and the outputs, with no copy.
    pub fn into_output(self) -> Output {
        self.output
    }

    /// Once the child has ended. Without a status, it was killed and could not be waited for.
    pub(crate) fn new(
        mut pump: Pump<'_>,
        status: Option<ExitStatus>,
        timed_out: bool,
    ) -> Result<Self, Error> {
        pump.drain().map_err(Error::at(Step::Wait))?;
        let killed = || ExitStatus::new(&sys::WaitInfo::from_wait_status(0, Signal::KILL.as_raw()));
        let ([stdout, stderr], status) = (pump.collected, status.unwrap_or_else(killed));
        Ok(Self {
            output: Output { status, stdout, stderr },
            timed_out,
            truncated: pump.is_truncated,
        })
    }
}

impl Child {
    /// Serves the pipes until the child ends, or until `left` gives zero.
    pub(crate) fn capture(
        mut self,
        mut pump: Pump<'_>,
        left: impl Fn() -> Duration,
    ) -> Result<Captured, Error> {
        const TICK: Duration = Duration::from_millis(2);
        // An error leaves no child.
        self.extras.on_drop = Some(Self::kill_and_reap);
        pump.never_block().map_err(Error::at(Step::Wait))?;
        let mut can_sleep = self.pidfd().is_ok();
        loop {
            let (left, pidfd) = (left(), self.own_pidfd().filter(|_| can_sleep));
            let pause = if can_sleep { left } else { left.min(TICK) };
            let is_woken = pump.turn(pidfd, pause).map_err(Error::at(Step::Wait))?;
            if (is_woken || !can_sleep || left.is_zero())
                && let Some(status) = self.try_wait()?.filter(ExitStatus::has_ended)
            {
                return Captured::new(pump, Some(status), false);
            } else if left.is_zero() {
                self.kill_with_group(Signal::KILL)?;
                self.extras.on_drop = None;
                return Captured::new(pump, self.reap_killed(), true);
            }
            // The pidfd stays readable while another process, as tracer, holds the status back.
            can_sleep &= !is_woken;
        }
    }
}

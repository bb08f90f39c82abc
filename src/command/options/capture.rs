//! Running a program with an input, a deadline and a limit on its output.

use alloc::sync::Arc;
use core::time::Duration;

use crate::command::builder::Command;
use crate::command::plan::Launch;
use crate::command::request::{Stdio, Stream};
use crate::error::{Error, Step};
use crate::sys::{self, OwnedFd};
use crate::task::{Capture, Captured, Pump};
use crate::types::Signal;

impl Command<'_> {
    /// Runs the program to its end or to a deadline, writes its input, and collects both outputs meanwhile. This
    /// needs the feature `alloc`.
    ///
    /// ```
    /// use bareclone::{Capture, Command};
    /// use core::time::Duration;
    ///
    /// let limits = Capture::new().input("b\na\n").timeout(Duration::from_secs(60)).max_output(1 << 20);
    /// let job = Command::new("sort").process_group(0).capture(limits)?;
    /// assert!(job.status().success() && !job.timed_out() && !job.truncated());
    /// assert_eq!(job.stdout(), b"a\nb\n");
    /// # Ok::<(), bareclone::Error>(())
    /// ```
    ///
    /// The streams are as for [`output`](Self::output), except that an input takes the place of
    /// [`stdin`](Self::stdin). This returns once the child has ended and what it wrote is read, even if its own
    /// children hold the pipes. It makes no thread, and the caller never gets `SIGPIPE`.
    ///
    /// # Errors
    ///
    /// Those of `output`, and with a timeout those of [`start`](Self::start). A timeout is no error.
    pub fn capture(&self, capture: Capture<'_>) -> Result<Captured, Error> {
        let now = || sys::monotonic_time().map_err(Error::at(Step::Wait));
        let deadline = capture
            .timeout
            .map(|timeout| now().map(|now| now.saturating_add(timeout)))
            .transpose()?;
        let left = || {
            deadline.map_or(Duration::MAX, |deadline| {
                deadline.saturating_sub(now().unwrap_or(deadline))
            })
        };
        let (command, feed) = self.with_input(&capture)?;
        if deadline.is_none() {
            let mut child = command.launch(Launch::Run)?;
            let pump = Pump::new(&mut child, feed, capture);
            return child.capture(pump, left);
        }
        let mut starting = command.start_job()?;
        let pump = Pump::new(starting.child_mut().ok_or(sys::Errno::CHILD)?, feed, capture);
        if starting.wait_timeout(left())? {
            return starting.finish()?.capture(pump, left);
        }
        // It may have become the program in this very moment.
        starting.child_mut().map(|child| child.kill_with_group(Signal::KILL)).transpose()?;
        drop(starting);
        Captured::new(pump, None, true)
    }

    /// A copy with pipes, and the caller's end of the one for any input. The copy keeps the other end open.
    pub(crate) fn with_input(
        &self,
        capture: &Capture<'_>,
    ) -> Result<(Self, Option<OwnedFd>), Error> {
        let mut command = self.with_pipes()?;
        if capture.input.is_none() {
            return Ok((command, None));
        }
        let [reader, writer] =
            sys::pipe().and_then(sys::lift_both).map_err(Error::at(Step::Descriptors))?;
        command.stdin(Stdio(Stream::Input(Arc::new(reader))));
        command.request.is_fed = true;
        Ok((command, Some(writer)))
    }
}

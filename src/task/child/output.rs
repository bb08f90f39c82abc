//! Collecting what a child writes, with the feature `alloc`.

use alloc::vec::Vec;
use core::time::Duration;

use super::pump::Pump;
use super::{Capture, Child};
use crate::error::{Error, Step};
use crate::types::{ExitStatus, Signal};

/// How a program ended, and what it wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output, if that was a pipe.
    pub stdout: Vec<u8>,
    /// Its standard error, if that was a pipe.
    pub stderr: Vec<u8>,
}

impl Child {
    /// Closes [`stdin`](Self::stdin), reads [`stdout`](Self::stdout) and [`stderr`](Self::stderr) to
    /// their ends, and waits for the child. Both are read as data comes, so neither can fill up.
    ///
    /// # Errors
    ///
    /// Those of [`wait`](Self::wait), and `ENOMEM` if the output does not fit in memory. The child is then
    /// killed.
    pub fn wait_with_output(mut self) -> Result<Output, Error> {
        let mut pump = Pump::new(&mut self, None, Capture::new());
        while pump.pipes.iter().any(Option::is_some) {
            if let Err(errno) = pump.turn(None, Duration::MAX) {
                let _ = self.kill(Signal::KILL).map(|()| self.wait());
                return Err(Error::at(Step::Wait)(errno));
            }
        }
        let [stdout, stderr] = pump.collected;
        Ok(Output { status: self.wait()?, stdout, stderr })
    }
}

//! Collecting what a child writes, with the feature `alloc`.

use alloc::vec::Vec;

use super::Child;
use crate::error::{Error, Step};
use crate::sys::{self, Errno};
use crate::types::{ExitStatus, OwnedFd, Signal};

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
        self.stdin = None;
        let collected = read_both([self.stdout.take(), self.stderr.take()]);
        if collected.is_err() {
            let _ = self.kill(Signal::KILL);
        }
        let status = self.wait();
        let [stdout, stderr] = collected.map_err(Error::at(Step::Wait))?;
        Ok(Output { status: status?, stdout, stderr })
    }
}

fn read_both(mut pipes: [Option<OwnedFd>; 2]) -> Result<[Vec<u8>; 2], Errno> {
    let (mut collected, mut chunk) = ([Vec::new(), Vec::new()], [0; 8192]);
    while pipes.iter().any(Option::is_some) {
        let fds = pipes.each_ref().map(|pipe| pipe.as_ref().map(OwnedFd::as_fd));
        let index = usize::from(!sys::poll_either(fds)?);
        match fds[index].map_or(Ok(0), |fd| sys::read(fd, &mut chunk)) {
            Ok(0) => pipes[index] = None,
            Ok(len) => {
                collected[index].try_reserve(len).map_err(|_| Errno::NOMEM)?;
                collected[index].extend_from_slice(&chunk[..len]);
            }
            // Its owner has made the pipe non-blocking, and another reader was first.
            Err(Errno::AGAIN) => {}
            Err(errno) => return Err(errno),
        }
    }
    Ok(collected)
}

//! Moving bytes to and from a child's pipes, a piece at a time. Whoever owns it does the waiting.

use alloc::vec::Vec;
use core::time::Duration;

use linux_raw_sys::general::{POLLIN, POLLOUT};

use super::{Capture, Child};
use crate::sys::{self, BorrowedFd, Errno, OwnedFd};

pub(crate) struct Pump<'a> {
    /// The caller's ends of standard input, output and error, while they are open.
    pub pipes: [Option<OwnedFd>; 3],
    /// What is yet to be written.
    input: &'a [u8],
    pub collected: [Vec<u8>; 2],
    /// How much is kept of each output, and whether either has had more.
    limit: usize,
    pub is_truncated: bool,
}

/// What has come of a try at one pipe.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Flow {
    Moved(usize),
    Blocked,
    /// The pipe is to be closed.
    Ended,
}

impl<'a> Pump<'a> {
    /// Takes the child's outputs, and closes any input that it has. `feed` is a pipe whose other end the caller
    /// keeps open, so that no write raises `SIGPIPE`.
    pub fn new(child: &mut Child, feed: Option<OwnedFd>, capture: Capture<'a>) -> Self {
        child.stdin = None;
        let pipes = [feed, child.stdout.take(), child.stderr.take()];
        let (input, limit) =
            (capture.input.unwrap_or_default(), capture.max_output.unwrap_or(usize::MAX));
        Self { pipes, input, collected: [Vec::new(), Vec::new()], limit, is_truncated: false }
    }

    /// For an owner that has more to wait for. What a poll has shown can be gone by the time of the read, since
    /// the program can open its own pipes for reading.
    pub fn never_block(&self) -> Result<(), Errno> {
        self.pipes.iter().flatten().try_for_each(|pipe| sys::set_blocking(pipe.as_fd(), false))
    }

    /// One write or one read, for the pipe with this number.
    pub fn advance(&mut self, index: usize) -> Result<Flow, Errno> {
        let Some(pipe) = &self.pipes[index] else { return Ok(Flow::Ended) };
        let mut chunk = [0; 16 << 10];
        let len = match if index == 0 {
            sys::write(pipe.as_fd(), self.input)
        } else {
            sys::read(pipe.as_fd(), &mut chunk)
        } {
            Err(Errno::AGAIN) => return Ok(Flow::Blocked),
            result => result?,
        };
        if index == 0 {
            self.input = &self.input[len..];
            return Ok(if self.input.is_empty() { Flow::Ended } else { Flow::Moved(len) });
        }
        let collected = &mut self.collected[index - 1];
        let kept = len.min(self.limit - collected.len());
        collected.try_reserve(kept).map_err(|_| Errno::NOMEM)?;
        collected.extend_from_slice(&chunk[..kept]);
        self.is_truncated |= kept < len;
        Ok(if len == 0 { Flow::Ended } else { Flow::Moved(len) })
    }

    /// Sleeps until a pipe is ready or `other` is readable, serves the pipes, and says whether `other` is.
    pub fn turn(
        &mut self,
        other: Option<BorrowedFd<'_>>,
        timeout: Duration,
    ) -> Result<bool, Errno> {
        let [input, output, errors] =
            self.pipes.each_ref().map(|pipe| pipe.as_ref().map(OwnedFd::as_fd));
        let ready = match sys::poll_each(
            [(input, POLLOUT), (output, POLLIN), (errors, POLLIN), (other, POLLIN)],
            timeout,
        ) {
            Err(Errno::INTR) => [false; 4],
            result => result?,
        };
        for index in (0..3).filter(|&index| ready[index]) {
            if self.advance(index)? == Flow::Ended {
                self.pipes[index] = None;
            }
        }
        Ok(ready[3])
    }

    /// Reads what the outputs hold now, and no more than that: another process may go on writing for ever.
    pub fn drain(&mut self) -> Result<(), Errno> {
        for index in [1, 2] {
            let mut left =
                self.pipes[index].as_ref().map_or(Ok(0), |pipe| sys::unread_len(pipe.as_fd()))?;
            if left > 0 {
                self.never_block()?;
            }
            while left > 0
                && let Flow::Moved(len) = self.advance(index)?
            {
                left = left.saturating_sub(len);
            }
        }
        Ok(())
    }
}

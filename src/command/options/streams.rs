//! Standard streams that a command owns, and running a program to its end.

use crate::command::builder::Command;
use crate::command::request::{Stdio, Stream};
use crate::error::Error;
use crate::task::Output;
use crate::types::ExitStatus;

impl Command<'_> {
    /// Sets standard input. This needs the feature `alloc`, and [`fds`](Self::fds) must then have no map
    /// for descriptor 0.
    pub fn stdin(&mut self, stream: impl Into<Stdio>) -> &mut Self {
        self.owned_mut().streams[0] = Some(stream.into());
        self
    }

    /// Sets standard output, in the same way.
    pub fn stdout(&mut self, stream: impl Into<Stdio>) -> &mut Self {
        self.owned_mut().streams[1] = Some(stream.into());
        self
    }

    /// Sets standard error, in the same way.
    pub fn stderr(&mut self, stream: impl Into<Stdio>) -> &mut Self {
        self.owned_mut().streams[2] = Some(stream.into());
        self
    }

    /// Runs the program and waits for its end. Nobody could use a pipe to it, so a piped input is at its
    /// end, and a piped output is /dev/null.
    ///
    /// # Errors
    ///
    /// Those of [`spawn`](Self::spawn) and of [`Child::wait`](crate::Child::wait).
    pub fn status(&self) -> Result<ExitStatus, Error> {
        let mut command = self.clone();
        for stream in command.owned.streams[1..].iter_mut().flatten() {
            if matches!(stream.0, Stream::Piped) {
                *stream = Stdio::null();
            }
        }
        command.spawn()?.wait()
    }

    /// Runs the program, and collects all that it writes.
    ///
    /// Standard output and error are pipes, and standard input is at its end, unless the command sets them
    /// to something else.
    ///
    /// # Errors
    ///
    /// Those of [`spawn`](Self::spawn) and of [`Child::wait_with_output`](crate::Child::wait_with_output).
    pub fn output(&self) -> Result<Output, Error> {
        let mut command = self.clone();
        for (target, stream) in (0..).zip(&mut command.owned_mut().streams) {
            if !self.request.maps.iter().any(|map| map.target == target) {
                stream.get_or_insert(Stdio::piped());
            }
        }
        command.spawn()?.wait_with_output()
    }
}

//! Standard streams that a command owns, and running a program to its end.

use crate::command::builder::Command;
use crate::command::plan::Launch;
use crate::command::request::Stdio;
use crate::error::Error;
use crate::task::Output;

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

    /// Runs the program, and collects all that it writes.
    ///
    /// Standard output and error are pipes, and standard input is at its end, unless the command sets them
    /// to something else. This reads to the ends of the pipes, so it waits for any process that has inherited one.
    /// [`capture`](Self::capture) does not, and has limits.
    ///
    /// # Errors
    ///
    /// Those of [`status`](Self::status) and of [`Child::wait_with_output`](crate::Child::wait_with_output).
    pub fn output(&self) -> Result<Output, Error> {
        self.with_pipes()?.launch(Launch::Run)?.wait_with_output()
    }

    /// A copy in which each standard stream that is not set is a pipe.
    pub(crate) fn with_pipes(&self) -> Result<Self, Error> {
        self.check_needs_no_handle()?;
        let mut command = self.clone();
        for (target, stream) in (0..).zip(&mut command.owned_mut().streams) {
            if !self.request.maps.iter().any(|map| map.target == target) {
                stream.get_or_insert(Stdio::piped());
            }
        }
        Ok(command)
    }
}

//! A child that waits for one byte before its exec.

use core::time::Duration;

use linux_raw_sys::general::POLLIN;

use super::exec::try_each_path;
use super::exec_failure::{ProgramFile, look_up};
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::engine::handshake::report_parked;
use crate::command::order::Slot;
use crate::command::request::Kept;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, BorrowedFd, Errno, Prctl};

impl<'a> Command<'a> {
    /// Has the child take all its other steps, and then wait for one byte from `fd` before its
    /// [filters](Self::filters) and its exec. The spawn returns once it is waiting. These are a container's
    /// `create` and `start`.
    ///
    /// ```
    /// let (reader, writer) = bareclone::pipe()?;
    /// let mut child = bareclone::Command::new("true").park_on(&reader).spawn()?;
    /// assert!(child.try_wait()?.is_none());
    /// writer.as_fd().write_all(b"!")?;
    /// assert!(child.wait()?.success());
    /// # Ok::<(), bareclone::Error>(())
    /// ```
    ///
    /// The parked child has its own memory and only the program's descriptors, so it can outlive the caller. A
    /// FIFO that is open for reading and writing lets any later process release it. At the end of `fd`, it exits
    /// with 127 and the program does not run. A program that is missing or not executable fails the spawn, but
    /// any later failure of a filter or of the exec is only that exit code.
    ///
    /// It cannot be combined with [`traced`](Self::traced) or a [listener](crate::Filter::listener).
    pub fn park_on(&mut self, fd: impl Into<BorrowedFd<'a>>) -> &mut Self {
        self.lend(Kept::Park, fd.into()).link_handshake().link_early_close();
        self.set(Slot::CheckPark, (), check).set(Slot::Park, (), park)
    }
}

fn check((): (), context: &Context<'_>) -> Result<(), Error> {
    let request = context.request;
    if request.traced || request.has_listener() {
        return Err(Error::invalid(Step::Park, Cause::CannotPark));
    }
    match request.lent[Kept::Park as usize].map(sys::is_readable) {
        Some(Ok(false)) => Err(Errno::BADF.into()),
        result => Ok(result.transpose().map(drop)?),
    }
}

/// The error that the exec would give, as far as a look at the file tells.
fn find_program(context: &Context<'_>) -> Result<(), Error> {
    let found = Error::at(Step::Park)(Errno::EXIST);
    let outcome = try_each_path(context, |path| {
        let (lookup, is_allowed) = (look_up(path), sys::may_execute(path));
        let file = ProgramFile::at(path, lookup, false);
        match lookup {
            Ok(_) if is_allowed && !file.is_folder() => found,
            Ok(_) => file.explain(if file.is_dangling() { Errno::NOENT } else { Errno::ACCES }),
            Err(errno) => file.explain(errno),
        }
    });
    if outcome == found { Ok(()) } else { Err(outcome) }
}

fn park((): (), context: &Context<'_>) -> Result<(), Error> {
    if context.kept(Kept::Program).is_none() {
        find_program(context)?;
    }
    // Its neighbours could otherwise read its copy of the caller's memory, or open the caller's program.
    sys::prctl(Prctl::Dumpable, 0, 0)?;
    report_parked(context)?;
    let wait = |fd: BorrowedFd<'_>| loop {
        // A FIFO that has had no writer yet reads as ended, but does not poll so.
        sys::retry(|| sys::poll(fd, POLLIN, Duration::MAX))?;
        match sys::read(fd, &mut [0]) {
            Err(Errno::AGAIN) => {}
            Ok(0) => return Err(Errno::PIPE),
            result => return result.map(drop),
        }
    };
    Ok(context.table()?.spend(Kept::Park, wait)?)
}

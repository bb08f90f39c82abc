//! A child that waits for one byte before its exec.

use core::ffi::CStr;
use core::time::Duration;

use linux_raw_sys::general as k;

use super::exec::{absence, try_each_path};
use super::exec_failure::{ProgramFile, look_up};
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::engine::handshake::report_parked;
use crate::command::order::Slot;
use crate::command::plan::Calls;
use crate::command::request::{Kept, after_descriptor_folder};
use crate::error::{Cause, Error, Step};
use crate::sys::{self, BorrowedFd, Errno, Prctl};
use crate::types::text::leading_number;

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
    /// any later failure of a filter or of the exec is only that exit code. Before Linux 5.8 or in legacy-only mode, so is the
    /// lack of permission for a file that others may execute.
    ///
    /// That memory is a copy of the caller's, with its mappings. So a file that the caller had mapped stays in use
    /// until the exec, and keeps any `flock` that was taken through the same open file. `MADV_DONTFORK` leaves a
    /// mapping out.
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

/// The error that an exec would give, as far as a look at the file tells. A filter may refuse these questions and
/// still allow the exec, so a refusal counts only if the same call can also succeed.
fn exec_error(context: &Context<'_>, start: BorrowedFd<'_>, path: &CStr) -> Option<Errno> {
    let ask = |mode| sys::check_access(start, path, mode);
    match sys::file_mode(start, path) {
        Ok(mode) if mode & k::S_IFMT != k::S_IFREG || mode & 0o111 == 0 => Some(Errno::ACCES),
        Err(errno) if sys::file_mode(start, c"/").is_ok() => Some(errno),
        _ if context.plan.calls == Calls::Legacy => None,
        _ => ask(k::X_OK).err().filter(|_| ask(k::F_OK).is_ok()),
    }
}

fn find_program(context: &Context<'_>) -> Result<(), Error> {
    if let Some(fd) = context.kept(Kept::Program) {
        let errno = exec_error(context, fd, c"");
        return errno.map_or(Ok(()), |errno| Err(ProgramFile::open_as(fd).explain(errno)));
    }
    let found = Error::at(Step::Park)(Errno::EXIST);
    let outcome = try_each_path(context, |path| {
        let lookup = look_up(path);
        let errno = absence(lookup).or_else(|| exec_error(context, BorrowedFd::CWD, path));
        errno.map_or(found, |errno| ProgramFile::at(path, lookup, false).explain(errno))
    });
    if outcome == found { Ok(()) } else { Err(outcome) }
}

/// A close-on-exec descriptor is still open if a path names it. Only the program's path is yet to be resolved.
fn close_named_descriptors(context: &Context<'_>) -> Result<(), Errno> {
    let (request, table) = (context.request, context.table()?);
    let number_in = |path| after_descriptor_folder(path).and_then(leading_number);
    let folders = request.program.search_path.unwrap_or_default().split(|&byte| byte == b':');
    let needed = folders.chain([request.program.path]).filter_map(number_in);
    let resolved = request.opened_paths().chain(request.directory).chain(request.root);
    for number in resolved.filter_map(number_in) {
        if table.not_kept(number).is_some()
            && sys::is_close_on_exec(number)?
            && needed.clone().all(|needed| needed != number)
        {
            table.place(None, number as i32)?;
        }
    }
    Ok(())
}

fn park((): (), context: &Context<'_>) -> Result<(), Error> {
    close_named_descriptors(context)?;
    find_program(context)?;
    // Its neighbours could otherwise read its copy of the caller's memory, or open the caller's program.
    sys::prctl(Prctl::Dumpable, 0, 0)?;
    let poll = |fd: BorrowedFd<'_>, limit| sys::retry(|| sys::poll_readable(fd, limit));
    // If the child cannot wait, it is the spawn that fails.
    poll(context.kept(Kept::Park).ok_or(Errno::BADF)?, Duration::ZERO)?;
    report_parked(context)?;
    let wait = |fd: BorrowedFd<'_>| loop {
        // A FIFO that has had no writer yet reads as ended, but does not poll so.
        poll(fd, Duration::MAX)?;
        match sys::read(fd, &mut [0]) {
            Err(Errno::AGAIN) => {}
            Ok(0) => return Err(Errno::PIPE),
            result => return result.map(drop),
        }
    };
    Ok(context.table()?.spend(Kept::Park, wait)?)
}

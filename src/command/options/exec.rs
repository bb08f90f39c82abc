//! Finding the program, and executing it.

use core::ffi::CStr;

use linux_raw_sys::general::{O_CLOEXEC, O_PATH};

use super::exec_failure::{Found, ProgramFile, look_up};
use crate::command::context::Context;
use crate::command::plan::Witness;
use crate::command::request::Kept;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno};
use crate::types::CStrs;
use crate::types::text::{Path, has, value_if_named};

const DEFAULT_PATH: &[u8] = b"/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

pub(super) fn exec((): (), context: &Context<'_>) -> Result<(), Error> {
    let is_search = !has(context.request.program.path, b'/');
    Err(try_each_path(context, |path| {
        let exec = || context.report.exec(|| sys::execve(path, context.argv, context.envp));
        let early = (context.plan.witness == Witness::Kernel && !is_search).then(exec);
        let found = look_up(path);
        let errno = early
            .or_else(|| absence(if found == Found::LINK { follow(path) } else { found }))
            .unwrap_or_else(exec);
        ProgramFile::at(path, found, errno != Errno::ACCES).explain(errno)
    }))
}

pub(super) fn exec_open_file((): (), context: &Context<'_>) -> Result<(), Error> {
    let fd = context.kept(Kept::Program).ok_or(Errno::BADF)?;
    let exec = || context.report.exec(|| sys::fexecve(fd, context.argv, context.envp));
    let errno = match exec() {
        // A script's interpreter opens /dev/fd/N, so the kernel refuses one that is close-on-exec.
        Errno::NOENT => sys::keep_across_exec(fd).err().unwrap_or_else(exec),
        errno => errno,
    };
    Err(ProgramFile::open_as(fd).explain(errno))
}

/// As [`look_up`], for the file that a link leads to.
fn follow(link: &CStr) -> Found {
    let reach = |path| sys::open(path, O_PATH | O_CLOEXEC, 0).map(drop);
    // A filter would not reach `/` either.
    Found(reach(link).err().filter(|_| reach(c"/").is_ok()))
}

/// The error of an exec, if [`look_up`] has shown that there is no file. The exec is then left out, so that a
/// child that is killed during a search is never taken for the program. A filter would not find `/` either.
pub(super) fn absence(found: Found) -> Option<Errno> {
    found.0.filter(|errno| matches!(*errno, Errno::NOENT | Errno::NOTDIR) && look_up(c"/").exists())
}

/// Calls `attempt` for each path at which the program may be, and returns the most telling error.
pub(super) fn try_each_path(
    context: &Context<'_>,
    mut attempt: impl FnMut(&CStr) -> Error,
) -> Error {
    let program = &context.request.program;
    let is_path = program.path.is_empty() || has(program.path, b'/');
    let from_environ = || {
        // SAFETY: `envp` is a finished array of C strings, which lasts until the exec.
        let mut variables = unsafe { CStrs::from_ptr(context.envp) };
        variables.find_map(|variable| value_if_named(variable.to_bytes(), b"PATH"))
    };
    let directories = match is_path {
        true => b"",
        false => program.search_path.or_else(from_environ).unwrap_or(DEFAULT_PATH),
    };
    let missing = Error::at(Step::Exec)(Errno::NOENT);
    let (mut most_telling, mut path) = (missing, Path::new());
    for directory in directories.split(|&byte| byte == b':') {
        let slash: &[u8] = if directory.is_empty() { b"" } else { b"/" };
        let path = path.join(&[directory, slash, program.path]);
        let error = path.map_or_else(Error::at(Step::Exec), &mut attempt);
        match error.errno() {
            _ if is_path => return error,
            // The program is not there, as far as this user can tell.
            _ if error == missing || error.is(Cause::ClosedFolder) => {}
            Errno::NOTDIR | Errno::STALE | Errno::NODEV | Errno::TIMEDOUT => {}
            Errno::NOENT | Errno::ACCES | Errno::LOOP | Errno::NAMETOOLONG => {
                if most_telling.errno() != Errno::ACCES {
                    most_telling = error;
                }
            }
            _ => return error,
        }
    }
    most_telling
}

//! A seccomp filter, and the exec that is the only call under it.

use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::BPF_MAXINSNS;

use super::exec::{absence, try_each_path};
use super::exec_failure::{ProgramFile, look_up};
use super::proc;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::request::Kept;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno, Prctl};
use crate::types::text::decimal;

const INSTRUCTION_SIZE: usize = 8;
/// How many directories of the search path are looked at beforehand, to explain a failure.
const MOST_PATHS: usize = 64;

impl<'a> Command<'a> {
    /// seccomp(2): runs the program under a filter. By default this sets
    /// [`no_new_privs`](Self::no_new_privs).
    ///
    /// `filter` is compiled BPF: an array of `struct sock_filter` in this machine's byte order, as
    /// `seccomp_export_bpf` writes it. It goes on last of all, so beyond what the program needs it has to
    /// allow only `execve`, or `execveat` for [`from_fd`](Self::from_fd). If it refuses that, or kills
    /// for it, the spawn fails. No `SIGCHLD` is sent for a child that fails before its exec.
    ///
    /// A second call replaces the first filter, and does not add to it. If a wait with `__WALL`, such as
    /// [`process::reap`](crate::process::reap), takes a child that the filter has killed at the exec, the
    /// spawn succeeds and only that wait's status shows it.
    pub fn seccomp(&mut self, filter: &'a [u8]) -> &mut Self {
        self.request.has_filter = true;
        self.link_no_new_privs().set(Slot::CheckFilter, filter, |filter, _| {
            let count = filter.len() / INSTRUCTION_SIZE;
            match filter.len() % INSTRUCTION_SIZE {
                0 if (1..=BPF_MAXINSNS as usize).contains(&count) => Ok(()),
                _ => Err(Error::invalid(Step::Seccomp, Cause::FilterLength)),
            }
        });
        self.set(Slot::ReadProgram, (), reopen_program).set(
            Slot::FilteredExec,
            filter,
            exec_filtered,
        )
    }
}

/// A program that was opened with `O_PATH` cannot be read. This is the last chance to trust /proc for that.
fn reopen_program((): (), context: &Context<'_>) -> Result<(), Error> {
    if let Some(fd) = context.kept(Kept::Program)
        && sys::is_path_only(fd).map_err(Error::at(Step::Exec))?
        && let Ok(file) =
            proc::open(context, [b"self/fd/", decimal(fd.as_raw_fd())?.as_bytes()], k::O_NONBLOCK)
    {
        context.table()?.adopt(Kept::ReadableProgram, file)?;
    }
    Ok(())
}

fn install(filter: &[u8]) -> Result<(), Error> {
    // A filter that kills would dump the caller's memory to a file and, before Linux 5.16, kill
    // whatever shares it. Exec makes the program dumpable again.
    sys::prctl(Prctl::Dumpable, 0, 0)
        .and_then(|_| sys::install_seccomp_filter(filter))
        .map_err(Error::at(Step::Seccomp))
}

/// As a plain exec, but with every other call made before the filter goes on.
fn exec_filtered(filter: &[u8], context: &Context<'_>) -> Result<(), Error> {
    let (report, argv, envp) = (context.report, context.argv, context.envp);
    if let Some(fd) = context.kept(Kept::Program) {
        let file = ProgramFile::open_as(context.kept(Kept::ReadableProgram).unwrap_or(fd));
        if file.is_script() {
            sys::keep_across_exec(fd)?;
        }
        install(filter)?;
        return Err(file.explain(report.exec(|| sys::fexecve(fd, argv, envp))));
    }
    // What is known of each path: its file, and the error if there is none.
    let mut known = [(ProgramFile::OUT_OF_REACH, None); MOST_PATHS];
    let (mut places, mut exists_further_on) = (known.iter_mut(), false);
    try_each_path(context, |path| {
        let found = look_up(path);
        match places.next() {
            Some(place) => {
                *place = (ProgramFile::at(path, found, sys::may_execute(path)), absence(found))
            }
            None => exists_further_on |= absence(found).is_none(),
        }
        ProgramFile::UNKNOWN.explain(Errno::NOENT)
    });
    install(filter)?;
    let further_on = (ProgramFile::OUT_OF_REACH, (!exists_further_on).then_some(Errno::NOENT));
    let mut known = known.into_iter();
    Err(try_each_path(context, |path| {
        let (file, absence) = known.next().unwrap_or(further_on);
        file.explain(absence.unwrap_or_else(|| report.exec(|| sys::execve(path, argv, envp))))
    }))
}

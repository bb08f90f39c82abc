//! A seccomp filter, and the exec that is the only call under it.

use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::BPF_MAXINSNS;

use super::exec::{failure_of, try_each_path};
use super::exec_failure::ProgramFile;
use super::{proc, trace};
use crate::command::builder::Command;
use crate::command::context::{Context, Kept};
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno, Prctl};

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
    /// A second call replaces the first filter, and does not add to it. If a wait for any child reaps one
    /// that the filter has killed at the exec, the spawn succeeds and only that wait's status shows it.
    pub fn seccomp(&mut self, filter: &'a [u8]) -> &mut Self {
        self.request.has_filter = true;
        self.default_to_no_new_privs().set(Slot::CheckFilter, filter, |filter, _| {
            let count = filter.len() / INSTRUCTION_SIZE;
            match filter.len() % INSTRUCTION_SIZE {
                0 if (1..=BPF_MAXINSNS as usize).contains(&count) => Ok(()),
                _ => Err(Error::invalid(Step::Seccomp, Cause::FilterLength)),
            }
        });
        self.set(Slot::Exec, filter, exec_filtered).set(Slot::ConfirmExec, (), confirm_exec)
    }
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
    let (argv, envp) = (context.argv, context.envp);
    if let Some(fd) = context.descriptors.kept(Kept::Program) {
        // One that was opened with `O_PATH` cannot be read.
        let readable = (sys::fcntl(fd, k::F_GETFL, 0)? as u32 & k::O_PATH != 0).then(|| {
            proc::open(context, [b"self/fd/", proc::decimal(fd)?.as_bytes()], k::O_NONBLOCK)
        });
        let file = ProgramFile::open_as(readable.iter().flatten().next().map_or(fd, |file| file.0));
        drop(readable);
        if file.is_script() {
            sys::fcntl(fd, k::F_SETFD, 0)?;
        }
        install(filter)?;
        return Err(file.explain(failure_of(sys::fexecve(fd, argv, envp))));
    }
    let mut files = [ProgramFile::OUT_OF_REACH; MOST_PATHS];
    let mut places = files.iter_mut();
    try_each_path(context, |path| {
        if let Some(place) = places.next() {
            *place = ProgramFile::at(path, sys::may_execute(path));
        }
        ProgramFile::UNKNOWN.explain(Errno::NOENT)
    });
    install(filter)?;
    let mut files = files.into_iter();
    Err(try_each_path(context, |path| {
        let file = files.next().unwrap_or(ProgramFile::OUT_OF_REACH);
        file.explain(failure_of(sys::execve(path, argv, envp)))
    }))
}

/// In the caller. A child that is killed at the exec reports nothing, like one that execs. But it still has
/// no exit signal, and only a wait for such children finds it.
fn confirm_exec((): (), context: &Context<'_>) -> Result<(), Error> {
    if context.request.traced && trace::is_stopped_with_its_mask(context) {
        return Ok(());
    }
    let (kind, id) = match context.notes.child.get() {
        (_, Some(pidfd)) => (k::P_PIDFD, pidfd),
        (pid, None) => (k::P_PID, pid),
    };
    match sys::wait_for_clone_child(kind, id) {
        // A tracer finds its tracee in any case, stopped by the trap that follows the exec.
        Ok(code) if code < k::CLD_TRAPPED => {
            Err(Error::new(Step::Exec, Errno::CANCELED, Cause::KilledByFilter))
        }
        Ok(_) | Err(Errno::CHILD) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

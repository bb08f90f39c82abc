//! Seccomp filters, and the exec that is the only call under them.

use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::BPF_MAXINSNS;

use super::exec::{absence, try_each_path};
use super::exec_failure::{ProgramFile, look_up};
use super::listener;
use super::proc;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::request::{Filter, Kept};
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno, Prctl, Sets};
use crate::types::arena::Arena;
use crate::types::text::decimal;

const INSTRUCTION_SIZE: usize = 8;
/// How many directories of the search path are looked at beforehand, to explain a failure.
const MOST_PATHS: usize = 64;

/// What to do with the number of a listener.
type HandOn = fn(i32) -> Result<(), Errno>;

impl<'a> Command<'a> {
    /// seccomp(2): runs the program under a filter. By default this sets
    /// [`no_new_privs`](Self::no_new_privs).
    ///
    /// `filter` is compiled BPF: an array of `struct sock_filter` in this machine's byte order, as
    /// `seccomp_export_bpf` writes it. It goes on last of all, so beyond what the program needs it has to
    /// allow only `execve`, or `execveat` for [`from_fd`](Self::from_fd). If it refuses that, or kills
    /// for it, the spawn fails. No `SIGCHLD` is sent for a child that fails before its exec.
    ///
    /// A second call replaces the first filter, and does not add to it: [`filters`](Self::filters) takes several. If a wait with `__WALL`, such as
    /// [`process::reap`](crate::process::reap), takes a child that the filter has killed at the exec, the
    /// spawn succeeds and only that wait's status shows it.
    pub fn seccomp(&mut self, filter: &'a [u8]) -> &mut Self {
        self.request.last_filter = Some(Filter::new(filter));
        self.link_filters()
    }

    /// Runs the program under these filters, which go on in order, and before that of
    /// [`seccomp`](Self::seccomp). What is said there holds for them too. Each but the last has to allow the
    /// call `seccomp`, and at most one has a [listener](Filter::listener). A second thread of the child's sends that
    /// to the caller, and ends at the exec. [`limits`](Self::limits) leave room for it, but a cgroup's `pids.max`
    /// counts it.
    ///
    /// With [`no_new_privs(false)`](Self::no_new_privs), a caller that has `CAP_SYS_ADMIN` can still give them to
    /// a program of another [`uid`](Self::uid). The child keeps that capability up to its exec, which drops it.
    pub fn filters(&mut self, filters: &'a [Filter<'a>]) -> &mut Self {
        self.request.filters = filters;
        self.link_descriptors_for_handle().link_early_close().set(
            Slot::ListenedExec,
            (),
            |(), context| match context.request.has_listener() {
                true => exec_filtered(context, listener::hand_on),
                false => Ok(()),
            },
        );
        self.set(Slot::StartHelper, (), listener::start_helper);
        self.steps.reserve(Slot::StartHelper, Arena::size_for::<Context<'_>>(1));
        self.link_filters()
    }

    fn link_filters(&mut self) -> &mut Self {
        self.link_no_new_privs().link_keep_capabilities().set(Slot::CheckFilter, (), check);
        self.set(Slot::ReadProgram, (), reopen_program).set(
            Slot::FilteredExec,
            (),
            |(), context| match context.request.has_filter() {
                true => exec_filtered(context, |_| Ok(())),
                false => Ok(()),
            },
        )
    }
}

fn check((): (), context: &Context<'_>) -> Result<(), Error> {
    let is_whole = |filter: &Filter<'_>| {
        let (count, rest) =
            (filter.program.len() / INSTRUCTION_SIZE, filter.program.len() % INSTRUCTION_SIZE);
        rest == 0 && (1..=BPF_MAXINSNS as usize).contains(&count)
    };
    if !context.request.all_filters().all(is_whole) {
        Err(Error::invalid(Step::Seccomp, Cause::FilterLength))
    } else if context.request.all_filters().filter(|filter| filter.has_listener()).count() > 1 {
        Err(Error::invalid(Step::Seccomp, Cause::TwoListeners))
    } else {
        Ok(())
    }
}

/// A program that was opened with `O_PATH` cannot be read. This is the last chance to trust /proc for that.
fn reopen_program((): (), context: &Context<'_>) -> Result<(), Error> {
    if let Some(fd) = context.kept(Kept::Program).filter(|_| context.request.has_filter())
        && sys::is_path_only(fd).map_err(Error::at(Step::Exec))?
        && let Ok(file) = proc::open(
            context,
            [b"thread-self/fd/", decimal(fd.as_raw_fd())?.as_bytes()],
            k::O_NONBLOCK,
        )
    {
        context.table()?.adopt(Kept::ReadableProgram, file)?;
    }
    Ok(())
}

/// `hand_on` gets the number of the listener.
fn install(context: &Context<'_>, hand_on: HandOn) -> Result<(), Errno> {
    if context.request.needs_privilege_for_filter() {
        Sets::change(|sets| sets.effective |= 1 << k::CAP_SYS_ADMIN)?;
    }
    // A filter that kills would dump the caller's memory to a file and, before Linux 5.16, kill
    // whatever shares it. Exec makes the program dumpable again.
    sys::prctl(Prctl::Dumpable, 0, 0)?;
    for filter in context.request.all_filters() {
        // Once it is on, no call can be made to ask about it. The kernel takes no empty one.
        sys::expect_refusal(sys::install_seccomp_filter(&[], filter.flags), Errno::INVAL)?;
        let listener = sys::install_seccomp_filter(filter.program, filter.flags)?;
        if filter.has_listener() {
            hand_on(listener)?;
        }
    }
    Ok(())
}

/// As a plain exec, but with every other call made before the filter goes on.
fn exec_filtered(context: &Context<'_>, hand_on: HandOn) -> Result<(), Error> {
    let (report, argv, envp) = (context.report, context.argv, context.envp);
    if let Some(fd) = context.kept(Kept::Program) {
        let file = ProgramFile::open_as(context.kept(Kept::ReadableProgram).unwrap_or(fd));
        if file.is_script() {
            sys::keep_across_exec(fd)?;
        }
        install(context, hand_on).map_err(Error::at(Step::Seccomp))?;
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
    install(context, hand_on).map_err(Error::at(Step::Seccomp))?;
    let further_on = (ProgramFile::OUT_OF_REACH, (!exists_further_on).then_some(Errno::NOENT));
    let mut known = known.into_iter();
    Err(try_each_path(context, |path| {
        let (file, absence) = known.next().unwrap_or(further_on);
        file.explain(absence.unwrap_or_else(|| report.exec(|| sys::execve(path, argv, envp))))
    }))
}

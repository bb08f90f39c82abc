//! The ways to start a command.

#[cfg(test)]
#[path = "../../tests/unit/copies.rs"]
mod tests;

use super::builder::Command;
use super::engine::{InFlight, caller, handshake, own_table};
use super::order::Slot;
use super::plan::{Host, Launch, Plan, plan};
use super::request::Request;
#[cfg(feature = "alloc")]
use super::request::Stdio;
use super::starting::Starting;
use super::steps::Steps;
use crate::error::{Cause, Error, Step};
use crate::procfs::ProcStat;
use crate::raw::CloneFlags;
use crate::sys::Errno;
use crate::task::Child;
use crate::types::ExitStatus;
use crate::types::arena::Arena;

impl Command<'_> {
    /// Starts the program, and returns once it has been executed. It then shares nothing with the caller.
    ///
    /// The calling thread waits with its own signal mask, so it runs handlers, and stops and continues
    /// with its job. A child that is stopped on the way is continued. The wait has no limit if the
    /// child starts in a frozen cgroup or opens a FIFO: [`start`](Self::start) does not wait at all.
    ///
    /// An exec that fails past its point of no return, as with a file that is cut short, is no error here.
    /// The kernel makes it look like a program that is killed by `SIGSEGV`. Nor is it an error if the
    /// child is killed within the very call of exec, and another wait reaps it before the kernel is asked.
    ///
    /// # Errors
    ///
    /// The step that failed and its cause, whether in the caller or in the child. `ECANCELED` means that
    /// the child was killed before its exec, or was stopped again and again. No child, descriptor or mapping
    /// is left behind, except for a child that is stuck in the kernel or that the caller has no right to kill.
    #[inline]
    pub fn spawn(&self) -> Result<Child, Error> {
        self.launch(Launch::Spawn)
    }

    /// Runs the program and waits for its end. Nobody could use a pipe to it, so a piped input is at its
    /// end, and a piped output is /dev/null.
    ///
    /// In a process with one thread and no filter this is faster than [`spawn`](Self::spawn) and a wait. From
    /// Linux 6.15 it gives the status even if `SIGCHLD` is ignored, or another thread reaps every child.
    ///
    /// # Errors
    ///
    /// Those of `spawn` and of [`Child::wait`]. `EINVAL` with an option that needs the handle: a
    /// [new terminal](Self::new_terminal), a [listener](crate::Filter::listener) or [`traced`](Self::traced).
    pub fn status(&self) -> Result<ExitStatus, Error> {
        self.check_needs_no_handle()?;
        #[cfg(feature = "alloc")]
        if self.owned.streams[1..].iter().flatten().any(Stdio::is_piped) {
            let mut command = self.clone();
            let pipes =
                command.owned.streams[1..].iter_mut().flatten().filter(|stream| stream.is_piped());
            pipes.for_each(|stream| *stream = Stdio::null());
            return command.launch(Launch::Run)?.wait();
        }
        self.launch(Launch::Run)?.wait()
    }

    /// A program would wait for ever at a terminal that is full, for a listener's answer, or for its tracer.
    pub(super) fn check_needs_no_handle(&self) -> Result<(), Error> {
        let step = match &self.request {
            request if request.has_terminal => Step::Terminal,
            request if request.has_listener() => Step::Seccomp,
            request if request.traced => Step::Trace,
            _ => return Ok(()),
        };
        Err(Error::invalid(step, Cause::NeedsHandle))
    }

    /// For a launch that has no handle.
    #[inline]
    pub(super) fn launch(&self, launch: Launch) -> Result<Child, Error> {
        self.with_owned(launch, spawn, |child| Some(child))
    }

    /// Starts the program, and returns as soon as the child exists.
    ///
    /// Nothing that holds the child up, such as a frozen cgroup, a FIFO or a slow file system, holds up
    /// the caller. The handle borrows nothing: the child has its own copy of all that it needs. It takes
    /// four spare descriptors in the caller, and two in the child.
    ///
    /// In a caller that has 256 descriptors or more, it also waits for the child's first calls, which take
    /// only those that the child needs. A child that cannot take them, or has not within a tenth of a second, is
    /// reaped and replaced by one that copies them all. The caller then gets a `SIGCHLD` for the first.
    ///
    /// ```
    /// use bareclone::Command;
    /// use core::time::Duration;
    ///
    /// let starting = Command::new(c"/bin/true").start()?;
    /// assert!(starting.wait_timeout(Duration::from_secs(60))?);
    /// assert!(starting.finish()?.wait()?.success());
    /// # Ok::<(), bareclone::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`spawn`](Self::spawn) that are known by now. [`Starting::finish`] gives the rest.
    pub fn start(&self) -> Result<Starting, Error> {
        self.with_owned(Launch::Start, start, Starting::child_mut)
    }

    /// As [`start`](Self::start), but the child waits in its namespaces until it is
    /// [released](Starting::release).
    ///
    /// Meanwhile the caller can work on it from outside: run `newuidmap`, move a network device into its
    /// namespace, or put it in a cgroup. The child has only the descriptors that the command gives it,
    /// and ends if the calling process dies. There are two exceptions:
    ///
    /// - A child in a [`cgroup`](Self::cgroup) may be frozen, so this call does not wait for it to run.
    ///   With [`time_offsets`](Self::time_offsets) it enters its time namespace only then.
    /// - In [legacy-only mode](crate::set_legacy_only), a fork of the caller can keep it waiting after
    ///   the caller's death, until that fork execs or ends. The program is never run.
    ///
    /// # Errors
    ///
    /// As for `start`.
    pub fn start_held(&self) -> Result<Starting, Error> {
        self.with_owned(Launch::Hold, start, Starting::child_mut)
    }

    /// As `start`, for a handle that the user does not get. Most commands have execed when this returns.
    #[cfg(feature = "alloc")]
    pub(crate) fn start_job(&self) -> Result<Starting, Error> {
        self.with_owned(Launch::Job, start, Starting::child_mut)
    }

    /// Calls `launch` with this command, or with a copy that borrows what this one owns. `child_of` finds
    /// the handle that gets the caller's ends of any pipes.
    #[inline]
    #[cfg_attr(not(feature = "alloc"), expect(unused_variables))]
    pub(super) fn with_owned<T>(
        &self,
        how: Launch,
        launch: impl Fn(&Command<'_>, Launch) -> Result<T, Error>,
        child_of: fn(&mut T) -> Option<&mut Child>,
    ) -> Result<T, Error> {
        #[cfg(feature = "alloc")]
        if let Some(lend_owned) = self.lend_owned {
            let mut launched = None;
            let pipes = lend_owned(self, how, &mut |copy| {
                launch(copy, how).map(|new| launched = Some(new))
            })?;
            let mut launched = launched.ok_or(Errno::CHILD)?;
            if let Some(child) = child_of(&mut launched) {
                [child.stdin, child.stdout, child.stderr] = pipes;
            }
            return Ok(launched);
        }
        launch(self, how)
    }

    /// The bytes that the strings and the steps need of the arena.
    #[inline]
    pub(super) fn check_and_measure(&self) -> Result<usize, Error> {
        let (request, measure) = (&self.request, Arena::for_measuring());
        if request.has_hidden_options() {
            return Err(Error::invalid(Step::Arguments, Cause::OtherCopy));
        } else if request.enters(!CloneFlags::NAMESPACES) {
            return Err(Error::bad_flags(request.created | request.joined, Cause::NotANamespace));
        }
        request.program.lay_out(&measure)?;
        Ok(measure.used().saturating_add(self.steps.arena_size()))
    }

    /// Calls `attempt` with one plan after another, for as long as its errors show something new of the
    /// host. It also gets the size of the arena.
    #[inline]
    fn with_each_plan<T>(
        &self,
        launch: Launch,
        attempt: impl Fn(Plan, usize) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (request, size) = (&self.request, self.check_and_measure()?);
        // Only the action for `SIGCHLD` is asked where it makes no difference.
        let mut host =
            Host::now() | Host::reapers(!launch.has_handle() && !request.needs_its_caller());
        if launch == Launch::Start {
            host.set(Host::IS_CROWDED, Host::is_crowded());
        }
        if launch.has_handle() && request.starts_session() {
            host.set(Host::NO_PROC, ProcStat::callers_pid().is_none());
        }
        loop {
            let plan = plan(request, launch, host);
            match attempt(plan, size) {
                Err(error) => host = plan.revise(host, error).ok_or(error)?,
                success => return success,
            }
        }
    }
}

// Beside a command, its variables would be far from the stack pointer, and each use would take more code.
#[inline(never)]
fn spawn(command: &Command<'_>, launch: Launch) -> Result<Child, Error> {
    let Command { request, steps, maker, .. } = command;
    command.with_each_plan(launch, |plan, size| {
        // SAFETY: the flight is dropped here, and launched once.
        unsafe {
            let flight = &mut InFlight::new(request, plan, size, |_| Ok((request, steps)))?;
            flight.launch(*maker)?;
            flight.finish()
        }
    })
}

fn start(original: &Command<'_>, launch: Launch) -> Result<Starting, Error> {
    let mut command = original.without_owned();
    command.link_handshake().link_early_close();
    command.set(Slot::WatchSyncSocket, (), handshake::watch_socket).set(
        Slot::Announce,
        (),
        handshake::announce,
    );
    if launch == Launch::Hold {
        command.set(Slot::NoteCaller, (), caller::note);
    } else {
        command.link_fetching().set(Slot::ClaimTable, (), own_table::claim);
    }
    command.with_each_plan(launch, |plan, size| {
        let measure = Arena::for_measuring();
        // SAFETY: the first copy is not used. The second is used only by the flight, which owns its memory.
        let mut flight = unsafe {
            let _ = copy(&command, &measure);
            let size = size.saturating_add(measure.used());
            InFlight::new(&command.request, plan, size, |arena| copy(&command, arena))
        }?;
        // SAFETY: this is the only call.
        unsafe { flight.launch(command.maker) }?;
        if plan.launch == Launch::Job {
            flight.await_own_table()?;
        }
        Starting::new(flight)
    })
}

/// Copies what the child reads of `command`, and all that it borrows. `ENOMEM` if that does not fit.
///
/// # Safety
/// The result is not used once the arena's memory is gone. Its descriptors are used only while they are open.
pub(super) unsafe fn copy<'a>(
    command: &Command<'_>,
    arena: &Arena<'a>,
) -> Result<(&'a Request<'a>, &'a Steps<'a>), Errno> {
    let mut parts = (command.request.clone(), command.steps);
    // SAFETY: the caller's contract. An arena in which anything did not fit places nothing more.
    unsafe {
        parts.0.relocate(arena);
        parts.1.relocate(arena);
        let (request, steps) =
            &*core::ptr::from_mut(arena.place(parts)?).cast::<(Request<'a>, Steps<'a>)>();
        Ok((request, steps))
    }
}

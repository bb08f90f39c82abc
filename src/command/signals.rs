//! The program's signal actions and mask, the parent-death signal, and tracing.

use core::time::Duration;

use linux_raw_sys::general::{P_PID, WNOWAIT};

use super::Command;
use super::descriptors::Held;
use super::report::Fault;
use super::setup::{Optional, Setup};
use crate::launch::allow_new_calls;
use crate::sys::{self, Prctl};
use crate::{
    BorrowedFd, Child, CloneFlags, Errno, Error, ExitStatus, OwnedFd, Signal, SignalSet, Step,
};

#[derive(Clone, Default)]
pub(super) struct Options {
    mask: SignalSet,
    defaults: SignalSet,
    on_parent_death: Option<Signal>,
    pub(super) tracing: Option<&'static Tracing>,
    pub(super) know_parent: Option<fn() -> Parent>,
    pub(super) watch_parent: Optional,
}

impl Command<'_> {
    /// Sets the signals that the program starts with blocked. By default there are none.
    pub fn signal_mask(&mut self, mask: SignalSet) -> &mut Self {
        self.signals.mask = mask;
        self
    }

    /// Gives these signals their default actions even if the caller ignores them, as is always done
    /// for `SIGPIPE`.
    pub fn default_signals(&mut self, signals: SignalSet) -> &mut Self {
        self.signals.defaults = signals;
        self
    }

    /// Has the kernel send `signal` to the program when the **thread** that spawned it ends.
    ///
    /// If the caller dies during the spawn, the program is not run. Exec disarms the signal for a
    /// set-id program, for one with file capabilities, and if the real and effective ids differ.
    /// The init of a new PID namespace gets only
    /// `SIGKILL` and the signals that it handles.
    pub fn parent_death_signal(&mut self, signal: Signal) -> &mut Self {
        self.signals.on_parent_death = Some(signal);
        self.signals.know_parent = Some(Parent::new);
        self.signals.watch_parent = Some(watch_parent);
        self
    }

    /// ptrace(2): makes the calling thread the program's tracer.
    ///
    /// `spawn` returns with the program stopped by `SIGTRAP` before its first instruction, which the
    /// first wait reports. No other thread may wait for any child meanwhile.
    pub fn traced(&mut self, trace: bool) -> &mut Self {
        self.signals.tracing =
            trace.then_some(&Tracing { start: start_tracing, finish: finish_tracing });
        self
    }
}

/// The child's half and the caller's half of [`Command::traced`].
pub(super) struct Tracing {
    pub(super) start: fn(&Setup<'_>) -> Result<(), Fault>,
    pub(super) finish: fn(&Command<'_>, &Child) -> Result<(), Error>,
}

/// How the child can tell whether the caller is alive.
pub(super) struct Parent {
    pid: Result<i32, Errno>,
    pidfd: Result<OwnedFd, Errno>,
}

impl Parent {
    fn new() -> Self {
        let pid = sys::getpid();
        let pidfd = allow_new_calls().and(pid).and_then(|pid| sys::pidfd_open(pid, 0));
        Self { pid, pidfd: pidfd.map(OwnedFd) }
    }

    #[inline]
    pub(super) fn pidfd(&self) -> Option<BorrowedFd<'_>> {
        self.pidfd.as_ref().ok().map(OwnedFd::as_fd)
    }
}

fn watch_parent(setup: &Setup<'_>) -> Result<(), Fault> {
    setup.begin(Step::ParentDeath);
    let signal = setup.command.signals.on_parent_death.map_or(0, Signal::as_raw);
    sys::prctl(Prctl::ParentDeathSignal, signal as u32, 0)?;
    // Nothing fires if the parent has died already. From another PID namespace getppid gives 0 either
    // way, and only the pidfd can tell.
    let parent = setup.parent.ok_or(Errno::SRCH)?;
    let is_alive = match (sys::getppid()?, setup.held(Held::Parent)) {
        (0, Some(pidfd)) => !sys::poll_readable(pidfd, Duration::ZERO)?,
        (0, None) => parent.pidfd.as_ref().map(|_| false).map_err(|&errno| errno)?,
        (pid, _) => pid == parent.pid?,
    };
    if is_alive { Ok(()) } else { Err(Errno::SRCH.into()) }
}

/// Resets actions, and only then lets signals through.
pub(super) fn reset(setup: &Setup<'_>) -> Result<(), Fault> {
    setup.begin(Step::Signals);
    let options = &setup.command.signals;
    if !setup.way.flags.contains(CloneFlags::CLEAR_SIGHAND) {
        for signal in Signal::every().map(Signal::as_raw) {
            if sys::is_handled(signal)? {
                sys::set_default_action(signal)?;
            }
        }
    }
    options.defaults.with(Signal::PIPE).reset_to_default()?;
    // A tracee that stopped before its exec would never release its tracer. So it gets only the trap
    // that follows the exec, and `finish_tracing` sets its mask.
    let mask = if options.tracing.is_some() {
        SignalSet::all().without(Signal::TRAP)
    } else {
        options.mask
    };
    Ok(mask.set_mask().map(drop)?)
}

fn start_tracing(setup: &Setup<'_>) -> Result<(), Fault> {
    setup.begin(Step::Trace);
    Ok(sys::trace_me()?)
}

/// In the caller: waits for the trap, which it leaves to be reported, and sets the tracee's mask.
fn finish_tracing(command: &Command<'_>, child: &Child) -> Result<(), Error> {
    let pid = child.pid().as_raw();
    sys::waitid(P_PID, pid, WNOWAIT)
        .and_then(|info| match ExitStatus::new(&info).stopped_signal() {
            Some(_) => sys::set_tracee_mask(pid, &command.signals.mask.0),
            None => Ok(()),
        })
        .map_err(Error::at(Step::Trace))
}

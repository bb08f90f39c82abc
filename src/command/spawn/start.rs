//! `Command::start`, and the handle of a child that may not have execed yet.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Acquire;
use core::time::Duration;

use linux_raw_sys::general::{EPOLL_CLOEXEC, EPOLLIN};
use linux_raw_sys::net::SHUT_WR;
use static_assertions::assert_impl_all;

use super::gate::{Gate, launch_to_gate};
use super::launch::{Memory, first_strategy, with_each_strategy};
use super::{caller, intermediate, wait};
use crate::command::builder::Command;
use crate::command::context::{Context, Kept, Report, Room, SharedReport, SpawnStrategy, close};
use crate::command::order::{AFTER_EXEC, AFTER_FAILURE, PREPARE, Slot};
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::task::Child;
use crate::types::{BorrowedFd, ExitStatus, OwnedFd, Pid, Signal};

/// How long a dropped handle waits for its child to die. One that takes longer is stuck in the kernel.
const PATIENCE: Duration = Duration::from_secs(5);

/// How often `wait_timeout` looks whether the child has been stopped.
const LONG_PAUSE: Duration = Duration::from_millis(200);

impl Command<'_> {
    /// Starts the program, and returns as soon as the child exists.
    ///
    /// Nothing that holds the child up, such as a frozen cgroup, a FIFO or a slow file system, holds up
    /// the caller. The handle borrows nothing: the child has its own copy of all that it needs.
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
        let mut starting =
            self.launch_with(|command| start(command, false), |new| new.child.as_mut())?;
        starting.release()?;
        Ok(starting)
    }

    /// As [`start`](Self::start), but the child waits in its namespaces until it is
    /// [released](Starting::release).
    ///
    /// Meanwhile the caller can work on it from outside: run `newuidmap`, move a network device into its
    /// namespace, or put it in a cgroup. The child has only the descriptors that the command gives it,
    /// and ends if the calling process dies. With both a [`cgroup`](Self::cgroup) and
    /// [`set_tid`](Self::set_tid), it closes the others only when it first runs.
    ///
    /// # Errors
    ///
    /// As for `start`.
    pub fn start_held(&self) -> Result<Starting, Error> {
        let starting =
            self.launch_with(|command| start(command, true), |new| new.child.as_mut())?;
        let (report, gate) = (starting.context().report, starting.gate.0.0);
        if starting.context().request.reports_arrival() {
            wait::watch(starting.pid(), report, |pause| wait::is_readable(gate, pause))?;
            if sys::receive(gate).map_err(Error::at(Step::Channel))?.0 == 0 {
                return Err(report.error().unwrap_or(report.canceled(Cause::Killed)));
            }
        }
        Ok(starting)
    }
}

/// A child that exists, and may not have execed yet. [`Command::start`] makes it.
///
/// Dropping it kills and reaps the child, even one that has execed by then. The drop gives up after five
/// seconds, which only a child that is stuck in the kernel takes, and at once if the caller has no right
/// to signal the child. Such a child stays a zombie until something reaps it.
#[must_use = "dropping this kills the child"]
pub struct Starting {
    /// Always there, until `finish` hands it on.
    child: Option<Child>,
    pid: Pid,
    gate: Gate,
    is_released: bool,
    /// An epoll instance with all that can show the child's exec or end.
    poller: OwnedFd,
    /// These two are in `memory`, with all that they borrow but the shared report.
    command: NonNull<Command<'static>>,
    context: NonNull<Context<'static>>,
    memory: ManuallyDrop<Memory>,
    _page: Option<SharedReport>,
}

// SAFETY: the handle owns all that it points to.
unsafe impl Send for Starting {}
// SAFETY: `&Starting` reaches only a number and a descriptor.
unsafe impl Sync for Starting {}

assert_impl_all!(Starting: Send, Sync);

fn start(original: &Command<'_>, hold: bool) -> Result<Starting, Error> {
    // The copy that the child reads is never dropped, so it must own nothing.
    let mut command = original.without_owned();
    (command.request.is_started, command.request.is_held) = (true, hold);
    command.allow_gate().close_early();
    command.set(Slot::WatchGate, (), watch_gate).set(Slot::Announce, (), announce);
    if hold {
        command.set(Slot::NoteCaller, (), caller::note);
    }
    // An intermediate process would take the next free PID, which `set_tid` may ask for.
    let request = &mut command.request;
    request.sheds_descriptors_first =
        request.cgroup.is_some() && request.set_tid.is_empty() && intermediate::is_harmless();
    let (strategy, size) = (first_strategy(&command)?, room_size(&mut command)?);
    with_each_strategy(strategy, |strategy| attempt(&command, strategy, size))
}

/// The bytes for the child's tables, and for a copy of `command` and of all that it borrows.
fn room_size(command: &mut Command<'_>) -> Result<usize, Error> {
    const FIXED_SIZE: usize = Room::size_for::<Command<'_>>(1)
        + Room::size_for::<Context<'_>>(1)
        + Room::size_for::<Report>(1);
    let (tables_size, copies) = (command.room_size()?, Room::for_measuring());
    // SAFETY: a room with no memory leaves the command as it is.
    unsafe { command.relocate(&copies) };
    Ok(tables_size.saturating_add(copies.used()).saturating_add(FIXED_SIZE))
}

/// Moves `value` into `room`, for good.
///
/// # Safety
/// The result is not used once the room's memory is gone.
unsafe fn place<'a, T>(room: &Room, value: T) -> Result<&'a mut T, Errno> {
    let place = room.take::<T>(1)?;
    // SAFETY: the caller's contract, and the memory is new.
    unsafe {
        place.write(value);
        Ok(&mut *place)
    }
}

fn attempt(
    original: &Command<'_>,
    strategy: SpawnStrategy,
    size: usize,
) -> Result<Starting, Error> {
    let mut memory = Memory::new(&original.request, size)?;
    let channel = Error::at(Step::Channel);
    let has_own_memory = !strategy.shares(CloneFlags::VM);
    let page = has_own_memory.then(SharedReport::new).transpose().map_err(&channel)?;

    // SAFETY: the room has what was measured. `memory` and `page` outlive every use of these, since they
    // go into the handle with them.
    let (command, context, place_for_context) = unsafe {
        let room = memory.room();
        let command = place(&room, original.clone())?;
        command.relocate(&room);
        let report = match &page {
            Some(page) => page.get(),
            None => place(&room, Report::new())?,
        };
        let place_for_context = room.take::<Context<'_>>(1)?;
        (&*command, Context::new(&command.request, strategy, report, room)?, place_for_context)
    };
    command.run(PREPARE, &context, None)?;
    let poller = OwnedFd(sys::epoll_create(EPOLL_CLOEXEC).map_err(&channel)?);
    context.descriptors.keep(Kept::Poller, poller.0);

    // SAFETY: the child needs only what is in `memory` and `page`, which the handle frees after it has
    // left them. The context is dropped once, here or by the handle.
    let (child, gate) = unsafe {
        place_for_context.write(context);
        let context = &*place_for_context;
        let launched = launch_to_gate(command, context, memory.clone_args(context));
        drop(context.notes.caller_pidfd.take());
        launched.inspect_err(|_| place_for_context.drop_in_place())
    }?;
    memory.stack.mark_used();
    let pidfd = child.own_pidfd();
    let starting = Starting {
        pid: child.pid(),
        child: Some(child),
        gate,
        is_released: false,
        poller,
        command: NonNull::from(command).cast(),
        // SAFETY: a room gives no null pointer.
        context: unsafe { NonNull::new_unchecked(place_for_context.cast()) },
        memory: ManuallyDrop::new(memory),
        _page: page,
    };
    // This shows the end of a child that is killed before it has added anything itself.
    let (fd, events) = pidfd.map_or((starting.gate.0.0, 0), |pidfd| (pidfd, EPOLLIN));
    sys::epoll_add(starting.poller.0, fd, events).map_err(&channel)?;
    Ok(starting)
}

/// In the child: adds the caller's end of the gate to the poller. It hangs up at the child's exec.
fn watch_gate((): (), context: &Context<'_>) -> Result<(), Error> {
    let poller = context.descriptors.kept(Kept::Poller).unwrap_or(-1);
    Ok(sys::epoll_add(poller, context.notes.callers_end.get().unwrap_or(-1), 0)?)
}

/// In the child: adds to the poller a pipe whose writing end only the child has.
///
/// The gate does not hang up if another thread of the caller's forked while the caller had both of its
/// ends. The pipe's reading end lives on, unread, in the gate.
fn announce((): (), context: &Context<'_>) -> Result<(), Error> {
    let table = &context.descriptors;
    let [reader, writer] = sys::pipe()?;
    table.spend(Kept::Poller, |poller| sys::epoll_add(poller, reader, 0))?;
    sys::send(table.kept(Kept::Gate).unwrap_or(-1), 0, Some(reader))?;
    close(reader as u32)?;
    Ok(table.adopt(Kept::Announcer, writer)?)
}

impl Starting {
    /// The child's PID.
    #[inline]
    pub const fn pid(&self) -> Pid {
        self.pid
    }

    /// A descriptor that polls as readable once the child has execed or ended, so that
    /// [`finish`](Self::finish) will not wait. It is only for polling.
    ///
    /// A child that somebody stops before its exec does not make it readable, so give the wait a limit.
    #[inline]
    pub const fn as_fd(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }

    /// Lets a child of [`Command::start_held`] go on. For any other child it does nothing.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter or a lack of memory gives. That the child has died is no error here.
    pub fn release(&mut self) -> Result<(), Error> {
        if !self.is_released {
            self.gate.open_early(self.context())?;
            self.is_released = true;
        }
        Ok(())
    }

    /// Whether [`finish`](Self::finish) would return without waiting.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives.
    pub fn is_ready(&self) -> Result<bool, Error> {
        self.wait_timeout(Duration::ZERO)
    }

    /// Waits until the child [is ready](Self::is_ready) or `timeout` has passed, and says whether it is.
    /// Signal handlers do not end the wait. Like `is_ready`, it continues a child that was stopped.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<bool, Error> {
        let wait = || {
            let deadline = sys::monotonic_time()?.saturating_add(timeout);
            loop {
                let left = deadline.saturating_sub(sys::monotonic_time()?);
                if wait::is_readable(self.poller.0, left.min(LONG_PAUSE))? {
                    return Ok(true);
                }
                // A program that was stopped after its exec stays stopped.
                if wait::is_stopped(self.pid) == Some(true)
                    && !wait::is_readable(self.poller.0, Duration::ZERO)?
                {
                    let _ = sys::kill(self.pid.0, Signal::CONT.as_raw());
                }
                if left.is_zero() {
                    return Ok(false);
                }
            }
        };
        wait().map_err(Error::at(Step::Channel))
    }

    /// Waits for the exec, as [`Command::spawn`] does, and returns the program's handle. That has its
    /// pidfd from the start. A held child is released first.
    ///
    /// With [`Command::traced`], call this from the thread that started the child.
    ///
    /// # Errors
    ///
    /// Those of `spawn`.
    pub fn finish(mut self) -> Result<Child, Error> {
        self.release()?;
        let (context, poller) = (self.context(), self.poller.0);
        wait::watch(self.pid, context.report, |pause| wait::is_readable(poller, pause))?;
        context.report.outcome()?;
        context.notes.child.set((self.pid.0, self.child.as_ref().and_then(Child::own_pidfd)));
        self.command().run(AFTER_EXEC, context, None)?;
        self.child.take().ok_or(Error::at(Step::Wait)(Errno::CHILD))
    }

    fn command(&self) -> &Command<'_> {
        // SAFETY: it lasts as long as `self.memory`.
        unsafe { self.command.as_ref() }
    }

    /// The lifetime is that of `self.memory`. It is left open only so that other fields can change.
    fn context<'a>(&self) -> &'a Context<'a> {
        // SAFETY: no caller keeps it past the handle's drop.
        unsafe { self.context.cast().as_ref() }
    }
}

impl Drop for Starting {
    fn drop(&mut self) {
        let context = self.context();
        if let Some(mut child) = self.child.take() {
            let is_ending = !self.is_released || context.report.error().is_some();
            // With no pidfd, the PID of a child that has failed may have been reaped, and be another's.
            let is_in_doubt = child.own_pidfd().is_none()
                && sys::has_hung_up(self.gate.0.0)
                && context.report.outcome().is_err();
            // One that still waits at the gate ends without a signal.
            let _ = sys::shut_down(self.gate.0.0, SHUT_WR);
            if is_in_doubt {
                let _ = child.wait_timeout(LONG_PAUSE);
            } else if child.kill(Signal::KILL).is_ok() || is_ending {
                let is_stop = |status: Option<_>| {
                    status.is_some_and(|status: ExitStatus| !status.has_ended())
                };
                while child.wait_timeout(PATIENCE).is_ok_and(is_stop) {}
            }
            let _ = self.command().run(AFTER_FAILURE, context, None);
        }
        // A child that could not be ended keeps the memory that it runs on.
        if context.strategy.shares(CloneFlags::VM) && context.report.busy.load(Acquire) != 0 {
            return drop(context.notes.terminal.take());
        }
        // SAFETY: the child has left the memory, and nothing uses these again.
        unsafe {
            self.context.drop_in_place();
            ManuallyDrop::drop(&mut self.memory);
        }
    }
}

impl fmt::Debug for Starting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Starting").field("pid", &self.pid).finish_non_exhaustive()
    }
}

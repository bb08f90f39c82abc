//! `Command::start` and `Command::start_held`.

use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;

use linux_raw_sys::general::{EPOLL_CLOEXEC, EPOLLIN};

use super::gate::launch_to_gate;
use super::launch::{Memory, first_strategy, with_each_strategy};
use super::starting::Starting;
use super::{caller, intermediate, wait};
use crate::command::builder::Command;
use crate::command::context::{Context, Kept, Report, Room, SharedReport, SpawnStrategy, close};
use crate::command::order::{PREPARE, Slot};
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::types::OwnedFd;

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
    /// and ends if the calling process dies. There are three exceptions:
    ///
    /// - With both a [`cgroup`](Self::cgroup) and [`set_tid`](Self::set_tid), it closes the other
    ///   descriptors only when it first runs.
    /// - With [`time_offsets`](Self::time_offsets) and either a cgroup or a joined namespace, it may enter
    ///   its time namespace a moment after this call has returned.
    /// - In [legacy-only mode](crate::set_legacy_only), a fork of the caller can keep it waiting after
    ///   the caller's death, until that fork execs or ends. The program is never run.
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
        guessed_at: AtomicU32::new(0),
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

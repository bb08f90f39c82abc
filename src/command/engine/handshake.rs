//! Making a child that waits on a sync socket while the caller works on it from outside.
//!
//! The caller uses that time to write id maps, to reap the intermediate process, or to open a pidfd while
//! the PID cannot yet be another's. With `start_held` the time is the user's.

use linux_raw_sys::general::{EPOLL_CLOEXEC, EPOLLIN, POLLIN};

use super::flight::{InFlight, hang_up};
use super::intermediate;
use super::messages::{ABANDONED, Message};
use super::verdict::{self, State};
use crate::command::context::{Attempt, Context};
use crate::command::order::{FROM_OUTSIDE, HAND_OVER};
use crate::command::plan::{Birth, Handshake, Launch, Pidfd, Table, Wake};
use crate::command::request::Kept;
use crate::error::{Error, Step};
use crate::sys::{self, BorrowedFd, Errno, OwnedFd};
use crate::task::watch::{self, Cue, Limit, Pause};

/// The [`Maker`](super::Maker) for any plan. It leaves only the child of `start_held` waiting.
pub(in crate::command) unsafe fn make_in_any_way(flight: &mut InFlight<'_>) -> Result<(), Error> {
    let job = flight.job();
    let Attempt { request, plan, notes, .. } = &job.attempt;
    let mut childs_end = match plan.handshake {
        Handshake::None => flight.open_pipe()?,
        Handshake::SyncSocket => Some(flight.open_socket().map_err(Error::at(Step::Channel))?),
    };
    // SAFETY: the caller's contract, and the flight keeps the job until the child has left it.
    let made = unsafe {
        match (plan.birth, plan.table, plan.handshake) {
            (Birth::Intermediate(_), ..) => intermediate::make_child(flight),
            (_, Table::Copied, _) | (.., Handshake::None) => flight.make_directly(),
            // Its error is the cause already, and asking again would wait for a child that is held up.
            (_, Table::Fetched | Table::Trimmed, Handshake::SyncSocket) => {
                Ok(flight.make_among_many(childs_end.take())?)
            }
        }
    };
    drop(childs_end);
    if plan.table == Table::Copied {
        drop(notes.held().caller_pidfd.take());
    }
    if let Err(error) = made.and_then(|()| flight.work_from_outside()) {
        return Err(flight.cause_of(error));
    }
    match plan.launch {
        // A child in a cgroup may be frozen.
        Launch::Hold if request.cgroup.is_some() => Ok(()),
        Launch::Hold => flight.await_arrival(Limit::NONE).map(drop),
        _ => flight.release(),
    }
}

impl InFlight<'_> {
    /// Makes the sync socket and any poller, and returns the child's end of the socket.
    fn open_socket(&mut self) -> Result<OwnedFd, Errno> {
        let Attempt { plan, layout, .. } = &self.job().attempt;
        let [ours, theirs] = sys::lift_both(sys::socket_pair()?)?;
        layout.keep(Kept::Channel, Some(theirs.as_fd()));
        layout.keep(Kept::CallersEnd, Some(ours.as_fd()));
        self.keep_socket(Some(ours));
        if plan.wake == Wake::Poller {
            let poller = self.poller.insert(sys::epoll_create(EPOLL_CLOEXEC)?.lift()?);
            layout.keep(Kept::Poller, Some(poller.as_fd()));
        }
        Ok(theirs)
    }

    pub(super) fn keep_socket(&mut self, socket: Option<OwnedFd>) {
        // SAFETY: the flight keeps it open for as long as the note stands.
        let borrowed = socket.as_ref().map(|fd| unsafe { BorrowedFd::borrow_raw(fd.as_raw_fd()) });
        self.job().attempt.notes.socket.set(borrowed);
        self.channel = socket;
    }

    fn work_from_outside(&mut self) -> Result<(), Error> {
        let (job, child) = (self.job(), self.child.as_mut().ok_or(Errno::CHILD)?);
        let Attempt { request, plan, .. } = &job.attempt;
        child.lift_pidfd().map_err(Error::at(Step::Pidfd))?;
        if matches!(plan.pidfd, Pidfd::AtClone | Pidfd::Late)
            && let Err(error) = child.pidfd()
            && request.wants_pidfd
        {
            // A kernel from before pidfds ignores the flag, and the handle then goes by PID.
            let is_ignored = (plan.birth, plan.pidfd) == (Birth::Direct, Pidfd::AtClone);
            if !is_ignored || !matches!(error.errno(), Errno::NOSYS | Errno::SRCH) {
                return Err(error);
            }
        }
        if plan.birth == Birth::Direct {
            job.run(FROM_OUTSIDE, None, Some(child))?;
        }
        if plan.handshake == Handshake::SyncSocket {
            job.run(HAND_OVER, None, Some(child))?;
        }
        if let (Some(poller), Some(socket)) = (&self.poller, &self.channel) {
            // This shows the end of a child that is killed before it has added anything itself.
            let (fd, events) =
                child.own_pidfd().map_or((socket.as_fd(), 0), |pidfd| (pidfd, EPOLLIN));
            sys::epoll_add(poller.as_fd(), fd, events).map_err(Error::at(Step::Channel))?;
        }
        Ok(())
    }

    /// Nothing can be done to a child that has ended, and then its own end is the cause of `error`. One
    /// that is still there says so when the socket closes.
    #[cold]
    fn cause_of(&self, error: Error) -> Error {
        hang_up(self.state, &self.channel);
        let end =
            (self.state != State::Running).then(|| self.wait(watch::PATIENCE.into())).flatten();
        end.map(|end| self.error(Some(end))).filter(|&own| own != ABANDONED).unwrap_or(error)
    }

    /// Says whether the child has arrived within the `limit`.
    pub(super) fn await_arrival(&mut self, limit: Limit) -> Result<bool, Error> {
        let (State::Born, Some(child), Some(socket)) = (self.state, &self.child, &self.channel)
        else {
            return Ok(true);
        };
        let (attempt, socket, mut state) = (&self.job().attempt, socket.as_fd(), None);
        let mut ask = |cue| {
            // A message wakes this wait too.
            let cue = if cue == Cue::Woken && !self.sleep(Pause::NONE) { Cue::Silent } else { cue };
            state = Some(match sys::receive(socket) {
                Ok(Some((number, _))) if number == Message::Arrived as i32 => Ok(State::Held),
                Ok(_) => Ok(verdict::ask(child, attempt, cue)?),
                Err(errno) => Err(Error::at(Step::Channel)(errno)),
            });
            Ok(())
        };
        let fds = [(Some(socket), POLLIN), (child.own_pidfd(), POLLIN)];
        attempt.report.watch.run(child, limit, &|pause| watch::poll_any(fds, pause), &mut ask);
        self.state = match state.transpose()? {
            Some(State::Held) => State::Held,
            None if limit != Limit::NONE => return Ok(false),
            state => return Err(self.error(state)),
        };
        Ok(true)
    }

    /// Lets a child that waits on the sync socket go on.
    pub fn release(&mut self) -> Result<(), Error> {
        if matches!(self.state, State::Born | State::Held) {
            Message::Go.send(self.channel.as_ref().map(OwnedFd::as_fd), None)?;
            self.state = State::Running;
            self.job().attempt.report.watch.note_progress();
        }
        Ok(())
    }
}

/// In a new process. Otherwise the child would not see the caller's end close.
pub(in crate::command) fn close_callers_end((): (), context: &Context<'_>) -> Result<(), Error> {
    Ok(context.table()?.release(Kept::CallersEnd)?)
}

/// In the child.
pub(in crate::command) fn await_go((): (), context: &Context<'_>) -> Result<(), Error> {
    let table = context.table()?;
    let (Handshake::SyncSocket, Some(socket)) = (context.plan.handshake, table.kept(Kept::Channel))
    else {
        return Ok(());
    };
    if context.plan.launch == Launch::Hold {
        Message::Arrived.send(Some(socket), None)?;
    }
    let (caller, mut number) = (table.kept(Kept::Caller), [0; 4]);
    while i32::from_ne_bytes(number) != Message::Go as i32 {
        // A fork of the caller can keep its end open after its death, which the pidfd shows all the same.
        if caller.is_some() && !sys::poll_either([Some(socket), caller])?
            || sys::read(socket, &mut number)? == 0
        {
            return Err(ABANDONED);
        }
    }
    if !context.request.watches_caller {
        table.release(Kept::Caller)?;
    }
    Ok(table.release(Kept::Cgroup)?)
}

/// In the child, before its `Go`: the caller's next message.
pub(in crate::command) fn await_message(
    context: &Context<'_>,
) -> Result<(i32, Option<OwnedFd>), Error> {
    let (socket, caller) =
        (context.kept(Kept::Channel).ok_or(Errno::BADF)?, context.kept(Kept::Caller));
    match sys::poll_either([Some(socket), caller])? {
        true => sys::receive(socket)?.ok_or(ABANDONED),
        false => Err(ABANDONED),
    }
}

/// In the child: has the spawn return though there has been no exec.
pub(in crate::command) fn report_parked(context: &Context<'_>) -> Result<(), Error> {
    context.report.park();
    Ok([Kept::Announcer, Kept::Channel]
        .into_iter()
        .try_for_each(|kept| context.table()?.release(kept))?)
}

/// In the caller: takes the descriptors that the child has made for its handle.
pub(in crate::command) fn receive_descriptors((): (), context: &Context<'_>) -> Result<(), Error> {
    let Some(socket) = context.notes.socket.get() else { return Ok(()) };
    let (request, mut extras) = (context.request, context.notes.held().extras.take());
    while let Some((number, fd)) = sys::receive(socket)? {
        if number == Message::Terminal as i32 {
            extras.terminal = fd;
        } else if number == Message::Listener as i32 {
            extras.listener = fd;
        }
    }
    // The kernel drops a descriptor for which the caller has no number.
    let is_whole = extras.terminal.is_some() == request.has_terminal
        && extras.listener.is_some() == request.has_listener();
    context.notes.held().extras.set(extras);
    if is_whole { Ok(()) } else { Err(Errno::MFILE.into()) }
}

/// In a new process of `start`: adds the caller's end of the socket to the poller. It hangs up at the exec.
pub(in crate::command) fn watch_socket((): (), context: &Context<'_>) -> Result<(), Error> {
    let Some(poller) = context.kept(Kept::Poller) else { return Ok(()) };
    Ok(sys::epoll_add(poller, context.kept(Kept::CallersEnd).ok_or(Errno::BADF)?, 0)?)
}

/// In the child of `start`: adds to the poller a pipe whose writing end only the child has.
///
/// The socket does not hang up if another thread of the caller's forked while the caller had both ends.
pub(in crate::command) fn announce((): (), context: &Context<'_>) -> Result<(), Error> {
    let table = context.table()?;
    if context.plan.wake != Wake::Poller {
        return Ok(());
    }
    match sys::pipe()
        .and_then(|[reader, writer]| table.adopt(Kept::Announcer, writer).map(|()| reader))
    {
        Ok(reader) => {
            table.spend(Kept::Poller, |poller| sys::epoll_add(poller, reader.as_fd(), 0))?;
            Message::Announcer.send(table.kept(Kept::Channel), Some(reader.as_fd()))
        }
        // `spawn` would not have needed the two numbers, and the handle's waits can do without.
        Err(Errno::MFILE) => Ok(table.release(Kept::Announcer)?),
        Err(errno) => Err(errno.into()),
    }
}

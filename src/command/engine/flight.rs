//! `InFlight`: a child from its clone to its exec or its end.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Release};

use linux_raw_sys::general::POLLIN;
use linux_raw_sys::net::SHUT_WR;

use super::birth::{Job, STACK_SIZE};
use super::verdict::{self, Process, State};
use crate::command::context::{Attempt, Layout, Notes, Report, SharedReport};
use crate::command::order::{AFTER_EXEC, AFTER_FAILURE, BEFORE_KILL, PREPARE};
use crate::command::plan::{Birth, Handshake, Memory, Pidfd, Plan, Wake};
use crate::command::request::{Kept, Request};
use crate::command::steps::Steps;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno, OwnedFd};
use crate::task::stack::DEFAULT_SIZE;
use crate::task::watch::{self, Limit, Pause};
use crate::task::{Child, Condition, Stack};
use crate::types::arena::Arena;

/// Makes the child of a flight. After an error, any child that there is has yet to be ended.
///
/// # Safety
/// It is called once for a flight.
pub(in crate::command) type Maker = unsafe fn(&mut InFlight<'_>) -> Result<(), Error>;

/// The one owner of a child, its stack, its report and the caller's descriptors for it. Dropping it ends
/// the child.
pub(in crate::command) struct InFlight<'a> {
    pub(super) state: State,
    /// From the clone until `finish` hands it on.
    pub child: Option<Child>,
    /// The caller's end of the sync socket, or of the pipe.
    pub(super) channel: Option<OwnedFd>,
    pub poller: Option<OwnedFd>,
    /// In `stack`, with all that it borrows but the shared report and what `'a` stands for.
    job: NonNull<Job<'static>>,
    stack: ManuallyDrop<Stack>,
    page: Option<SharedReport>,
    borrows: PhantomData<&'a Request<'a>>,
}

impl<'a> InFlight<'a> {
    /// Gets ready to [`launch`](Self::launch). `settle` gives the request and the steps that the child is to read, and may
    /// first copy them into the arena, which has `arena_size` bytes for that and for the steps.
    ///
    /// # Safety
    /// Unless the launch has a handle, the flight is dropped before `'a` ends. If it has, `settle` gives copies
    /// that borrow nothing outside the arena. It keeps no other reference to the arena.
    #[inline(never)]
    pub unsafe fn new(
        request: &Request<'_>,
        plan: Plan,
        arena_size: usize,
        settle: impl FnOnce(&Arena<'a>) -> Result<(&'a Request<'a>, &'a Steps<'a>), Errno>,
    ) -> Result<Self, Error> {
        // One mapping has the child's stack and, above that, the arena.
        let stack_size = if request.has_hook {
            DEFAULT_SIZE
        } else {
            STACK_SIZE << u8::from(request.has_mounts)
        };
        let own_size = Arena::size_for::<Job<'_>>(1) + Arena::size_for::<Report>(1);
        let stack = Stack::take(stack_size, arena_size.saturating_add(own_size))?;
        // SAFETY: the arena is the rest of the mapping, from an even boundary, and the flight owns that.
        let arena =
            unsafe { Arena::new(stack.lowest_byte().add(stack_size), stack.size() - stack_size) };
        let (request, steps) = settle(&arena).map_err(Error::at(Step::Stack))?;
        // The kernel can lose a write to private memory, and that of the child's PID must not be lost.
        let is_private = (plan.memory, plan.birth) == (Memory::Shared, Birth::Direct);
        let page =
            (!is_private).then(SharedReport::new).transpose().map_err(Error::at(Step::Channel))?;
        let report = match &page {
            // SAFETY: the flight owns the page.
            Some(page) => unsafe { NonNull::from(page.get()).as_ref() },
            None => arena.place(Report::default())?,
        };
        let (argv, envp) = request.program.lay_out(&arena)?;
        let job = arena.take::<Job<'a>>(1)?;
        let (layout, notes) = (Layout::new(), Notes::default());
        let attempt = Attempt { request, plan, report, arena, argv, envp, layout, notes };
        // SAFETY: the memory is new, and an arena gives no null pointer.
        let job = unsafe {
            job.write(Job { attempt, steps, stack: (stack.lowest_byte(), stack_size) });
            NonNull::new_unchecked(job.cast())
        };
        Ok(Self {
            state: if plan.handshake == Handshake::None { State::Running } else { State::Born },
            child: None,
            channel: None,
            poller: None,
            job,
            stack: ManuallyDrop::new(stack),
            page,
            borrows: PhantomData,
        })
    }

    /// Makes the child.
    ///
    /// # Safety
    /// It is called once.
    #[inline]
    pub unsafe fn launch(&mut self, maker: Maker) -> Result<(), Error> {
        let Attempt { plan, report, .. } = &self.job().attempt;
        self.job().run(PREPARE, None, None)?;
        report.begin(Step::Clone);
        report.in_memory.store((plan.memory == Memory::Shared).into(), Release);
        // SAFETY: the caller's contract.
        let made = unsafe { maker(self) };
        if self.child.is_none() {
            report.in_memory.store(0, Release);
        }
        made
    }

    /// The lifetime is that of `self`. It is left open only so that other fields can change.
    #[inline]
    pub(super) fn job<'b>(&self) -> &'b Job<'b> {
        // SAFETY: no caller keeps it past the flight's drop.
        unsafe { self.job.cast().as_ref() }
    }

    /// Makes the pipe that shows the exec, if the plan has one, and returns the child's end.
    pub(super) fn open_pipe(&mut self) -> Result<Option<OwnedFd>, Error> {
        let attempt = &self.job().attempt;
        if attempt.plan.wake != Wake::Hangup {
            return Ok(None);
        }
        let no_pipe = |errno| Error::new(Step::Channel, errno, Cause::NoPipe);
        let [reader, writer] = sys::pipe().and_then(sys::lift_both).map_err(no_pipe)?;
        attempt.layout.keep(Kept::Channel, Some(writer.as_fd()));
        self.channel = Some(reader);
        Ok(Some(writer))
    }

    /// # Safety
    /// As for a [`Maker`].
    pub(super) unsafe fn make_directly(&mut self) -> Result<(), Error> {
        let (job, pidfd) = (self.job(), self.job().attempt.plan.pidfd);
        // SAFETY: the caller's contract, and the flight keeps the job until the child has left it.
        let child = unsafe {
            Child::with_pidfd_if(pidfd.is_at_clone(), job.args(), |args| job.make_child(args, None))
        }?;
        let child = self.child.insert(child);
        if pidfd == Pidfd::IfPossible && child.lift_pidfd().is_err() {
            child.replace_pidfd(None);
        }
        Ok(())
    }

    /// Sleeps for at most `pause`, and says whether the plan's wake-up has come.
    pub(super) fn sleep(&self, pause: Pause) -> bool {
        let Attempt { plan, report, .. } = &self.job().attempt;
        if let (Wake::End, Some(pidfd)) =
            (plan.wake, self.child.as_ref().and_then(Child::own_pidfd))
        {
            #[cfg(feature = "alloc")]
            if let [first @ Some(_), second] | [second, first @ Some(_)] =
                self.job().attempt.request.outputs
            {
                return watch::poll_any([Some(pidfd), first, second].map(|fd| (fd, POLLIN)), pause);
            }
            return watch::poll(pidfd, POLLIN, pause);
        }
        match (&self.poller, &self.channel) {
            (Some(poller), _) => watch::poll(poller.as_fd(), POLLIN, pause),
            (None, Some(channel)) => watch::poll(channel.as_fd(), 0, pause),
            (None, None) => {
                let value = (plan.memory == Memory::Shared).into();
                let is_woken = || report.in_memory.load(Acquire) != value;
                if !is_woken() && pause != Pause::NONE {
                    let slept = sys::futex_pause(&report.in_memory, value, pause.duration());
                    slept.unwrap_or_else(|errno| watch::sleep_anyway(errno, pause));
                }
                is_woken()
            }
        }
    }

    /// Waits for the child to exec or end. `None` at the `limit`, or without one if it is kept stopped.
    pub fn wait(&self, limit: Limit) -> Option<State> {
        if self.state == State::Execed {
            return Some(self.state);
        }
        let (child, attempt, mut state) = (self.child.as_ref()?, &self.job().attempt, None);
        // A call of exec never exits. So that was the program.
        if attempt.plan.wake == Wake::Wait && child.await_exit() && attempt.report.is_in_exec() {
            attempt.report.in_memory.store(0, Release);
            return Some(State::Execed);
        }
        let mut ask = |cue| verdict::ask(child, attempt, cue).map(|end| state = Some(end));
        attempt.report.watch.run(child, limit, &|pause| self.sleep(pause), &mut ask);
        state
    }

    /// Whether something has reaped the child.
    pub fn is_gone(&self) -> bool {
        let condition = |child| Process::Child.condition(child, &self.job().attempt);
        self.child.as_ref().map(condition) == Some(Condition::Gone)
    }

    /// The error of a child that is in `state`, or that was kept stopped.
    #[cold]
    pub(super) fn error(&self, state: Option<State>) -> Error {
        let attempt = &self.job().attempt;
        match (state, attempt.report.error.get()) {
            (None, _) => attempt.report.canceled(Cause::Stopped),
            (Some(State::Failed), Some(error)) => error,
            _ => attempt.killed(),
        }
    }

    /// Waits for the exec of a child that is running its steps, and hands the child on.
    #[inline(never)]
    pub fn finish(&mut self) -> Result<Child, Error> {
        let (job, state) = (self.job(), self.wait(Limit::NONE));
        self.state = state.unwrap_or(self.state);
        if !matches!(self.state, State::Execed | State::Parked) {
            return Err(self.error(state));
        }
        job.run(AFTER_EXEC, None, self.child.as_ref())?;
        self.stack.mark_used();
        if let Some(child) = &mut self.child {
            if job.attempt.request.has_options() {
                child.extras = job.attempt.notes.held().extras.take();
            }
            if !job.attempt.plan.keeps_pidfd {
                child.replace_pidfd(None);
            }
        }
        self.child.take().ok_or(Errno::CHILD.into())
    }

    /// Ends and reaps a child that is not to be handed on.
    #[cold]
    #[inline(never)]
    pub fn tear_down(&mut self) {
        let (job, is_waiting) = (self.job(), matches!(self.state, State::Born | State::Held));
        let (Attempt { plan, report, .. }, Some(child)) = (&job.attempt, &mut self.child) else {
            return;
        };
        let _ = job.run(BEFORE_KILL, None, Some(child));
        // One that has failed needs no signal, and its PID could be another's by the time one came.
        if report.error.get().is_none()
            || !Process::Child.reap(child, &job.attempt, watch::PATIENCE.into())
        {
            let is_signalled = Process::Child.kill(child, &job.attempt);
            hang_up(self.state, &self.channel);
            if is_signalled || is_waiting {
                Process::Child.reap(child, &job.attempt, watch::TIME_TO_DIE.into());
            }
        }
        // This child reads what its caller has borrowed.
        while !plan.launch.has_handle() && report.in_memory.load(Acquire) != 0 {
            Process::Child.reap(child, &job.attempt, watch::PATIENCE.into());
        }
        if !is_waiting {
            let _ = job.run(AFTER_FAILURE, None, Some(child));
        }
        self.child = None;
    }
}

/// Has a child that waits on the sync socket end by itself.
pub(super) fn hang_up(state: State, channel: &Option<OwnedFd>) {
    if let (State::Born | State::Held, Some(socket)) = (state, channel) {
        let _ = sys::shut_down(socket.as_fd(), SHUT_WR);
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.tear_down();
        let attempt = &self.job().attempt;
        attempt.notes.release();
        // A child that could not be ended keeps the memory that it runs on.
        if attempt.report.in_memory.load(Acquire) != 0 {
            return core::mem::forget(self.page.take());
        }
        // SAFETY: the child has left the memory, and nothing uses the job again.
        unsafe { ManuallyDrop::drop(&mut self.stack) };
    }
}

/// The [`Maker`] for a plan with no handshake, and no pidfd that it cannot do without.
pub(in crate::command) unsafe fn make_plainly(flight: &mut InFlight<'_>) -> Result<(), Error> {
    let _childs_end = flight.open_pipe()?;
    // SAFETY: the caller's contract.
    unsafe { flight.make_directly() }
}

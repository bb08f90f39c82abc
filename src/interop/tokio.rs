//! Spawning and waiting as futures of tokio's. Each sleeps on a descriptor, so there is no `SIGCHLD` handler.

use core::future::poll_fn;
use core::pin::pin;
use core::task::Poll;
use core::time::Duration;
use std::io;
use std::os::fd::RawFd;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::unix::pipe::{Receiver, Sender};
use tokio::runtime::Handle;
use tokio::time::{self, Instant};

use crate::command::{Command, Starting};
use crate::error::{Error, Step};
use crate::sys::{BorrowedFd, Errno, OwnedFd};
use crate::task::watch::{TIME_TO_DIE, TIME_TO_RELEASE};
use crate::task::{Capture, Captured, Child, Condition, Flow, Output, Pump};
use crate::types::{ExitStatus, Signal};

/// How often a child is looked at whose end no descriptor shows.
const TICK: Duration = Duration::from_millis(5);
/// The same for a child that somebody may have stopped before its exec.
const SLOW_TICK: Duration = Duration::from_millis(100);

/// The result has to be dropped before `fd` is closed.
#[allow(deprecated, reason = "its successor needs a much later tokio")]
fn register(fd: BorrowedFd<'_>, interest: Interest) -> Result<AsyncFd<RawFd>, Errno> {
    AsyncFd::with_interest(fd.as_raw_fd(), interest).map_err(errno_of)
}

fn errno_of(error: io::Error) -> Errno {
    Errno::from_io(&error).unwrap_or(Errno::CANCELED)
}

/// Waits until `fd` is readable, or a moment if that cannot be told.
async fn readable(fd: Option<BorrowedFd<'_>>) {
    match fd.map(|fd| register(fd, Interest::READABLE)) {
        Some(Ok(registered)) if registered.readable().await.is_ok() => {}
        _ => time::sleep(TICK).await,
    }
}

/// `None` if the deadline comes first.
async fn until<T>(deadline: Option<Instant>, future: impl Future<Output = T>) -> Option<T> {
    match deadline {
        Some(deadline) => time::timeout_at(deadline, future).await.ok(),
        None => Some(future.await),
    }
}

/// Reaps a child whose handle is dropped, in a task of its own.
fn reap_later(child: &mut Child) {
    if let (Ok(None), Ok(runtime)) = (child.try_wait(), Handle::try_current()) {
        let mut heir = child.hand_over();
        runtime.spawn(async move { heir.wait_async().await });
    }
}

/// If the runtime ends before that task has run, dropping the task reaps.
fn kill_and_reap_later(child: &mut Child) {
    let Ok(runtime) = Handle::try_current() else { return child.kill_and_reap() };
    if child.kill_with_group(Signal::KILL).is_ok() {
        let mut heir = child.hand_over();
        heir.extras.on_drop = Some(Child::kill_and_reap);
        runtime.spawn(async move { heir.wait_async().await });
    }
}

/// As [`Child::kill_and_reap`]. If it gives up, the drop of the handle leaves the rest to a task.
async fn kill_and_reap(child: &mut Child) -> Result<Option<ExitStatus>, Error> {
    child.kill_with_group(Signal::KILL)?;
    let _ = time::timeout(TIME_TO_DIE, readable(child.pidfd().ok())).await;
    Ok(time::timeout(TIME_TO_RELEASE, child.wait_async()).await.ok().and_then(Result::ok))
}

/// A `Starting` whose drop does not wait for the child to die.
struct Pending(Option<Starting>);

impl Drop for Pending {
    fn drop(&mut self) {
        let Some(mut starting) = self.0.take() else { return };
        let is_dying = starting.child_mut().is_some_and(|child| {
            child.kill_with_group(Signal::KILL).is_ok() && child.condition() != Condition::Gone
        });
        if let (true, Ok(runtime)) = (is_dying, Handle::try_current()) {
            runtime.spawn(async move {
                readable(starting.child_mut().and_then(|child| child.own_pidfd())).await
            });
        }
    }
}

impl Pending {
    async fn is_ready(&self) -> Result<(), Error> {
        let starting = self.0.as_ref().ok_or(Errno::CHILD)?;
        let (mut wakes, mut pause) = (0, Duration::from_millis(1));
        while !starting.is_ready()? {
            match starting.poller() {
                // It can be readable a moment too soon, or for long if a hook has closed the wrong descriptor.
                Some(poller) if wakes < 8 => {
                    wakes +=
                        u32::from(time::timeout(SLOW_TICK, readable(Some(poller))).await.is_ok())
                }
                _ => {
                    time::sleep(pause).await;
                    pause = SLOW_TICK.min(pause + pause / 2);
                }
            }
        }
        Ok(())
    }

    fn finish(mut self, on_drop: fn(&mut Child)) -> Result<Child, Error> {
        let mut child = self.0.take().ok_or(Errno::CHILD)?.finish()?;
        child.extras.on_drop =
            Some(if child.extras.on_drop.is_some() { kill_and_reap_later } else { on_drop });
        Ok(child)
    }
}

/// Serves the pipes until each has ended.
async fn run_pump(pump: &mut Pump<'_>) -> Result<(), Error> {
    let failed = Error::at(Step::Wait);
    pump.never_block().map_err(&failed)?;
    let mut registered = [None, None, None];
    for (index, pipe) in
        pump.pipes.iter().enumerate().filter_map(|(index, pipe)| Some((index, pipe.as_ref()?)))
    {
        let interest = if index == 0 { Interest::WRITABLE } else { Interest::READABLE };
        registered[index] = Some(register(pipe.as_fd(), interest).map_err(&failed)?);
    }
    let turn = |context: &mut core::task::Context<'_>| {
        // A piece of each in turn, until all would block or tokio wants the thread for another task.
        let mut has_moved = true;
        while core::mem::take(&mut has_moved) {
            for (index, place) in registered.iter_mut().enumerate() {
                let Some(fd) = place else { continue };
                let ready = if index == 0 {
                    fd.poll_write_ready(context)
                } else {
                    fd.poll_read_ready(context)
                };
                let Poll::Ready(mut guard) = ready.map_err(errno_of)? else { continue };
                has_moved = true;
                match pump.advance(index)? {
                    Flow::Moved(_) => {}
                    Flow::Blocked => guard.clear_ready(),
                    Flow::Ended => (*place, pump.pipes[index]) = (None, None),
                }
            }
        }
        if registered.iter().all(Option::is_none) { Poll::Ready(Ok(())) } else { Poll::Pending }
    };
    poll_fn(turn).await.map_err(failed)
}

/// These need the feature `tokio`, and a runtime with its I/O and time drivers.
///
/// Nothing that holds the child up, such as a FIFO or a slow file system, holds up the runtime. The first poll
/// pays the [cost](Self#cost) of the clone, looks up the sources of mounts for a new user namespace, and waits up to a
/// millisecond for the exec. It waits longer only for a child that has not run at all. After a tenth of a second, it
/// ends that child as a drop of a [`Starting`] does, and starts another.
///
/// Dropping a future kills its child, with the process group that it leads, and a task of the runtime reaps it.
///
/// [`parent_death_signal`](Self::parent_death_signal) fires when the spawning **thread** ends. In a pool of threads,
/// such as that of `spawn_blocking`, that can be at any time.
impl Command<'_> {
    /// As [`spawn`](Self::spawn). If the handle is dropped within a runtime, a task reaps the child when it ends.
    ///
    /// ```
    /// use bareclone::{Command, Stdio};
    /// use tokio::{io::AsyncReadExt, net::unix::pipe::Receiver};
    ///
    /// # tokio::runtime::Runtime::new()?.block_on(async {
    /// let mut child = Command::new("echo").arg("hello").stdout(Stdio::piped()).spawn_async().await?;
    /// let mut text = String::new();
    /// Receiver::try_from(child.stdout.take().unwrap())?.read_to_string(&mut text).await?;
    /// assert!(child.wait_async().await?.success() && text == "hello\n");
    /// # Ok::<(), std::io::Error>(()) })?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of `spawn` and of `start`.
    pub async fn spawn_async(&self) -> Result<Child, Error> {
        self.finish_async(reap_later).await
    }

    async fn finish_async(&self, on_drop: fn(&mut Child)) -> Result<Child, Error> {
        let pending = Pending(Some(self.start_job()?));
        pending.is_ready().await?;
        pending.finish(on_drop)
    }

    /// As [`output`](Self::output).
    ///
    /// # Errors
    ///
    /// Those of `output` and of `start`.
    pub async fn output_async(&self) -> Result<Output, Error> {
        let mut child = self.with_pipes()?.finish_async(kill_and_reap_later).await?;
        let mut pump = Pump::new(&mut child, None, Capture::new());
        run_pump(&mut pump).await?;
        let [stdout, stderr] = pump.collected;
        Ok(Output { status: child.wait_async().await?, stdout, stderr })
    }

    /// As [`capture`](Self::capture).
    ///
    /// # Errors
    ///
    /// Those of `capture` and of `start`.
    pub async fn capture_async(&self, capture: Capture<'_>) -> Result<Captured, Error> {
        let deadline = capture.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let (command, feed) = self.with_input(&capture)?;
        let mut starting = command.start_job()?;
        let mut pump = Pump::new(starting.child_mut().ok_or(Errno::CHILD)?, feed, capture);
        let mut pending = Pending(Some(starting));
        if until(deadline, pending.is_ready()).await.transpose()?.is_none() {
            kill_and_reap(pending.0.as_mut().and_then(Starting::child_mut).ok_or(Errno::CHILD)?)
                .await?;
            return Captured::new(pump, None, true);
        }
        let mut child = pending.finish(kill_and_reap_later)?;
        let run = async {
            let (mut pipes, mut end, mut are_open) =
                (pin!(run_pump(&mut pump)), pin!(child.wait_async()), true);
            // The end first, since a flood of output uses up the task's turn.
            poll_fn(|context| {
                let end = end.as_mut().poll(context);
                if end.is_pending() && are_open {
                    are_open = pipes.as_mut().poll(context)?.is_pending();
                }
                end
            })
            .await
        };
        if let Some(status) = until(deadline, run).await {
            return Captured::new(pump, Some(status?), false);
        }
        Captured::new(pump, kill_and_reap(&mut child).await?, true)
    }
}

impl Child {
    /// As [`wait`](Self::wait), with the feature `tokio`, but only for the child's end. Dropping the future loses
    /// nothing.
    ///
    /// # Errors
    ///
    /// As for `wait`.
    pub async fn wait_async(&mut self) -> Result<ExitStatus, Error> {
        self.stdin = None;
        let mut can_sleep = true;
        loop {
            if let Some(status) = self.try_wait()?.filter(ExitStatus::has_ended) {
                return Ok(status);
            }
            // The pidfd stays readable while another process, as tracer, holds the status back.
            readable(core::mem::take(&mut can_sleep).then(|| self.pidfd().ok()).flatten()).await;
        }
    }
}

/// For a child's [`stdout`](Child::stdout) or [`stderr`](Child::stderr), within a runtime.
impl TryFrom<OwnedFd> for Receiver {
    type Error = io::Error;

    fn try_from(pipe: OwnedFd) -> io::Result<Self> {
        Self::from_owned_fd(pipe.into())
    }
}

/// For a child's [`stdin`](Child::stdin), within a runtime.
impl TryFrom<OwnedFd> for Sender {
    type Error = io::Error;

    fn try_from(pipe: OwnedFd) -> io::Result<Self> {
        Self::from_owned_fd(pipe.into())
    }
}

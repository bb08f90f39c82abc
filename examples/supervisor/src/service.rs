//! The life of one service. Nothing here waits for it.

use core::fmt::Display;
use core::mem;
use core::time::Duration;

use bareclone::{
    BorrowedFd, Child, Command, ExitStatus, FdMap, OpenFlags, Pid, Signal, Starting, process,
};

use crate::config::Config;
use crate::log::Log;
use crate::now;

const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(30);
/// A run of this length puts the delay back to the first.
const HEALTHY_RUN: Duration = Duration::from_secs(10);

enum State {
    /// It does not start before this time.
    Resting(Duration),
    /// It starts when a client connects.
    Listening,
    /// Its process exists, and may not have execed yet.
    Starting(Starting),
    Running(Child),
    Stopped,
}

pub struct Service {
    config: Config,
    log: Log,
    state: State,
    started: Duration,
    delay: Duration,
    is_stopping: bool,
}

impl Service {
    pub fn new(config: Config, log: Log) -> Self {
        let (state, started) = (State::Resting(Duration::ZERO), Duration::ZERO);
        Self { config, log, state, started, delay: FIRST_DELAY, is_stopping: false }
    }

    pub fn is_alive(&self) -> bool {
        self.pid().is_some()
    }

    /// When to call [`advance`](Self::advance), even if no descriptor is readable.
    pub fn deadline(&self) -> Option<Duration> {
        if let State::Resting(until) = self.state { Some(until) } else { None }
    }

    /// What to poll: the log, and whatever ends the present state.
    pub fn fds(&self) -> [Option<BorrowedFd<'_>>; 2] {
        let awaited = match &self.state {
            State::Listening => self.config.socket.as_ref().map(|socket| socket.as_fd()),
            State::Starting(starting) => Some(starting.as_fd()),
            _ => None,
        };
        [Some(self.log.as_fd()), awaited]
    }

    /// Takes which of [`fds`](Self::fds) are readable.
    pub fn advance(&mut self, [has_output, is_ready]: [bool; 2]) {
        match self.state {
            State::Resting(until) if now() < until => {}
            State::Resting(_) if self.config.socket.is_some() => self.state = State::Listening,
            State::Resting(_) => self.start(),
            State::Listening if is_ready => self.start(),
            State::Starting(_) if is_ready => self.finish_starting(),
            _ => {}
        }
        if has_output {
            self.log.copy();
        }
    }

    /// Takes the end of any process.
    pub fn reaped(&mut self, pid: Pid, status: ExitStatus) {
        if self.pid() != Some(pid) {
            return;
        }
        self.finish_starting();
        if let State::Running(child) = &mut self.state {
            child.mark_reaped(pid, status);
            // From Linux 6.9 on, this ends whatever it has left in its group.
            let _ = child.kill_group(Signal::KILL);
            self.ended(status);
        }
    }

    /// Signals the service, which will not start again.
    pub fn stop(&mut self, signal: Signal) {
        self.is_stopping = true;
        match self.pid() {
            // We have not reaped it, so the number is still its own. It may not lead a group yet.
            Some(pid) => {
                _ = process::kill_group(pid, signal).or_else(|_| process::kill(pid, signal))
            }
            None => self.state = State::Stopped,
        }
    }

    fn pid(&self) -> Option<Pid> {
        match &self.state {
            State::Starting(starting) => Some(starting.pid()),
            State::Running(child) => Some(child.pid()),
            _ => None,
        }
    }

    fn start(&mut self) {
        let Config { command, input, socket } = &self.config;
        let fds = [
            // The child opens it, so a FIFO or a slow file system holds up only the child.
            input
                .as_ref()
                .map_or(FdMap::null(0), |path| FdMap::open(path, OpenFlags::RDONLY, 0, 0)),
            FdMap::same_as(1, 2),
            socket.as_ref().map_or(FdMap::close(3), |socket| FdMap::new(socket, 3)),
        ];
        self.started = now();
        let starting = Command::clone(command).fds(&fds).start();
        match starting {
            Ok(starting) => self.state = State::Starting(starting),
            Err(error) => self.ended(format_args!("did not start: {error}")),
        }
    }

    /// The child has execed or ended by now, so `finish` does not wait.
    fn finish_starting(&mut self) {
        match mem::replace(&mut self.state, State::Stopped) {
            State::Starting(starting) => match starting.finish() {
                Ok(child) => self.state = State::Running(child),
                Err(error) => self.ended(format_args!("did not start: {error}")),
            },
            other => self.state = other,
        }
    }

    fn ended(&mut self, how: impl Display) {
        if self.is_stopping {
            self.state = State::Stopped;
            return self.log.note(how);
        }
        if now() - self.started >= HEALTHY_RUN {
            self.delay = FIRST_DELAY;
        }
        self.log.note(format_args!("{how}, and rests for {} ms", self.delay.as_millis()));
        self.state = State::Resting(now() + self.delay);
        self.delay = LONGEST_DELAY.min(self.delay * 2);
    }
}

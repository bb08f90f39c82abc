//! Standing between a shell and a program, so that the two work together as if nothing did.
//!
//! The shell knows only this process. So signals are passed on to the program, and when the program
//! stops or is interrupted, this process does the same.

use bareclone::rt::eprintln;
use bareclone::{
    BorrowedFd, Child, Command, Errno, Error, ExitStatus, OpenFlags, OwnedFd, Pid, Signal,
    SignalFd, SignalInfo, SignalSet, process,
};

/// The process group that the program starts in.
#[derive(Clone, Copy, PartialEq)]
pub enum Group {
    /// Ours, where it shares the terminal with the rest of a pipeline or a script.
    Shared,
    /// Ours if we may be a shell's job, and otherwise its own.
    SharedUnderShell,
    /// Its own.
    Own,
    /// Its own, all of which gets the signals that are passed on.
    Signalled,
}

/// A running program.
pub struct Job<'a> {
    own_pid: Pid,
    child: Child,
    signals: SignalFd,
    signals_group: bool,
    /// The controlling terminal.
    terminal: Option<BorrowedFd<'a>>,
    leads_session: bool,
    /// Whether the program's own group is to have the terminal whenever this job has it.
    wants_terminal: bool,
    /// The signal that asked us to stop, and the one that has stopped the program.
    asked_to_stop: Option<Signal>,
    stopped: Option<Signal>,
    /// The signal by which we have followed that stop.
    followed: Option<Signal>,
    was_interrupted: bool,
}

/// How the program ended.
pub struct Ending {
    /// Its exit code, or 128 plus the signal that killed it.
    pub code: i32,
    /// Whether `SIGINT` killed it.
    pub by_interrupt: bool,
    /// Whether this process got a `SIGINT` meanwhile.
    pub was_interrupted: bool,
}

impl Ending {
    /// Exits in the same way. A shell ends a loop at Ctrl-C only if its command died by `SIGINT`.
    pub fn follow(self) -> ! {
        if self.by_interrupt { process::die_by(Signal::INT) } else { process::exit(self.code) }
    }
}

impl<'a> Job<'a> {
    /// Starts the program, with the signal mask and the ignored signals that we were given. `terminal`
    /// is from [`open_terminal`], and `spawn` makes the child from the finished command.
    #[inline]
    pub fn start<E: From<Errno>>(
        command: &mut Command<'a>,
        terminal: Option<&'a OwnedFd>,
        group: Group,
        spawn: impl FnOnce(&Command<'_>) -> Result<Child, E>,
    ) -> Result<Self, E> {
        // Blocked from the start, so that no signal is missed and none needs a handler.
        let mask = SignalSet::all().block()?;
        let signals = SignalFd::new(SignalSet::all())?;
        // An ignored SIGCHLD is inherited, and would throw exit statuses away.
        SignalSet::empty().with(Signal::CHLD).reset_to_default()?;

        let (own_pid, terminal) = (process::id(), terminal.map(OwnedFd::as_fd));
        let leads_session = process::session_of(own_pid)? == Some(own_pid);
        let has_own_group = match group {
            Group::Shared => false,
            Group::SharedUnderShell => leads_session || terminal.is_none(),
            Group::Own | Group::Signalled => true,
        };
        // In a pipeline, a pager may need the terminal. There the program gets it only once it asks.
        let is_alone = || BorrowedFd::STDIN.is_foreground() && BorrowedFd::STDOUT.is_foreground();
        let wants_terminal = has_own_group && terminal.is_some() && (leads_session || is_alone());

        command.signal_mask(mask).keep_sigpipe(true);
        if has_own_group {
            command.process_group(0);
        }
        if let Some(terminal) = terminal.filter(|fd| wants_terminal && fd.is_foreground()) {
            command.foreground(terminal);
        }
        Ok(Self {
            own_pid,
            child: spawn(command)?,
            signals,
            signals_group: group == Group::Signalled,
            terminal,
            leads_session,
            wants_terminal,
            asked_to_stop: None,
            stopped: None,
            followed: None,
            was_interrupted: false,
        })
    }

    pub fn pid(&self) -> Pid {
        self.child.pid()
    }

    /// Those that the job needs.
    pub fn descriptors(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [Some(self.signals.as_fd()), self.terminal]
    }

    /// Looks after the program until it ends, and reaps orphans. `observe` sees each signal that is
    /// meant for the program, before it is passed on.
    pub fn run(mut self, mut observe: impl FnMut(&Child, Signal)) -> Result<Ending, Error> {
        loop {
            let info = match self.stopped.map_or(Ok(None), |_| self.signals.try_read())? {
                Some(info) => info,
                // Only when no signal is left, since a SIGCONT may have overtaken the stop.
                None if self.follow_stop()? => continue,
                None => self.signals.read()?,
            };
            self.was_interrupted |= info.signal() == Signal::INT;
            let (was_stopped, change) = (self.stopped.is_some(), self.reap()?);
            if let Some(status) = change.filter(ExitStatus::has_ended) {
                self.look_for_interrupt()?;
                return Ok(self.finish(status));
            }
            match info.signal() {
                Signal::CHLD => {}
                // The program has moved on since this SIGCONT, and a second could undo the next Ctrl-Z.
                Signal::CONT if change.is_some() && (was_stopped || self.hears_the_shell()) => {
                    self.follow_terminal();
                }
                Signal::CONT => self.resume(),
                _ if info.sender() == Some(self.own_pid) => {}
                signal => {
                    observe(&self.child, signal);
                    self.pass_on(info);
                }
            }
        }
    }

    /// The Ctrl-C that has ended the program may be among the signals that we have yet to read. Those
    /// with low numbers come first, and the limit keeps a flood of signals from holding us.
    fn look_for_interrupt(&mut self) -> Result<(), Errno> {
        for _ in 0..16 {
            let Some(info) = self.signals.try_read()? else { break };
            self.was_interrupted |= info.signal() == Signal::INT;
        }
        Ok(())
    }

    /// Takes every event, since one SIGCHLD can stand for many. Returns the program's latest.
    fn reap(&mut self) -> Result<Option<ExitStatus>, Error> {
        let mut change = None;
        while let Some(event) = process::try_wait_event()? {
            let status = event.status();
            if event.pid() == self.child.pid() {
                (change, self.stopped, self.followed) =
                    (Some(status), status.stopped_signal(), None);
                self.asked_to_stop.take_if(|_| status.continued());
                if status.has_ended() {
                    break;
                }
            }
        }
        Ok(change)
    }

    fn pass_on(&mut self, info: SignalInfo) {
        let signal = info.signal();
        let is_stop = matches!(signal, Signal::TSTP | Signal::TTIN | Signal::TTOU);
        if is_stop {
            (self.asked_to_stop, self.followed) = (Some(signal), None);
        }
        // A terminal signals a whole group, except that it tells only the session's leader of a hang-up.
        let was_for_group = info.sender_uid().is_none()
            && (is_stop
                || matches!(signal, Signal::INT | Signal::QUIT | Signal::WINCH)
                || signal == Signal::HUP && !self.leads_session);
        if !was_for_group || self.own_group().is_some() {
            self.send(signal, was_for_group);
        }
    }

    fn send(&self, signal: Signal, to_group: bool) {
        let group = self.own_group().filter(|_| to_group || self.signals_group);
        // We alone reap the program, so its PID and its group's number are still its own.
        let sent = match group {
            Some(group) => process::kill_group(group, signal),
            None => process::kill(self.child.pid(), signal),
        };
        if let Err(errno) = sent {
            eprintln!("cannot forward signal {}: {errno}", signal.as_raw() as u32);
        }
    }

    /// If the program has stopped for the terminal's sake, stops too, until the shell continues us.
    /// Returns whether it did anything.
    fn follow_stop(&mut self) -> Result<bool, Error> {
        let Some(stop) = self.stopped else { return Ok(false) };
        if let Some(signal) = self.followed {
            // No SIGCONT came, so the kernel dropped our stop: there is no shell to undo it, and the
            // program must go on. If our group is outside our PID namespace, its leader decides that.
            let is_named = process::group_of(self.own_pid)?.is_some();
            if signal == Signal::TSTP && self.terminal.is_some() && is_named {
                self.resume();
            }
            return Ok(false);
        }
        let group = self.own_group();
        let holds_terminal = group.is_some() && self.foreground() == group;
        let signal = match self.asked_to_stop {
            Some(signal) => signal,
            // Some programs answer Ctrl-Z with SIGSTOP.
            None if stop == Signal::STOP && holds_terminal && !self.leads_session => Signal::TSTP,
            // Whoever else has stopped the program will continue it, and not us.
            None if stop == Signal::STOP || self.terminal.is_none() => return Ok(false),
            None => stop,
        };

        if group.is_some() && self.asked_to_stop.is_none() {
            self.wants_terminal |= holds_terminal || signal != Signal::TSTP;
            if signal != Signal::TSTP && self.is_foreground() {
                self.resume();
                return Ok(true);
            }
            // The rest of our job has not heard of it yet.
            process::kill_group(None, signal)?;
        } else if self.own_pid.as_raw() != 1 {
            // A PID 1 cannot stop itself, and the attempt would cancel a pending SIGCONT.
            process::raise(signal)?;
        }
        self.followed = Some(signal);
        SignalSet::all().without(signal).set_mask()?;
        SignalSet::all().set_mask()?;
        Ok(true)
    }

    fn resume(&mut self) {
        self.follow_terminal();
        if self.stopped.take().is_some() || !self.hears_the_shell() {
            self.send(Signal::CONT, true);
        }
        self.asked_to_stop = None;
    }

    /// Whether the shell's SIGCONT reaches the program too, with no stop of ours that could come later.
    fn hears_the_shell(&self) -> bool {
        self.asked_to_stop.is_none() && self.own_group().is_none()
    }

    /// Hands the terminal on if the shell has continued us with `fg`, and not with `bg`.
    fn follow_terminal(&self) {
        if let (Some(terminal), Some(group)) = (self.terminal, self.own_group())
            && self.wants_terminal
            && self.is_foreground()
        {
            let _ = terminal.give_foreground(group);
        }
    }

    fn finish(self, status: ExitStatus) -> Ending {
        let code = status.code().unwrap_or(128 + status.signal().map_or(0, Signal::as_raw));
        let by_interrupt = status.signal() == Some(Signal::INT);
        let foreground = self.foreground();
        if by_interrupt && !self.was_interrupted && foreground == Some(self.child.pid()) {
            // Ctrl-C went to the program's group alone. A script that runs us must hear of it too.
            let _ = process::kill_group(None, Signal::INT);
        }
        if let (Some(terminal), Some(group)) = (self.terminal, foreground) {
            // An init or a shell inside may have left the terminal to a group that is now empty. Only
            // such a group cannot be given the terminal that it has.
            let is_empty =
                || process::group_of(group).is_err() && terminal.give_foreground(group).is_err();
            if group == self.child.pid() || is_empty() {
                let _ = terminal.take_foreground();
            }
        }
        Ending { code: code.min(255), by_interrupt, was_interrupted: self.was_interrupted }
    }

    /// The program's group, unless that is ours. A program can leave ours at any time.
    fn own_group(&self) -> Option<Pid> {
        let group = process::group_of(self.child.pid());
        group.ok().flatten().filter(|_| group != process::group_of(self.own_pid))
    }

    fn foreground(&self) -> Option<Pid> {
        self.terminal?.foreground().ok()?
    }

    fn is_foreground(&self) -> bool {
        self.terminal.is_some_and(|terminal| terminal.is_foreground())
    }
}

/// The controlling terminal. A container may have one and no `/dev/tty`.
pub fn open_terminal() -> Option<OwnedFd> {
    let stdio = [BorrowedFd::STDIN, BorrowedFd::STDOUT, BorrowedFd::STDERR];
    match stdio.into_iter().find(|fd| fd.foreground().is_ok()) {
        Some(fd) => fd.try_clone_to_owned().ok(),
        None => OwnedFd::open(c"/dev/tty", OpenFlags::NONBLOCK, 0).ok(),
    }
}

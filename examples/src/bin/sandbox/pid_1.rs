//! Making up for what the kernel spares a PID 1: no signal has its default action there.

use core::fmt::Write;
use core::time::Duration;

use bareclone::{Error, OpenFlags, OwnedFd, Pid, Signal, SignalSet, nr, process};
use examples::{Ending, Job};

use crate::text::Text;

pub fn run(job: Job<'_>) -> Result<Ending, Error> {
    let mut ending = job.run(|program, signal| match signal {
        Signal::TSTP | Signal::TTIN | Signal::TTOU => {
            let_it_answer(program.pid(), signal);
            // SIGSTOP from outside its namespace is the only signal that stops it.
            let _ = program.kill(Signal::STOP);
        }
        // The terminal has sent these already, so it is too late to look for a handler.
        Signal::INT | Signal::QUIT => {}
        Signal::URG | Signal::WINCH => {}
        // The program goes with us, by its parent-death signal.
        _ if would_drop(program.pid(), signal) => process::die_by(signal),
        _ => {}
    })?;
    // It cannot die by SIGINT, and this code is how an init or a shell says that it would have.
    ending.by_interrupt |= ending.was_interrupted && ending.code == 128 + Signal::INT.as_raw();
    Ok(ending)
}

/// Gives a program that takes `signal` a second or so to act on it: an editor restores the screen, and
/// an init passes the signal on.
fn let_it_answer(program: Pid, signal: Signal) {
    for _ in 0..1000 {
        let is_busy = Status::of(program).is_some_and(|status| {
            let is_running =
                status.field("State:").is_some_and(|state| state.starts_with(['R', 'D']));
            // One that is asleep may have yet to take it.
            status.has(&["ShdPnd:"], signal)
                || is_running && status.has(&["SigBlk:", "SigCgt:"], signal)
        });
        if !is_busy {
            return;
        }
        // No signal is in the set, so this only sleeps.
        let _ = SignalSet::empty().wait_timeout(Duration::from_millis(1));
    }
}

/// Whether the program has made no arrangement for `signal`, as far as /proc tells.
fn would_drop(program: Pid, signal: Signal) -> bool {
    // During sigwait(3), the signals that it waits for do not show as blocked.
    // Some kernels name no function in `wchan`, and `syscall` takes the right to trace the program.
    let is_in_sigwait = || {
        let number = |call: Text| call.as_str().split(' ').next()?.parse().ok();
        read(program, "wchan").is_some_and(|call| call.as_str().contains("sigtimedwait"))
            || read(program, "syscall").and_then(number) == Some(nr::RT_SIGTIMEDWAIT)
    };
    let masks = ["SigBlk:", "SigIgn:", "SigCgt:", "ShdPnd:"];
    !is_in_sigwait()
        && Status::of(program).is_some_and(|status| !status.has(&masks, signal))
        && !is_in_sigwait()
}

/// The start of one of a process's files in /proc.
fn read(process: Pid, file: &str) -> Option<Text> {
    let mut text = Text::new();
    write!(text, "/proc/{process}/{file}").ok()?;
    let file = OwnedFd::open(text.as_str(), OpenFlags::RDONLY, 0).ok()?;
    text.fill_from(&file).ok().map(|()| text)
}

/// A process's `status` file.
struct Status(Text);

impl Status {
    fn of(child: Pid) -> Option<Self> {
        let status = Self(read(child, "status")?);
        // The /proc of another PID namespace would show some other process.
        (status.field("PPid:")?.parse() == Ok(process::id().as_raw())).then_some(status)
    }

    fn field(&self, name: &str) -> Option<&str> {
        self.0.as_str().lines().find_map(|line| line.strip_prefix(name)).map(str::trim_ascii)
    }

    /// Whether any of these masks has `signal`, or cannot be read.
    fn has(&self, masks: &[&str], signal: Signal) -> bool {
        masks.iter().any(|name| {
            let mask = self.field(name).and_then(|mask| u128::from_str_radix(mask, 16).ok());
            mask.is_none_or(|mask| mask >> (signal.as_raw() - 1) & 1 != 0)
        })
    }
}

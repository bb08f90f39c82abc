//! A container's PID 1: runs one program, forwards signals to it, and reaps orphans.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::ffi::CStr;

use bareclone::process::{self, Reaped};
use bareclone::rt::{Start, eprintln, println};
use bareclone::{BorrowedFd, CStrs, Child, Command, Errno, Error, Signal, SignalSet, Step};

bareclone::entry!(main);

const USAGE: &str = "\
usage: init [--] PROGRAM [ARG...]

Runs PROGRAM, forwards signals to it, gives it the terminal, and reaps orphans.
Exits with PROGRAM's status, or 128 plus the signal that killed it; with 127 if
it is not found, 126 if it cannot be executed, and 125 if init itself fails.
A PROGRAM that is stopped, as by Ctrl-Z, keeps the terminal until it gets SIGCONT.";

const OWN_FAILURE: i32 = 125;

fn main(start: Start) -> i32 {
    let mut args = start.args();
    let program = match args.nth(1) {
        Some(word) if word == c"--help" || word == c"-h" => {
            println!("{USAGE}");
            return 0;
        }
        Some(word) if word == c"--" => args.next(),
        word => word.filter(|word| !word.to_bytes().starts_with(b"-")),
    };
    let Some(program) = program else {
        eprintln!("{USAGE}");
        return OWN_FAILURE;
    };
    run(program, args, start.environ()).unwrap_or_else(|error| {
        eprintln!("init: {}: {error}", program.to_bytes().escape_ascii());
        match (error.step(), error.errno()) {
            (Step::Exec, Errno::NOENT) => 127,
            (Step::Exec, _) => 126,
            _ => OWN_FAILURE,
        }
    })
}

fn run<'a>(program: &'a CStr, args: CStrs<'a>, environ: CStrs<'a>) -> Result<i32, Error> {
    // Blocked from the start, so that no signal is missed and none needs a handler.
    SignalSet::all().block()?;
    // An ignored SIGCHLD is inherited, and would throw exit statuses away.
    SignalSet::empty().with(Signal::CHLD).reset_to_default()?;
    if process::id().as_raw() != 1 {
        process::set_subreaper(true)?;
    }

    let mut command = Command::new(program);
    command.args(args.as_slice()).environ(environ.as_slice()).inherit_fds(true);
    // In a group of its own, the program gets each Ctrl-C once: from the terminal, and not from us too.
    let stdio = [BorrowedFd::STDIN, BorrowedFd::STDOUT, BorrowedFd::STDERR];
    let Some(terminal) = stdio.into_iter().find(BorrowedFd::is_foreground) else {
        return supervise(&command.process_group(0).spawn()?);
    };
    let code = supervise(&command.foreground(terminal).spawn()?);
    // Give the terminal back to whatever shares our group. As PID 1, we may not be able to name that.
    let _ = terminal.take_foreground();
    code
}

fn supervise(child: &Child) -> Result<i32, Error> {
    loop {
        match SignalSet::all().wait()? {
            // One SIGCHLD can stand for many children.
            Signal::CHLD => {
                while let Reaped::Child(pid, status) = process::try_reap()? {
                    if pid == child.pid() {
                        let signal = status.signal().map_or(0, Signal::as_raw);
                        return Ok(status.code().unwrap_or(128 + signal));
                    }
                }
            }
            signal => {
                if let Err(error) = child.kill(signal) {
                    eprintln!("init: cannot forward {signal}: {error}");
                }
            }
        }
    }
}

//! Connects a container to its user: the terminal, signals and the exit code.

use std::io::{Read, copy, stdin, stdout};
use std::{fs::File, os::fd::AsFd, os::fd::OwnedFd, os::unix::net::UnixStream, sync::Arc, thread};

use anyhow::{Context, Result};
use bareclone::{Child, Errno, Signal, SignalSet, process};
use rustix::termios::{self, OptionalActions::Now, Winsize};
use sendfd::SendWithFd;

pub fn size() -> Winsize {
    let unknown = Winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    termios::tcgetwinsize(stdin()).unwrap_or(unknown)
}

pub fn send_terminal(child: &mut Child, socket: UnixStream) -> Result<usize> {
    let master = child.take_terminal().context("there is no terminal")?;
    socket.send_with_fd(b"/dev/ptmx", &[master.as_raw_fd()]).context("--console-socket")
}

/// Relays signals, which must be blocked, and the terminal. Gives the exit code as a shell does.
pub fn wait(child: &mut Child) -> Result<i32> {
    let master = child.take_terminal().map(|master| Arc::new(File::from(OwnedFd::from(master))));
    let modes = termios::tcgetattr(stdin()).ok().filter(|_| master.is_some());
    if let Some(mut raw) = modes.clone() {
        raw.make_raw();
        termios::tcsetattr(stdin(), Now, &raw)?;
    }
    let output = master.clone().map(relay).transpose()?;
    while child.try_wait()?.is_none() {
        match (SignalSet::all().wait()?, &master) {
            (Signal::CHLD, _) => {}
            (Signal::WINCH, Some(master)) => _ = termios::tcsetwinsize(master, size()),
            (Signal::PIPE, Some(_)) => _ = child.kill(Signal::KILL),
            (signal, _) => _ = child.kill(signal),
        }
    }
    output.map(thread::JoinHandle::join);
    modes.map(|modes| termios::tcsetattr(stdin(), Now, &modes));
    let status = child.wait()?;
    Ok(status.code().unwrap_or(128 + status.signal().map_or(0, Signal::as_raw)))
}

/// Gives the thread that copies the output. `dyn` keeps `copy` from splicing, which locks a pipe.
fn relay(mut master: Arc<File>) -> std::io::Result<thread::JoinHandle<()>> {
    let mut output = File::from(stdout().as_fd().try_clone_to_owned()?);
    // Ctrl-D is a terminal's end of input.
    let (mut input, mut keys) = (stdin().chain(&b"\x04"[..]), master.clone());
    thread::Builder::new().spawn(move || copy(&mut input as &mut dyn Read, &mut keys))?;
    thread::Builder::new().spawn(move || {
        // The first EIO can overtake the last output. After another error, the program could block.
        let mut pass = || copy(&mut master as &mut dyn Read, &mut output);
        let result = pass().or_else(|_| pass());
        if result.is_err_and(|error| error.raw_os_error() != Some(Errno::IO.as_raw())) {
            _ = process::kill(process::id(), Signal::PIPE);
        }
    })
}

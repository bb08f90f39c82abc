//! Runs programs, and ends those that hang.

use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use libc::{SIGHUP, SIGINT, SIGKILL, SIGSTOP, SIGTERM};

use crate::{paths, report};

/// How long any one program may take.
const TIME_LIMIT: Duration = Duration::from_secs(900);
/// How long a compiler may say nothing.
const PATIENCE: Duration = Duration::from_secs(300);

/// A command from words that have no space in them.
pub fn cmd(words: &str) -> Command {
    let mut words = words.split_whitespace();
    let mut command = Command::new(words.next().expect("a program"));
    command.args(words);
    command
}

pub fn is_root() -> bool {
    // SAFETY: the call has no arguments.
    unsafe { libc::geteuid() == 0 }
}

pub fn signal(pid: u32, signal: i32) {
    // SAFETY: the call takes integers.
    unsafe { libc::kill(pid as i32, signal) };
}

/// Gives programs default signals and none of the descriptors that the driver has inherited, and sees to it
/// that none outlives the driver.
pub fn take_charge() {
    let open = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<i32> = open.filter_map(|fd| fd.file_name().to_str()?.parse().ok()).collect();
    // SAFETY: there is no other thread, and nothing relies on these signals or descriptors.
    unsafe {
        for number in (1..=libc::SIGRTMAX()).filter(|&number| number != libc::SIGPIPE) {
            libc::signal(number, libc::SIG_DFL);
        }
        for fd in open.into_iter().filter(|&fd| fd > 2) {
            libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC);
        }
    }
    let mut ends =
        signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP]).expect("handlers");
    thread::spawn(move || {
        ends.forever().next();
        // This silences the other threads, whose programs are about to be killed.
        let _silence = std::io::stdout().lock();
        clean_up();
        // SAFETY: the call takes an integer.
        unsafe { libc::_exit(130) }
    });
}

pub fn clean_up() {
    kill_below(std::process::id());
    paths::remove_scratch();
}

pub fn children_of(pid: u32) -> Vec<u32> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let lists: String =
        tasks.filter_map(|task| fs::read_to_string(task.path().join("children")).ok()).collect();
    lists.split_whitespace().filter_map(|child| child.parse().ok()).collect()
}

fn kill_below(pid: u32) {
    children_of(pid).into_iter().for_each(kill_tree);
}

/// It is stopped first, so that it starts no more.
fn kill_tree(pid: u32) {
    signal(pid, SIGSTOP);
    kill_below(pid);
    signal(pid, SIGKILL);
}

/// A running program, with both of its outputs as one. Dropping it kills the program and its descendants.
pub struct Session {
    pub child: Child,
    lines: Receiver<String>,
    deadline: Instant,
    /// What has been read so far.
    pub text: String,
}

impl Session {
    pub fn start(command: &mut Command) -> Result<Self> {
        report::log(&format!("$ {command:?}"));
        let (reader, writer) = std::io::pipe()?;
        let child = command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer).spawn();
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let child = child.with_context(|| format!("cannot run {:?}", command.get_program()))?;
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            for line in BufReader::new(reader).split(b'\n').map_while(Result::ok) {
                let _ = sender.send(String::from_utf8_lossy(&line).trim_end_matches('\r').into());
            }
        });
        Ok(Self { child, lines, deadline: Instant::now() + TIME_LIMIT, text: String::new() })
    }

    /// Adds a line to `text`.
    pub fn read_line(&mut self, silence: Duration) -> Result<(), RecvTimeoutError> {
        let left = self.deadline.checked_duration_since(Instant::now());
        let line = self.lines.recv_timeout(left.ok_or(RecvTimeoutError::Timeout)?.min(silence))?;
        self.add(&line);
        Ok(())
    }

    fn add(&mut self, line: &str) {
        report::log(line);
        self.text += line;
        self.text.push('\n');
    }

    /// Reads to the end. A program that hangs gets the status 124, and a last line that says so.
    pub fn finish(mut self, silence: Duration) -> Result<Ran> {
        let end = loop {
            if let Err(end) = self.read_line(silence) {
                break end;
            }
        };
        // It may have closed its outputs and gone on.
        let deadline = Instant::now() + silence;
        while end == RecvTimeoutError::Disconnected && Instant::now() < deadline {
            if let Some(status) = self.child.try_wait()? {
                let status = status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0));
                return Ok(Ran { status, text: std::mem::take(&mut self.text) });
            }
            thread::sleep(Duration::from_millis(1));
        }
        self.add(&format!("HUNG: silent for {} s, or out of time", silence.as_secs()));
        Ok(Ran { status: 124, text: std::mem::take(&mut self.text) })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            kill_tree(self.child.id());
            let _ = self.child.wait();
        }
    }
}

pub struct Ran {
    /// As a shell gives it.
    pub status: i32,
    pub text: String,
}

impl Ran {
    /// From the compiler's first error on, or else the end.
    pub fn excerpt(&self) -> String {
        let lines: Vec<_> = self.text.lines().collect();
        let first_error = lines.iter().position(|line| line.starts_with("error"));
        let start = first_error.unwrap_or(lines.len().saturating_sub(60));
        format!(
            "status {}, and it printed:\n{}",
            self.status,
            lines[start..lines.len().min(start + 60)].join("\n")
        )
    }
}

pub trait Run {
    /// Runs it to its end, whatever that is.
    fn ran(&mut self) -> Result<Ran>;

    /// It succeeds. Gives what it printed.
    fn read(&mut self) -> Result<String> {
        self.ends_with(0, "")
    }

    fn run(&mut self) -> Result<()> {
        self.read().map(drop)
    }

    /// It succeeds, and prints just that.
    fn says(&mut self, expected: &str) -> Result<()> {
        let said = self.read()?;
        ensure!(said == expected, "expected {expected:?}, but it printed {said:?}");
        Ok(())
    }

    /// It gives this status, and `part` is in what it printed.
    fn ends_with(&mut self, status: i32, part: &str) -> Result<String> {
        let ran = self.ran()?;
        ensure!(ran.status == status, "{}", ran.excerpt());
        ensure!(ran.text.contains(part), "expected {part:?}, but got {}", ran.excerpt());
        Ok(ran.text.trim_end_matches('\n').into())
    }
}

impl Run for Command {
    fn ran(&mut self) -> Result<Ran> {
        Session::start(self)?.finish(PATIENCE)
    }
}

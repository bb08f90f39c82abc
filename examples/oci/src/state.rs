//! What is kept between commands: a folder with a record of the process, and a FIFO until `start`.

use std::fs::{self, DirBuilder, File};
use std::os::{fd::AsFd, fd::OwnedFd, unix::fs::DirBuilderExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bareclone::{Child, Signal};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::{io::Errno, process as sys};

pub struct State(PathBuf);

impl State {
    pub fn at(root: &Path, id: &str) -> Result<Self> {
        ensure!(id.starts_with(char::is_alphanumeric) && !id.contains('/'), "{id:?} is not an ID");
        DirBuilder::new().recursive(true).mode(0o700).create(root).context("--root")?;
        Ok(Self(root.join(id)))
    }

    /// Takes the ID, or fails if a container has it.
    pub fn claim(&self, with_fifo: bool) -> Result<Option<File>> {
        DirBuilder::new().mode(0o700).create(&self.0).context(self.0.display().to_string())?;
        let make = || rustix::fs::mkfifoat(rustix::fs::CWD, self.0.join("fifo"), 0o600.into());
        let fifo = with_fifo.then(|| make().map_err(Into::into).and_then(|()| self.open_fifo()));
        fifo.transpose().inspect_err(|_| _ = self.remove())
    }

    /// For both reading and writing, which never waits for the other end.
    fn open_fifo(&self) -> Result<File> {
        Ok(File::options().read(true).write(true).open(self.0.join("fifo"))?)
    }

    pub fn record(&self, child: &Child) -> Result<()> {
        Ok(fs::write(self.0.join("record"), identity(child.pid().as_raw(), child.pidfd()?)?)?)
    }

    /// A pidfd for the container's process, unless that has ended.
    pub fn find(&self) -> Result<Option<OwnedFd>> {
        let record = fs::read_to_string(self.0.join("record")).context("no such container")?;
        let pid = record.split(' ').next().and_then(|pid| pid.parse().ok()).filter(|&pid| pid > 0);
        let pid = pid.and_then(sys::Pid::from_raw).context("its record has no PID")?;
        // The pidfd comes first. If its process then matches the record, no other can take its place.
        let pidfd = match sys::pidfd_open(pid, sys::PidfdFlags::empty()) {
            Err(Errno::SRCH | Errno::NOENT | Errno::INVAL) => return Ok(None),
            pidfd => pidfd?,
        };
        let found = identity(pid.as_raw_pid(), &pidfd);
        Ok((!ends(&pidfd, 0) && found? == record).then_some(pidfd))
    }

    pub fn start(&self) -> Result<()> {
        self.find()?.context("the container has stopped")?;
        let fifo = self.open_fifo().context("the container was started before")?;
        fs::remove_file(self.0.join("fifo"))?;
        Ok(rustix::io::write(fifo, b"!").map(drop)?)
    }

    pub fn kill(&self, signal: Signal) -> Result<()> {
        let pidfd = self.find()?.context("the container has stopped")?;
        Ok(Child::from_pidfd(pidfd.into())?.kill(signal)?)
    }

    pub fn delete(&self, force: bool) -> Result<()> {
        let is_recorded = fs::metadata(self.0.join("record")).is_ok_and(|file| file.len() > 0);
        if let Some(pidfd) = if is_recorded || !force { self.find()? } else { None } {
            ensure!(force || self.0.join("fifo").exists(), "the container is running: use -f");
            _ = sys::pidfd_send_signal(&pidfd, sys::Signal::KILL);
            ensure!(ends(&pidfd, 10), "the container has not ended 10 s after SIGKILL");
        }
        self.remove()
    }

    /// Only by name, so that a wrong --root costs no other file.
    pub fn remove(&self) -> Result<()> {
        _ = ["fifo", "record"].map(|name| fs::remove_file(self.0.join(name)));
        Ok(fs::remove_dir(&self.0)
            .or_else(|why| if self.0.exists() { Err(why) } else { Ok(()) })?)
    }
}

/// The PID, and what tells its process from any other that has it: the time of its start, the inode
/// of a pidfd, which from Linux 6.9 on is never used again, and the boot.
fn identity(pid: i32, pidfd: impl AsFd) -> Result<String> {
    let stat = String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/stat"))?).into_owned();
    let start =
        stat.rsplit(')').take(1).flat_map(|rest| rest.split(' ')).nth(20).context("stat")?;
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    Ok(format!("{pid} {start} {} {boot}", rustix::fs::fstat(pidfd)?.st_ino))
}

fn ends(pidfd: &OwnedFd, tv_sec: i64) -> bool {
    poll(&mut [PollFd::new(pidfd, PollFlags::IN)], Some(&Timespec { tv_sec, tv_nsec: 0 })) == Ok(1)
}

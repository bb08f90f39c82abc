//! Keeps a folder of services running, from one poll loop. It can be PID 1.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

extern crate alloc;

mod config;
mod log;
mod service;

use alloc::vec::Vec;
use core::time::Duration;

use bareclone::process::{self, Reaped};
use bareclone::rt::{self, Start, eprintln};
use bareclone::{BorrowedFd, Errno, Signal, SignalFd, SignalSet};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::time::{ClockId, Timespec, clock_gettime};
use rustix_dlmalloc::GlobalDlmalloc;

use self::service::Service;

#[global_allocator]
static ALLOCATOR: GlobalDlmalloc = GlobalDlmalloc;

bareclone::entry!(main);

/// How long the services have to end, after each of the two signals.
const GRACE: Duration = Duration::from_secs(2);

fn main(start: Start) -> i32 {
    let [_, folder] = start.args().collect::<Vec<_>>()[..] else {
        eprintln!("usage: supervisor FOLDER");
        return 2;
    };
    let run = || {
        let signals = prepare()?;
        Supervisor { services: config::load(folder, &start)?, signals }.run()
    };
    run().unwrap_or_else(|error| {
        eprintln!("supervisor: {}: {error}", folder.to_bytes().escape_ascii());
        1
    })
}

fn prepare() -> Result<SignalFd, Errno> {
    rt::ensure_standard_fds()?;
    process::set_subreaper(true)?;
    // An ignored SIGCHLD is inherited, and would throw exit statuses away.
    let signals = SignalSet::empty().with(Signal::CHLD);
    signals.reset_to_default()?;
    // The services outlive the reader of their logs. Reading SIGPIPE would keep SIGTERM waiting, since the
    // kernel gives the lowest number first.
    SignalSet::empty().with(Signal::PIPE).block()?;
    SignalFd::new(signals.with(Signal::TERM).with(Signal::INT))
}

fn now() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
}

struct Supervisor {
    services: Vec<Service>,
    signals: SignalFd,
}

impl Supervisor {
    fn run(mut self) -> Result<i32, Errno> {
        while !self.turn(None)? {}
        for signal in [Signal::TERM, Signal::KILL] {
            self.services.iter_mut().for_each(|service| service.stop(signal));
            let deadline = now() + GRACE;
            while self.services.iter().any(Service::is_alive) && now() < deadline {
                self.turn(Some(deadline))?;
            }
        }
        Ok(self.services.iter().any(Service::is_alive).into())
    }

    /// Waits for something to happen, and deals with it. Returns whether a signal asks us to stop.
    fn turn(&mut self, deadline: Option<Duration>) -> Result<bool, Errno> {
        let deadline = self.services.iter().filter_map(Service::deadline).chain(deadline).min();
        let timeout = deadline.and_then(|time| Timespec::try_from(time.saturating_sub(now())).ok());
        let watch = |fd| PollFd::from_borrowed_fd(BorrowedFd::into(fd), PollFlags::IN);
        let fds = self.services.iter().flat_map(Service::fds).flatten();
        let mut fds: Vec<_> = fds.chain([self.signals.as_fd()]).map(watch).collect();
        rustix::io::retry_on_intr(|| poll(&mut fds, timeout.as_ref()))?;

        let mut ready = fds.iter().map(|fd| !fd.revents().is_empty());
        let mut is_ready = |fd: Option<_>| fd.is_some() && ready.next() == Some(true);
        let events: Vec<_> = self.services.iter().map(|one| one.fds().map(&mut is_ready)).collect();
        for (service, ready) in self.services.iter_mut().zip(events) {
            service.advance(ready);
        }

        // One at a time, so that a flood of them holds nothing else up.
        let signal = self.signals.try_read()?.map(|info| info.signal());
        // Orphans come here too, and belong to no service.
        while let Reaped::Child(pid, status) = process::try_reap()? {
            self.services.iter_mut().for_each(|service| service.reaped(pid, status));
        }
        Ok(matches!(signal, Some(Signal::TERM | Signal::INT)))
    }
}

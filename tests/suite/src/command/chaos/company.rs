//! The threads beside the one that spawns.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::{Errno, Pid, nr, thread};
use linux_raw_sys::general as k;

use super::Setting;
use crate::harness::{Host, host};
use crate::support::{self, Latch};

static SHOULD_STOP: AtomicBool = AtomicBool::new(false);

pub struct Company {
    has_stopped: Latch,
}

fn rest(microseconds: i64) {
    let slowdown = if host() == Host::Guest { 40 } else { 1 };
    let _ = sys!(nr::PPOLL, 0, 0, [0, microseconds * slowdown * 1000].as_mut_ptr());
}

/// Runs `body` again and again, in a thread that lasts as long as the process.
fn beside(mut body: impl FnMut() + Send + 'static) {
    let for_ever = move || -> () {
        loop {
            body();
        }
    };
    core::mem::forget(unsafe { thread::Builder::new().spawn(for_ever) }.unwrap());
}

pub fn start(setting: Setting, spawner: Pid) -> Company {
    let has_stopped = Latch::new();
    beside(move || {
        rest(1000);
        if SHOULD_STOP.load(SeqCst) {
            return has_stopped.open();
        }
        // For as long as it lives, the fork holds whatever a spawn had open.
        let fork = support::fork(|| {
            rest(500);
            0
        });
        let _ = support::wait4(fork.as_raw(), 0);
    });
    beside(move || {
        rest(300);
        sys!(nr::TGKILL, 1, spawner.as_raw(), k::SIGUSR1).unwrap();
    });
    if let Some(options) = setting.waits_with {
        beside(move || {
            if support::wait4(-1, options) == Err(Errno::CHILD) {
                rest(100);
            }
        });
    }
    Company { has_stopped }
}

impl Company {
    pub fn stop_forking(&self) {
        SHOULD_STOP.store(true, SeqCst);
        self.has_stopped.wait();
    }
}

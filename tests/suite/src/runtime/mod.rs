//! Safe threads, stack overflows and printing, in this program, which `entry!` has started.

mod overflow;
mod printing;
mod signalling;
mod threads;

use alloc::boxed::Box;
use alloc::string::String;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

use bareclone::nr;
use bareclone::rt::Start;
use bareclone::thread::Threads;

use crate::harness::Test;
use crate::support::{self, Status, fs};

pub const GROUPS: &[&[Test]] =
    &[threads::TESTS, signalling::TESTS, overflow::TESTS, printing::TESTS];

static START: AtomicPtr<Start> = AtomicPtr::new(core::ptr::null_mut());

/// Keeps `start` for the tests. Only they call `threads`, each in a process of its own.
pub fn keep(start: &Start) {
    START.store(Box::leak(Box::new(start.clone())), Relaxed);
}

fn threads() -> Threads {
    unsafe { &*START.load(Relaxed) }.threads()
}

/// Runs `body` in a child, and returns how that ended and the first line of its errors.
fn last_words(body: impl FnOnce()) -> (Status, String) {
    let (reader, writer) = bareclone::pipe().unwrap();
    let pid = support::fork(|| {
        sys!(nr::DUP3, writer.as_raw_fd(), 2).unwrap();
        body();
        0
    });
    drop(writer);
    let text = String::from_utf8(fs::read_to_end(reader.as_fd()).unwrap()).unwrap();
    // An emulator adds a line of its own about a fatal signal.
    let line = text.lines().find(|line| !line.starts_with("qemu: ")).unwrap_or_default();
    (support::wait(pid), line.into())
}

//! Thousands of threads, made and ended under a stream of signals.

use alloc::vec::Vec;
use core::hint::black_box;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};

use bareclone::thread::Builder;
use bareclone::{Signal, SignalSet, nr, process};
use linux_raw_sys::general as k;

use super::tools::*;
use crate::support::{self, Random, fs, port, signals};

tests! { joined_and_detached_threads_survive_signals_and_leave_nothing }

const THREADS: usize = 2000;
const AT_ONCE: usize = 8;
const STACK: usize = 128 << 10;
const TLS: usize = 0x5eed_0000;

static OVER: AtomicBool = AtomicBool::new(false);
static LATEST: AtomicI32 = AtomicI32::new(0);
static CALLS: AtomicI32 = AtomicI32::new(0);
/// Threads that wait for a signal, until their handler clears the entry.
static AWAITED: [AtomicI32; THREADS / 100] = [const { AtomicI32::new(0) }; THREADS / 100];
static DROPPED: AtomicUsize = AtomicUsize::new(0);

struct Value(usize);

impl Drop for Value {
    fn drop(&mut self) {
        DROPPED.fetch_add(1, SeqCst);
    }
}

extern "C" fn use_the_stack(_: i32) {
    black_box(&mut [1usize; 32]);
    let id = support::gettid();
    assert!(id == process::id().as_raw() || port::thread_pointer() == TLS);
    if let Some(entry) = AWAITED.iter().find(|entry| entry.load(SeqCst) == id) {
        entry.store(0, SeqCst);
    }
}

/// Answers each call with a burst at the thread that is about to end, at the one that is about to
/// start, and at their maker. With no pause, a slow machine would run nothing but handlers.
fn send() {
    let main = process::id().as_raw();
    loop {
        let (calls, latest) = (CALLS.load(SeqCst), LATEST.load(SeqCst));
        if OVER.load(SeqCst) {
            return;
        }
        for id in [latest, latest, latest + 1, latest, latest, main] {
            let _ = signal_thread(id, Signal::USR1.as_raw());
        }
        support::wait_while(&CALLS, calls);
    }
}

fn call_sender(id: i32) {
    LATEST.store(id, SeqCst);
    CALLS.fetch_add(1, SeqCst);
    sys!(nr::FUTEX, CALLS.as_ptr(), k::FUTEX_WAKE, 1).unwrap();
}

fn work(number: usize) -> Value {
    // QEMU's user mode holds signals back from a thread whose maker got one during the clone,
    // although the mask is empty, until the thread makes this call.
    assert_eq!(SignalSet::empty().block(), Ok(SignalSet::empty()));
    let id = support::gettid();
    // However they are scheduled, some threads are hit.
    if number.is_multiple_of(100) {
        AWAITED[number / 100].store(id, SeqCst);
        until(|| {
            call_sender(id);
            AWAITED[number / 100].load(SeqCst) == 0
        });
    }
    call_sender(id);
    Value(number)
}

fn joined_and_detached_threads_survive_signals_and_leave_nothing() {
    signals::handle(Signal::USR1, use_the_stack);
    let sender = start(Builder::new().block_signals(true), send);
    let (fds, bytes) = (fs::open_fds(), mapped_bytes());
    let (mut random, mut ids) = (Random(0x5eed), Vec::new());
    for first in (0..THREADS).step_by(AT_ONCE) {
        let mut handles = [const { None }; AT_ONCE];
        for (number, handle) in (first..).zip(&mut handles) {
            let builder = Builder::new().stack_size(STACK).tls(TLS as *mut _);
            let thread = start(builder, move || work(number));
            ids.push(thread.id());
            *handle = (random.below(3) != 0).then_some(thread);
        }
        for (number, handle) in (first..).zip(handles) {
            if let Some(thread) = handle.filter(|_| random.below(4) != 0) {
                assert_eq!(thread.join().0, number);
            }
        }
    }
    ids.into_iter().for_each(until_gone);
    assert_eq!((DROPPED.load(SeqCst), fs::open_fds()), (THREADS, fds));
    let full_cache = 8 * (STACK + (64 << 10));
    let grown = mapped_bytes().saturating_sub(bytes);
    assert!(grown <= full_cache, "{grown} more bytes are mapped");
    OVER.store(true, SeqCst);
    call_sender(0);
    sender.join();
}

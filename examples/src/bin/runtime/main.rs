//! The threads of a small language runtime, with no libc. Each worker allocates from a heap of its own. A collector
//! stops them all by signal, scans their stacks and registers, frees what they cannot reach, and lets them go on.

#![no_std]
#![no_main]
#![deny(unsafe_code)]

mod collector;
mod heap;

use core::hint::black_box;
use core::time::Duration;

use bareclone::rt::{Start, eprintln, println};
use bareclone::thread::{Builder, Threads};
use bareclone::{Error, SignalSet};
use heap::{List, WORKERS};

bareclone::entry!(main);

const ROUNDS: usize = 100;
const LENGTH: usize = 20;

const USAGE: &str = "usage: runtime\n\nBuilds lists on four threads, beside a garbage collector.";

fn main(start: Start) -> i32 {
    if let Some(word) = start.args().nth(1) {
        if word == c"--help" || word == c"-h" {
            println!("{USAGE}");
            return 0;
        }
        eprintln!("{USAGE}");
        return 2;
    }
    run(start.threads()).inspect_err(|error| eprintln!("runtime: {error}")).is_err().into()
}

fn run(threads: Threads) -> Result<(), Error> {
    collector::prepare()?;
    let mut workers = [const { None }; WORKERS];
    for worker in &mut workers {
        let builder = Builder::new().name("worker").stack_size(32 << 10);
        *worker = Some(threads.spawn_with(builder, move || work(threads))?);
    }
    let (mut collections, mut freed) = (0, 0);
    while workers.iter().flatten().any(|worker| !worker.is_finished()) {
        pause();
        freed += collector::collect(workers.each_ref().map(Option::as_ref))?;
        collections += 1;
    }
    workers.into_iter().flatten().for_each(|worker| worker.join());
    assert_eq!(heap::in_use(), 0, "a worker has not given its heap back");
    println!("{collections} collections freed {freed} objects, and every list is whole");
    Ok(())
}

/// Allocates several times as much as its heap holds. Only the stack refers to the first list.
fn work(threads: Threads) {
    let build = || (1..=LENGTH).fold(None, |rest: List, value| heap::push(threads, value, rest));
    let check =
        |list| assert!(heap::values(list).eq((1..=LENGTH).rev()), "a live object was freed");
    let first = build();
    black_box(&first);
    (0..ROUNDS).for_each(|_| check(black_box(build())));
    check(*black_box(&first));
}

fn pause() {
    let _ = SignalSet::empty().wait_timeout(Duration::from_millis(1));
}

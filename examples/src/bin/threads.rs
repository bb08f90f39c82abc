//! Counts the primes below 100,000 on four threads, with no libc and no allocator.

#![no_std]
#![no_main]

use bareclone::rt::{Start, eprintln, println};
use bareclone::{Error, thread};

bareclone::entry!(main);

const THREADS: usize = 4;
const SHARE: u32 = 25_000;

const USAGE: &str = "usage: threads\n\nCounts the primes below 100,000 on four threads.";

fn main(start: Start) -> i32 {
    if let Some(word) = start.args().nth(1) {
        if word == c"--help" || word == c"-h" {
            println!("{USAGE}");
            return 0;
        }
        eprintln!("{USAGE}");
        return 2;
    }
    match count_in_threads() {
        Ok(total) => {
            println!("total: {total} primes");
            0
        }
        Err(error) => {
            eprintln!("threads: {error}");
            1
        }
    }
}

fn count_in_threads() -> Result<usize, Error> {
    let handles: [_; THREADS] = core::array::from_fn(|index| {
        let numbers = index as u32 * SHARE..(index as u32 + 1) * SHARE;
        let count = move || numbers.filter(|&number| is_prime(number)).count();
        // SAFETY: this program has no thread-local storage, and no signal handlers.
        unsafe { thread::Builder::new().name("primes").spawn(count) }
    });
    let mut total = 0;
    for (index, handle) in handles.into_iter().enumerate() {
        let count = handle?.join();
        println!("thread {index}: {count} primes");
        total += count;
    }
    Ok(total)
}

fn is_prime(number: u32) -> bool {
    number >= 2 && (2..=number.isqrt()).all(|divisor| !number.is_multiple_of(divisor))
}

//! Counts the primes below 100,000 on four threads, with no libc and no allocator.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use bareclone::Error;
use bareclone::rt::{Start, eprintln, println};
use bareclone::thread::{Builder, Threads};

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
    let mut counts = [0; THREADS];
    if let Err(error) = count_in_threads(start.threads(), &mut counts) {
        eprintln!("threads: {error}");
        return 1;
    }
    for (index, count) in counts.iter().enumerate() {
        println!("thread {index}: {count} primes");
    }
    println!("total: {} primes", counts.iter().sum::<usize>());
    0
}

/// Each thread borrows one of `counts`. The scope ends when all of them are done.
fn count_in_threads(threads: Threads, counts: &mut [usize]) -> Result<(), Error> {
    threads.scope(|scope| {
        for (index, count) in (0..).zip(counts) {
            let numbers = index * SHARE..(index + 1) * SHARE;
            let work = move || *count = numbers.filter(|&number| is_prime(number)).count();
            scope.spawn_with(Builder::new().name("primes"), work)?;
        }
        Ok(())
    })
}

fn is_prime(number: u32) -> bool {
    number >= 2 && (2..=number.isqrt()).all(|divisor| !number.is_multiple_of(divisor))
}

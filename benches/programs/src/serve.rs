//! The side of the benchmark in a program with no libc. It exchanges what `peer.c` does.

use bareclone::{BorrowedFd, nr, syscall};

// 256 bytes of thread-local variables, half of them initialised, which stable Rust cannot declare.
core::arch::global_asm!(
    ".pushsection .tdata.bench, \"awTR\", %progbits",
    ".fill 128, 1, 1",
    ".popsection",
    ".pushsection .tbss.bench, \"awTR\", %nobits",
    ".zero 128",
    ".popsection",
);

fn now() -> u64 {
    const MONOTONIC: usize = 1;
    let mut time = [0u64; 2];
    // SAFETY: the kernel writes one timespec.
    unsafe { syscall(nr::CLOCK_GETTIME, [MONOTONIC, &raw mut time as usize]) }.unwrap();
    time[0] * 1_000_000_000 + time[1]
}

/// For each count that it reads, does `work` that many times, and writes how long each took.
pub fn serve(work: impl Fn()) -> i32 {
    let (mut count, mut times) = ([0; 8], [[0; 8]; 4096]);
    while BorrowedFd::STDIN.read(&mut count) == Ok(8) {
        let times = &mut times[..u64::from_ne_bytes(count) as usize];
        for time in &mut *times {
            let start = now();
            work();
            *time = (now() - start).to_ne_bytes();
        }
        BorrowedFd::STDOUT.write_all(times.as_flattened()).unwrap();
    }
    0
}

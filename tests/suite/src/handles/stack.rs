//! `Stack`: its size, its guard and its end.

use alloc::string::ToString;
use alloc::vec;
use core::hint::black_box;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::process::Builder;
use bareclone::{CloneFlags, Errno, Signal, Stack, Step, nr, thread};
use linux_raw_sys::general as k;

use super::tools::*;
use crate::harness::{Host, host, need};
use crate::support::{self, Status, fs, seccomp};

tests! {
    every_byte_asked_for_is_usable_until_the_drop,
    the_guard_is_mapped_and_inaccessible,
    impossible_sizes_are_errors,
    a_stack_that_cannot_be_guarded_is_unmapped,
    an_overflow_dies_at_the_guard,
    the_callers_memory_is_used_and_left_mapped,
    a_stack_too_small_for_the_closure_is_refused,
    an_overaligned_closure_is_aligned_on_any_stack,
}

const UNIT: usize = 64 << 10;

fn every_byte_asked_for_is_usable_until_the_drop() {
    for (asked, given) in [(1, 1), (UNIT - 1, 1), (UNIT, 1), (UNIT + 1, 2), (1 << 20, 16)] {
        let stack = Stack::new(asked).unwrap();
        assert_eq!(stack.size(), given * UNIT);
        let ends = [0, stack.size() - 1].map(|offset| stack.lowest_byte() as usize + offset);
        unsafe { stack.lowest_byte().write_bytes(1, stack.size()) };
        assert_eq!(ends.map(is_readable), [true; 2]);
        drop(stack);
        assert_eq!(ends.map(is_readable), [false; 2]);
    }
}

fn the_guard_is_mapped_and_inaccessible() {
    let stack = Stack::new(1).unwrap();
    let guard = stack.lowest_byte() as usize - UNIT;
    assert!((guard..guard + UNIT).step_by(4096).all(|address| !is_readable(address)));
    // This changes nothing in a guard, and fails in a hole.
    let protect = || sys!(nr::MPROTECT, guard, UNIT, k::PROT_NONE);
    assert_eq!(protect(), Ok(0));
    drop(stack);
    if host() != Host::Emulator {
        assert_eq!(protect(), Err(Errno::NOMEM));
    }
}

fn impossible_sizes_are_errors() {
    let near_the_top = [0, 1, UNIT - 1, UNIT, 2 * UNIT - 1, 2 * UNIT, 2 * UNIT + 1, 3 * UNIT];
    let huge = near_the_top.map(|less| (usize::MAX - less, Errno::NOMEM));
    for (size, errno) in huge.into_iter().chain([(0, Errno::INVAL)]) {
        let of_thread = unsafe { thread::Builder::new().stack_size(size).spawn(|| ()) };
        for error in [Stack::new(size).unwrap_err(), of_thread.unwrap_err()] {
            assert_eq!((error.step(), error.errno()), (Step::Stack, errno), "{size:#x}");
        }
    }
}

fn a_stack_that_cannot_be_guarded_is_unmapped() {
    need::real_kernel();
    seccomp::fail(nr::MPROTECT, Errno::NOMEM);
    let maps = fs::read("/proc/self/maps").lines().count();
    let bytes = mapped_bytes();
    assert_eq!(Stack::new(1).unwrap_err().errno(), Errno::NOMEM);
    assert_eq!((fs::read("/proc/self/maps").lines().count(), mapped_bytes()), (maps, bytes));
}

fn an_overflow_dies_at_the_guard() {
    fn descend(deepest: &AtomicUsize) {
        if black_box(true) {
            deepest.store(here(), SeqCst);
            descend(deepest);
            black_box(&[0u8; 256]);
        }
    }
    let deepest = support::shared(AtomicUsize::new(0));
    let stack = Stack::new(UNIT).unwrap();
    let lowest = stack.lowest_byte() as usize;
    let status = fate_of(|| start(thread::Builder::new().stack(stack), || descend(deepest)).join());
    assert_eq!(status, Status::Killed(Signal::SEGV));
    assert!((lowest..lowest + 4096).contains(&deepest.load(SeqCst)));
}

fn the_callers_memory_is_used_and_left_mapped() {
    let raw = support::map(UNIT, k::MAP_PRIVATE);
    let given_up = vec![0; UNIT].leak();
    for (base, stack) in [
        (raw as usize, unsafe { Stack::from_raw_parts(raw, UNIT) }),
        (given_up.as_ptr() as usize, Stack::from_static(given_up)),
    ] {
        assert_eq!((stack.lowest_byte() as usize, stack.size()), (base, UNIT));
        let is_inside = move || (base..base + UNIT).contains(&here()).into();
        assert_eq!(run(Builder::new().stack(stack), is_inside), Some(1));
        assert!(is_readable(base) && is_readable(base + UNIT - 1));
    }
}

fn a_stack_too_small_for_the_closure_is_refused() {
    for size in [0, 1, 999, 1100] {
        let stack = || Stack::from_static(vec![0; size].leak());
        let (drops, token) = Drops::new();
        let bulk = [1u8; 1000];
        let body = move || token.closure()() + i32::from(black_box(bulk)[0]);
        let of_process = unsafe { with(CloneFlags::VM).stack(stack()).spawn(body) };
        let of_thread = unsafe { thread::Builder::new().stack(stack()).spawn(move || bulk) };
        for error in [of_process.unwrap_err(), of_thread.unwrap_err()] {
            let expected = "stack: too small to hold the closure and enter it (EINVAL)";
            assert_eq!(error.to_string(), expected);
        }
        assert_eq!(drops.here_and_there(), [1, 0]);
    }
}

fn an_overaligned_closure_is_aligned_on_any_stack() {
    #[repr(align(256))]
    struct Aligned(usize);
    for offset in [0, 1, 7, 130] {
        let memory = &mut vec![0; UNIT].leak()[offset..UNIT - 2 * offset];
        let value = Aligned(offset);
        let builder = thread::Builder::new().stack(Stack::from_static(memory));
        let thread = start(builder, move || {
            assert_eq!(black_box(&raw const value) as usize % 256, 0);
            value
        });
        assert_eq!(thread.join().0, offset);
    }
}

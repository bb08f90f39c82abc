//! What `Start::threads` makes of a stack overflow, and of other faults.

use alloc::format;
use core::ffi::c_void;
use core::hint::black_box;
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::thread::{Builder, Threads};
use bareclone::{Signal, Stack, nr, process};
use linux_raw_sys::general as k;

use super::{last_words, threads};
use crate::handles::tools::{signal_thread, start};
use crate::harness::need;
use crate::support::{self, Status, signals};

tests! {
    an_overflow_names_its_thread_and_ends_the_process,
    an_overflow_of_the_main_thread_is_reported,
    a_frame_as_large_as_the_stack_is_reported,
    other_faults_stay_what_they_are,
    a_threads_signal_stack_has_a_guard_below_it,
    a_signal_that_is_handled_or_ignored_stays_so,
    a_users_handler_gets_every_fault_but_an_overflow,
}

const DIED: Status = Status::Killed(Signal::SEGV);

fn descend() {
    if black_box(true) {
        let frame = core::mem::MaybeUninit::<[u8; 2000]>::uninit();
        black_box(&frame);
        descend();
        black_box(&frame);
    }
}

/// Checks that `run` reports the thread in which it calls its argument, which then calls `overflow`.
fn assert_reported(name: &str, overflow: fn(), run: impl FnOnce(&'static (dyn Fn() + Sync))) {
    let id = support::shared(AtomicI32::new(0));
    let body = support::shared(move || (id.store(support::gettid(), SeqCst), overflow()).1);
    let seen = last_words(|| run(body));
    let id = id.load(SeqCst);
    assert_eq!(seen, (DIED, format!("thread '{name}' ({id}) has overflowed its stack")));
}

fn an_overflow_names_its_thread_and_ends_the_process() {
    let builders: [fn() -> Builder; 3] = [
        || Builder::new().stack_size(1),
        || Builder::new().stack_size(1).block_signals(true),
        || Builder::new().stack(Stack::new(1).unwrap()),
    ];
    for builder in builders {
        assert_reported("deep", descend, |body| {
            threads().spawn_with(builder().name("deep"), body).unwrap().join();
        });
    }
    assert_reported("unsafe", descend, |body| {
        threads();
        start(Builder::new().name("unsafe").stack_size(1), body).join();
    });
}

fn an_overflow_of_the_main_thread_is_reported() {
    // An emulator makes the main stack itself, and no limit changes it.
    need::real_kernel();
    support::set_limit(k::RLIMIT_STACK, 1 << 20, support::hard_limit(k::RLIMIT_STACK));
    assert_reported("main", descend, |body| (threads(), body()).1);
}

/// The frame is smaller than the guard, so this holds on the ports with no stack probes too.
fn a_frame_as_large_as_the_stack_is_reported() {
    fn leap() {
        let mut frame = [0u8; 60 << 10];
        if black_box(&mut frame)[0] == 0 {
            leap();
        }
        black_box(&frame);
    }
    assert_reported("wide", leap, |body| {
        threads().spawn_with(Builder::new().name("wide").stack_size(1), body).unwrap().join();
    });
}

fn other_faults_stay_what_they_are() {
    let faults: [fn(); 4] = [
        || unsafe { black_box(16 as *mut u8).write_volatile(1) },
        || unsafe { Stack::new(1).unwrap().lowest_byte().sub(1).write_volatile(1) },
        // Code, because a compiler may put a constant among those that a program at a fixed address leaves writable.
        || unsafe { black_box(descend as *mut u8).write_volatile(1) },
        || _ = signal_thread(support::gettid(), Signal::SEGV.as_raw()),
    ];
    for fault in faults {
        assert_eq!(last_words(|| (threads(), fault()).1), (DIED, "".into()));
        assert_eq!(last_words(|| threads().spawn(fault).unwrap().join()), (DIED, "".into()));
    }
}

fn a_signal_that_is_handled_or_ignored_stays_so() {
    extern "C" fn own(_: i32) {
        process::exit(7);
    }
    for action in [own as *const () as usize, signals::IGNORE] {
        support::in_child(|| {
            signals::set_action(Signal::SEGV, action);
            let stack = support::map(64 << 10, k::MAP_PRIVATE).cast();
            let mut given = k::sigaltstack { ss_sp: stack, ss_flags: 0, ss_size: 64 << 10 };
            sys!(nr::SIGALTSTACK, &raw const given, 0).unwrap();
            threads();
            sys!(nr::SIGALTSTACK, 0, &raw mut given).unwrap();
            assert_eq!((signals::action(Signal::SEGV), given.ss_sp), (action, stack));
        });
    }
}

fn a_users_handler_gets_every_fault_but_an_overflow() {
    extern "C" fn own(signal: i32, info: *mut c_void, _: *mut c_void) {
        let address = unsafe {
            (*info.cast::<k::siginfo>()).__bindgen_anon_1.__bindgen_anon_1._sifields._sigfault._addr
        };
        // s390x gives only the page.
        process::exit(if signal == Signal::SEGV.as_raw() && address as usize == 4096 {
            7
        } else {
            8
        });
    }
    fn set() {
        unsafe { Signal::SEGV.set_handler(own) }.unwrap();
    }
    let orders: [fn() -> Threads; 2] = [|| (set(), threads()).1, || (threads(), set()).0];
    for threads in orders {
        let fault = || unsafe { black_box(4096 as *mut u8).write_volatile(1) };
        assert_eq!(
            last_words(|| threads().spawn(fault).unwrap().join()),
            (Status::Exited(7), "".into())
        );
        assert_reported("deep", descend, |body| {
            threads().spawn_with(Builder::new().name("deep").stack_size(1), body).unwrap().join();
        });
    }
}

fn a_threads_signal_stack_has_a_guard_below_it() {
    let can_write_below = || {
        let mut stack: k::sigaltstack = unsafe { core::mem::zeroed() };
        sys!(nr::SIGALTSTACK, 0, &raw mut stack).unwrap();
        let zero = support::fs::open("/dev/zero", k::O_RDONLY).unwrap();
        let can_write = |address: usize| sys!(nr::READ, zero.as_raw_fd(), address, 1).is_ok();
        [stack.ss_sp as usize + 64, stack.ss_sp as usize - 1].map(can_write)
    };
    for builder in [Builder::new(), Builder::new().stack(Stack::new(1).unwrap())] {
        assert_eq!(threads().spawn_with(builder, can_write_below).unwrap().join(), [true, false]);
    }
}

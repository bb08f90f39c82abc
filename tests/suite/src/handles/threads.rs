//! `thread::Builder` and its handle.

use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::thread::{Builder, JoinHandle};
use bareclone::{Errno, Signal, SignalSet, Stack, Step, nr, process};
use linux_raw_sys::general as k;

use super::tools::*;
use crate::harness::need;
use crate::support::{self, Latch, Status, fs, port, seccomp, signals};

tests! {
    join_gives_the_value_from_a_thread_of_this_process,
    the_thread_drops_its_captures_and_the_joiner_the_result,
    handlers_do_not_end_a_join,
    detached_first_the_thread_cleans_up,
    finished_first_the_handle_cleans_up,
    a_detached_stack_stays_if_it_cannot_be_left_safely,
    a_stack_that_is_being_left_is_not_taken_for_a_larger_one,
    a_failed_spawn_leaves_nothing_behind,
    the_stack_has_the_size_asked_for_above_a_guard,
    the_callers_stack_is_used_and_left_mapped,
    joined_stacks_are_reused_and_few_are_kept,
    the_name_is_set_before_the_closure_runs,
    a_bad_name_is_refused,
    tls_is_the_thread_pointer_in_the_closure_and_in_handlers,
    the_mask_is_inherited_unless_all_are_blocked,
    a_panic_ends_the_process,
    joining_a_thread_that_called_exit_panics,
    detaching_a_thread_that_called_exit_frees_its_stack,
}

const MIB: usize = 1 << 20;

/// A thread that returns `value` once the latch is open.
fn paused<T: Send + 'static>(builder: Builder, value: T) -> (JoinHandle<T>, Latch) {
    let latch = Latch::new();
    let thread = start(builder, move || {
        latch.wait();
        value
    });
    (thread, latch)
}

fn join_gives_the_value_from_a_thread_of_this_process() {
    let thread = start(Builder::new(), || (process::id(), support::gettid(), [9u64; 1000]));
    let id = thread.id().as_raw();
    assert_eq!(thread.join(), (process::id(), id, [9; 1000]));
    assert_ne!(id, support::gettid());
    let file = start(Builder::new(), || fs::open("/dev/null", k::O_RDONLY).unwrap()).join();
    assert!(fs::is_open(file.as_raw_fd()));
}

fn the_thread_drops_its_captures_and_the_joiner_the_result() {
    let (drops, token) = Drops::new();
    assert_eq!(
        (start(Builder::new(), token.closure()).join(), drops.here_and_there()),
        (7, [0, 1])
    );
    let (drops, token) = Drops::new();
    let token = start(Builder::new(), || token).join();
    assert_eq!(drops.here_and_there(), [0, 0]);
    drop(token);
    assert_eq!(drops.here_and_there(), [1, 0]);
}

fn handlers_do_not_end_a_join() {
    assert_eq!((start(Builder::new(), interrupter()).join(), was_interrupted()), (7, true));
}

/// Whether the thread has finished by the time it is detached; then, who dropped its result.
fn detach(is_finished: bool) -> [usize; 2] {
    let ((drops, token), stack) = (Drops::new(), Stack::new(1).unwrap());
    let lowest = stack.lowest_byte() as usize;
    let (thread, latch) = paused(Builder::new().stack(stack), token);
    let id = thread.id();
    if is_finished {
        latch.open();
        until_gone(id);
    }
    assert_eq!((thread.is_finished(), is_readable(lowest)), (is_finished, true));
    thread.detach();
    latch.open();
    until_gone(id);
    assert!(!is_readable(lowest));
    drops.here_and_there()
}

fn detached_first_the_thread_cleans_up() {
    assert_eq!(detach(false), [0, 1]);
}

fn finished_first_the_handle_cleans_up() {
    assert_eq!(detach(true), [1, 0]);
}

/// Without the first call a signal could land on the freed stack, and without the second the kernel
/// would clear a word in it.
fn a_detached_stack_stays_if_it_cannot_be_left_safely() {
    need::real_kernel();
    for call in [nr::RT_SIGPROCMASK, nr::SET_TID_ADDRESS] {
        let (stack, latch) = (Stack::new(1).unwrap(), Latch::new());
        let lowest = stack.lowest_byte() as usize;
        let thread = start(Builder::new().stack(stack), move || {
            seccomp::fail(call, Errno::PERM);
            latch.wait();
        });
        let id = thread.id();
        thread.detach();
        latch.open();
        until_gone(id);
        assert!(is_readable(lowest));
    }
}

/// The cache marks such a stack with the bit that would add 128 MiB to its size.
fn a_stack_that_is_being_left_is_not_taken_for_a_larger_one() {
    need::real_kernel();
    // The call succeeds and does nothing, so the cache never learns that the thread has left.
    seccomp::ignore(nr::SET_TID_ADDRESS);
    let (thread, latch) = paused(Builder::new().stack_size(1), ());
    let id = thread.id();
    thread.detach();
    latch.open();
    until_gone(id);
    let before = mapped_bytes();
    let during = start(Builder::new().stack_size(128 * MIB + 1), mapped_bytes).join();
    assert!(during > before + 128 * MIB);
}

fn a_failed_spawn_leaves_nothing_behind() {
    need::real_kernel();
    seccomp::fail(k::__NR_clone3, Errno::AGAIN);
    let (drops, token) = Drops::new();
    let before = mapped_bytes();
    let error = unsafe { Builder::new().block_signals(true).spawn(token.closure()) }.unwrap_err();
    assert_eq!((error.step(), error.errno()), (Step::Clone, Errno::AGAIN));
    assert_eq!((drops.here_and_there(), mapped_bytes(), signals::mask()), ([1, 0], before, 0));
}

fn the_stack_has_the_size_asked_for_above_a_guard() {
    const STEP: usize = 16 << 10;
    for size in [None, Some(64 << 10), Some(3 * MIB), Some(200_000), None] {
        let builder = size.map_or(Builder::new(), |size| Builder::new().stack_size(size));
        let room = start(builder, || {
            (0..).step_by(STEP).find(|depth| !is_readable(here() - depth)).unwrap()
        });
        let (room, size) = (room.join(), size.unwrap_or(MIB));
        assert!((size - STEP..=size + 9 * STEP).contains(&room), "{room} of {size}");
    }
}

fn the_callers_stack_is_used_and_left_mapped() {
    const SIZE: usize = 64 << 10;
    let memory = support::map(3 * SIZE, k::MAP_PRIVATE);
    let inside = memory as usize + SIZE..memory as usize + 2 * SIZE;
    let own = || Builder::new().stack(unsafe { Stack::from_raw_parts(memory.add(SIZE), SIZE) });
    assert!(inside.contains(&start(own(), here).join()));
    let (thread, latch) = paused(own(), ());
    let id = thread.id();
    thread.detach();
    latch.open();
    until_gone(id);
    let bytes = unsafe { core::slice::from_raw_parts(memory, 3 * SIZE) };
    assert!(bytes[..SIZE].iter().chain(&bytes[2 * SIZE..]).all(|&byte| byte == 0));
    assert!(is_readable(inside.start) && !inside.contains(&start(Builder::new(), here).join()));
}

fn joined_stacks_are_reused_and_few_are_kept() {
    let join_many = |size, count| {
        let threads: Vec<_> =
            (0..count).map(|_| start(Builder::new().stack_size(size), here)).collect();
        let stacks: Vec<_> = threads.into_iter().map(JoinHandle::join).collect();
        stacks.into_iter().filter(|&stack| is_readable(stack)).collect::<Vec<_>>()
    };
    assert_eq!(join_many(8 * MIB, 2), [], "large stacks are not kept");
    let kept = join_many(MIB, 30);
    assert_eq!(kept.len(), 8);
    assert!(kept.contains(&join_many(MIB, 1)[0]));
    assert_eq!(join_many(2 * MIB, 1).len(), 1, "a full cache takes a new size");
}

fn the_name_is_set_before_the_closure_runs() {
    let read = || fs::read("/proc/thread-self/comm");
    let own = read();
    for name in ["", "worker", "fifteen bytes!!"] {
        assert_eq!(start(Builder::new().name(name), read).join(), format!("{name}\n"));
    }
    assert_eq!([start(Builder::new(), read).join(), read()], [&*own; 2]);
}

fn a_bad_name_is_refused() {
    for name in ["sixteen bytes!!!", "a\0b"] {
        let (drops, token) = Drops::new();
        let error = unsafe { Builder::new().name(name).spawn(token.closure()) }.unwrap_err();
        let expected = "thread name: a thread's name has at most 15 bytes, and no NUL (EINVAL)";
        assert_eq!((&*error.to_string(), drops.here_and_there()), (expected, [1, 0]));
    }
}

fn tls_is_the_thread_pointer_in_the_closure_and_in_handlers() {
    static IN_HANDLER: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn look(_: i32) {
        IN_HANDLER.store(port::thread_pointer(), SeqCst);
    }
    fn both() -> [usize; 2] {
        signal_thread(support::gettid(), Signal::USR1.as_raw()).unwrap();
        [port::thread_pointer(), IN_HANDLER.load(SeqCst)]
    }
    signals::handle(Signal::USR1, look);
    let [outer, inner] = [0x12_3456_789a_u64 as usize, 0x7654_3211];
    let own = port::thread_pointer();
    let seen = start(Builder::new().tls(outer as *mut _), move || {
        let [own, inherited] = [both(), start(Builder::new(), both).join()];
        // Last, because under QEMU's user mode the threads of x86 share one table of segments.
        [own, inherited, start(Builder::new().tls(inner as *mut _), both).join()]
    });
    assert_eq!(seen.join(), [[outer; 2], [outer; 2], [inner; 2]]);
    assert_eq!(port::thread_pointer(), own);
}

fn the_mask_is_inherited_unless_all_are_blocked() {
    SignalSet::all().set_mask().unwrap();
    let (all, own) = (signals::mask(), signals::bit(Signal::HUP));
    SignalSet::empty().with(Signal::HUP).set_mask().unwrap();
    for (block, mask) in [(false, own), (true, all)] {
        for builder in [Builder::new(), Builder::new().tls(4096 as *mut _)] {
            let thread = start(builder.block_signals(block), signals::mask);
            assert_eq!((signals::mask(), thread.join()), (own, mask));
        }
    }
}

fn a_panic_ends_the_process() {
    let status = fate_of(|| {
        start(Builder::new(), || panic!("on purpose")).detach();
        Latch::new().wait();
    });
    assert_eq!(status, Status::Exited(101));
}

fn joining_a_thread_that_called_exit_panics() {
    let status = fate_of(|| _ = start(Builder::new(), || sys!(nr::EXIT, 0)).join());
    assert_eq!(status, Status::Exited(101));
}

fn detaching_a_thread_that_called_exit_frees_its_stack() {
    let stack = bareclone::Stack::new(64 << 10).unwrap();
    let address = stack.lowest_byte() as usize;
    let thread = start(Builder::new().stack(stack), || sys!(nr::EXIT, 0));
    until_gone(thread.id());
    assert!(is_readable(address));
    thread.detach();
    assert!(!is_readable(address));
}

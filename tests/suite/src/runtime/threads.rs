//! `Threads`, scopes, and what a thread knows of itself.

use alloc::format;
use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;
use core::{mem, ptr};

use bareclone::thread::{self, Builder};
use bareclone::{CloneFlags, Errno, Signal, SignalSet, Stack, nr, process};
use linux_raw_sys::general as k;

use super::{last_words, threads};
use crate::handles::tools::{
    here, interrupter, is_readable, mapped_bytes, start, until, until_gone, was_interrupted,
};
use crate::harness::need;
use crate::support::{self, Latch, Status, fs, seccomp, signals};

tests! {
    a_safe_thread_has_the_builders_name_stack_and_mask,
    a_safe_thread_refuses_what_cannot_be_checked,
    a_scope_waits_for_closures_and_for_dropping_their_results,
    a_scope_waits_for_the_threads_of_its_threads,
    a_failed_spawn_does_not_hold_its_scope_or_any_memory,
    each_thread_has_its_own_user_pointer,
    a_thread_knows_its_id_and_name,
    a_thread_knows_its_stack,
    the_main_thread_knows_its_stack,
    a_join_with_a_timeout_gives_the_handle_back,
    a_panic_names_its_thread,
    an_unchecked_spawn_may_borrow,
    a_detached_threads_stack_is_reused_only_once_it_has_left,
    a_detached_thread_evicts_a_stack_of_another_size,
    detached_threads_on_given_stacks_leave_little_behind,
}

fn a_safe_thread_has_the_builders_name_stack_and_mask() {
    const SIZE: usize = 3 << 20;
    SignalSet::all().without(Signal::SEGV).set_mask().unwrap();
    let all_but_segv = signals::mask();
    SignalSet::empty().set_mask().unwrap();
    let builder = Builder::new().name("worker").stack_size(SIZE).block_signals(true);
    let look = || {
        let has_size = is_readable(here() - SIZE + (16 << 10));
        (fs::read("/proc/thread-self/comm"), has_size, signals::mask())
    };
    let seen = threads().spawn_with(builder, look).unwrap().join();
    assert_eq!((seen, signals::mask()), (("worker\n".into(), true, all_but_segv), 0));
    assert_eq!(threads().spawn(signals::mask).unwrap().join(), 0);
}

fn a_safe_thread_refuses_what_cannot_be_checked() {
    let unguarded = || Builder::new().stack(Stack::from_static(vec![0; 64 << 10].leak()));
    for builder in [unguarded, || Builder::new().tls(ptr::dangling_mut())] {
        let plain = threads().spawn_with(builder(), || ()).unwrap_err();
        let scoped = threads().scope(|scope| scope.spawn_with(builder(), || ()).unwrap_err());
        let expected = "clone: a safe thread takes no tls, and no unguarded stack (EINVAL)";
        assert_eq!([plain.to_string(), scoped.to_string()], [expected; 2]);
    }
}

/// Waits until the main thread sleeps in a futex call, or has wrongly gone on.
fn until_main_waits() {
    let path = format!("/proc/self/task/{}/status", process::id());
    until(|| fs::read(&path).contains("State:\tS"));
}

fn a_scope_waits_for_closures_and_for_dropping_their_results() {
    struct Late<'a>(&'a mut u32);
    impl Drop for Late<'_> {
        fn drop(&mut self) {
            until_main_waits();
            *self.0 = 3;
        }
    }
    let [mut dropped, mut forgotten, mut in_result] = [0; 3];
    let detached = Latch::new();
    let joined = threads().scope(|scope| scope.spawn(|| &dropped).unwrap().join() + 7);
    threads().scope(|scope| drop(scope.spawn(|| (until_main_waits(), dropped = 1))));
    assert_eq!((joined, dropped), (7, 1));
    threads().scope(|scope| mem::forget(scope.spawn(|| (until_main_waits(), forgotten = 2))));
    assert_eq!(forgotten, 2);
    threads().scope(|scope| {
        let late = Late(&mut in_result);
        drop(scope.spawn(|| (detached.wait(), late)));
        detached.open();
    });
    assert_eq!(in_result, 3);
}

fn a_scope_waits_for_the_threads_of_its_threads() {
    let count = AtomicUsize::new(0);
    let add = || (until_main_waits(), count.fetch_add(1, SeqCst));
    threads().scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| drop(scope.spawn(add).unwrap())).unwrap();
        }
    });
    assert_eq!(count.load(SeqCst), 4);
}

fn a_failed_spawn_does_not_hold_its_scope_or_any_memory() {
    need::real_kernel();
    let threads = threads();
    seccomp::fail(k::__NR_clone3, Errno::AGAIN);
    let before = mapped_bytes();
    for builder in [Builder::new(), Builder::new().stack(Stack::new(1).unwrap())] {
        let error = threads.scope(|scope| scope.spawn_with(builder, || ()).unwrap_err());
        assert_eq!(error.errno(), Errno::AGAIN);
    }
    assert_eq!(mapped_bytes(), before);
}

fn each_thread_has_its_own_user_pointer() {
    let threads = threads();
    let swap = move |new: usize| {
        let old = threads.user_pointer() as usize;
        threads.set_user_pointer(new as *mut ());
        old
    };
    assert_eq!(swap(1), 0);
    // The second round is on the stacks of the first.
    for _ in 0..2 {
        let nested = move || [swap(2), threads.spawn(move || swap(3)).unwrap().join(), swap(4)];
        assert_eq!(threads.spawn(nested).unwrap().join(), [0, 0, 2]);
        assert_eq!(start(Builder::new(), nested).join(), [0, 0, 2]);
    }
    assert_eq!(swap(0), 1);
}

fn a_thread_knows_its_id_and_name() {
    for (name, shown) in [(&b"fifteen bytes!!"[..], "fifteen bytes!!"), (b"a\xff", "a\u{fffd}")] {
        let look = || (thread::current_id(), thread::current_name());
        let handle = start(Builder::new().name(name), look);
        let (expected, (id, seen)) = (handle.id(), handle.join());
        assert_eq!((id, seen.as_bytes(), &*seen.to_string()), (expected, name, shown));
    }
    assert_eq!(thread::current_id().as_raw(), support::gettid());
}

fn a_thread_knows_its_stack() {
    assert!(thread::Threads::get().is_none());
    threads();
    let look = || {
        let stack = thread::Threads::get().unwrap().current_stack();
        assert!(stack.contains(&here()));
        assert_eq!(
            [stack.start - 1, stack.start, stack.end - 1].map(is_readable),
            [false, true, true]
        );
        stack
    };
    let given = Stack::new(1).unwrap();
    let expected = given.lowest_byte() as usize..given.lowest_byte() as usize + given.size();
    assert_eq!(threads().spawn_with(Builder::new().stack(given), look).unwrap().join(), expected);
    for size in [1, 1 << 20, 3 << 20] {
        let stack = start(Builder::new().stack_size(size), look).join();
        assert!((size..size + (128 << 10)).contains(&stack.len()), "{size}: {stack:x?}");
    }
}

fn the_main_thread_knows_its_stack() {
    let threads = threads();
    assert!(threads.current_stack().contains(&here()));
    // An emulator makes the main stack itself, and no limit changes it.
    need::real_kernel();
    let maps = fs::read("/proc/self/maps");
    let line = maps.lines().find(|line| line.ends_with("[stack]")).unwrap();
    let top = usize::from_str_radix(line.split(['-', ' ']).nth(1).unwrap(), 16).unwrap();
    let hard = support::hard_limit(k::RLIMIT_STACK);
    support::set_limit(k::RLIMIT_STACK, (2 << 20) + 100, hard);
    let stack = threads.current_stack();
    assert_eq!(stack, top - (2 << 20)..top);
    assert_eq!([stack.start - 1, stack.start].map(is_readable), [false, true]);
    support::set_limit(k::RLIMIT_STACK, hard, hard);
    assert!(threads.current_stack().contains(&here()) && threads.current_stack().start > 0);
}

fn a_join_with_a_timeout_gives_the_handle_back() {
    const SHORT: Duration = Duration::from_millis(30);
    let latch = Latch::new();
    let thread = threads().spawn(move || (latch.wait(), 7).1).unwrap();
    let thread = thread.join_timeout(Duration::ZERO).unwrap_err();
    let before = support::now();
    let thread = thread.join_timeout(SHORT).unwrap_err();
    assert!(support::now() - before >= SHORT);
    latch.open();
    assert_eq!(thread.join_timeout(Duration::MAX).unwrap(), 7);

    // Handlers run in the waiting thread meanwhile.
    let thread = threads().spawn(interrupter()).unwrap();
    assert_eq!(
        (thread.join_timeout(Duration::from_secs(50)).unwrap(), was_interrupted()),
        (7, true)
    );
    threads().scope(|scope| {
        let thread = scope.spawn(|| &SHORT).unwrap();
        until_gone(thread.id());
        assert_eq!(thread.join_timeout(Duration::ZERO).unwrap(), &SHORT);
    });
}

fn a_panic_names_its_thread() {
    let id = support::shared(AtomicUsize::new(0));
    let fail = || {
        id.store(support::gettid() as usize, SeqCst);
        panic!("on purpose")
    };
    let named = || Builder::new().name("worker");
    let cases: [(&str, &dyn Fn()); 3] = [
        ("worker", &|| threads().spawn_with(named(), fail).unwrap().join()),
        ("worker", &|| start(named(), fail).join()),
        ("main", &|| threads().scope(|_| fail())),
    ];
    for (name, body) in cases {
        let (status, line) = last_words(body);
        let expected = format!("thread '{name}' ({}) panicked at ", id.load(SeqCst));
        assert!(status == Status::Exited(101) && line.starts_with(&expected), "{line}");
    }
    assert!(last_words(fail).1.starts_with("panicked at "));
}

fn an_unchecked_spawn_may_borrow() {
    let mut value = 1;
    unsafe { Builder::new().spawn_unchecked(|| value += 1) }.unwrap().join();
    let copy = unsafe { process::Builder::new().spawn_unchecked(|| value) };
    assert_eq!(copy.unwrap().wait().unwrap().code(), Some(2));
    need::real_kernel();
    let sharing = process::Builder::new().flags(CloneFlags::VM);
    let child = unsafe { sharing.spawn_unchecked(|| mem::replace(&mut value, 3)) };
    assert_eq!((child.unwrap().wait().unwrap().code(), value), (Some(2), 3));
}

/// Starts a thread that is detached before it ends, and returns where its stack is once it is gone.
fn run_detached(builder: Builder) -> usize {
    let (latch, place) = (Latch::new(), support::shared(AtomicUsize::new(0)));
    let thread = start(builder, move || (latch.wait(), place.store(here(), SeqCst)));
    let id = thread.id();
    thread.detach();
    latch.open();
    until_gone(id);
    place.load(SeqCst)
}

fn a_detached_threads_stack_is_reused_only_once_it_has_left() {
    let first = run_detached(Builder::new());
    assert!(is_readable(first));
    assert_eq!(run_detached(Builder::new()), first);

    // A filter keeps this one on its stack, in a handler, after it has offered the stack.
    need::real_kernel();
    static HELD: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn hold(_: i32) {
        HELD.store(here(), SeqCst);
        Latch::new().wait();
    }
    signals::handle(Signal::SYS, hold);
    let latch = Latch::new();
    start(Builder::new(), move || (seccomp::trap_on(nr::EXIT), latch.wait())).detach();
    latch.open();
    until(|| HELD.load(SeqCst) != 0);
    assert!(HELD.load(SeqCst).abs_diff(first) < 1 << 19);
    assert!(run_detached(Builder::new()).abs_diff(first) > 1 << 19);
}

fn a_detached_thread_evicts_a_stack_of_another_size() {
    let small: Vec<_> = (0..8).map(|_| start(Builder::new().stack_size(1), here)).collect();
    let small: Vec<_> = small.into_iter().map(|thread| thread.join()).collect();
    let large = run_detached(Builder::new());
    let kept = small.into_iter().filter(|&stack| is_readable(stack)).count();
    assert_eq!((is_readable(large), kept), (true, 7));
}

fn detached_threads_on_given_stacks_leave_little_behind() {
    need::real_kernel();
    threads();
    let run = || run_detached(Builder::new().stack(Stack::new(1).unwrap()));
    run();
    let before = mapped_bytes();
    assert!((0..10).all(|_| !is_readable(run())));
    assert_eq!(mapped_bytes(), before);
}

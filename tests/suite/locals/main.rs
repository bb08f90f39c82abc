//! `locals NAME`, or `locals emulated` for all but the longest: checks `thread_local!` and `entry!(main, constructors)`.
//!
//! It is a program of its own, because the suite stands for those that have no thread-local variables.

#![no_std]
#![no_main]

mod constructors;

use core::cell::Cell;
use core::hint::black_box;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicUsize};
use core::time::Duration;

use bareclone::rt::{Start, println};
use bareclone::thread::{AccessError, Builder, LocalKey, Threads};
use bareclone::{Errno, OpenFlags, OwnedFd, SignalSet, Stack, nr, process, syscall, thread_local};

bareclone::entry!(main, constructors);

const CHECKS: [(&str, fn()); 8] = [
    ("fresh", each_thread_starts_fresh),
    ("ends", destructors_run_before_join_and_scope_return),
    ("detached", a_detached_thread_drops_its_result_and_then_its_variables),
    ("slow", dropping_a_handle_does_not_wait_for_destructors),
    ("nested", a_first_use_may_be_nested),
    ("misuse", misuse_is_an_error),
    ("some", || threads_drop_each_value_once_and_leak_nothing(300)),
    ("many", || threads_drop_each_value_once_and_leak_nothing(10_000)),
];

fn main(start: Start) -> i32 {
    start.threads();
    constructors::check(&start);
    let name = start.args().nth(1).unwrap().to_str().unwrap();
    if name == "panic" {
        let with = || SELFISH.with(threads(), |selfish| selfish.0.set(true));
        threads().spawn(with).unwrap().join();
    }
    for (_, check) in
        CHECKS.iter().filter(|check| check.0 == name || name == "emulated" && check.0 != "many")
    {
        check();
        assert_eq!(MADE.load(SeqCst), DROPPED.load(SeqCst));
        println!("checked");
    }
    IN_MAIN.with(threads(), |_| ());
    0
}

fn threads() -> Threads {
    Threads::get().unwrap()
}

fn until(condition: impl Fn() -> bool) {
    while !condition() {
        SignalSet::empty().wait_timeout(Duration::from_micros(100)).unwrap();
    }
}

static MADE: AtomicUsize = AtomicUsize::new(0);
static DROPPED: AtomicUsize = AtomicUsize::new(0);

/// Counts itself, and calls its function when it is dropped.
struct Counted(Cell<Option<fn()>>);

fn counted(on_drop: fn()) -> Counted {
    MADE.fetch_add(1, SeqCst);
    Counted(Cell::new(Some(on_drop)))
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.take().expect("a value is dropped twice")();
        DROPPED.fetch_add(1, SeqCst);
    }
}

fn live() -> usize {
    MADE.load(SeqCst) - DROPPED.load(SeqCst)
}

fn touch<T>(key: &LocalKey<T>) -> Result<(), AccessError> {
    key.try_with(threads(), |_| ())
}

#[repr(align(8192))]
struct Aligned(Cell<u8>);

struct Selfish(Cell<bool>);

impl Drop for Selfish {
    fn drop(&mut self) {
        assert!(touch(&SELFISH).is_err());
        if self.0.get() {
            SELFISH.with(threads(), |_| ());
        }
    }
}

thread_local! {
    static NUMBER: Cell<u64> = const { Cell::new(7) };
    /// Its end is further from the thread pointer than a short offset reaches.
    static LARGE: [Cell<u8>; 70_000] = [const { Cell::new(1) }; 70_000];
    static ALIGNED: Aligned = Aligned(Cell::new(2));
    static EMPTY: () = ();
    static PLAIN: Counted = counted(|| ());
    static SELFISH: Selfish = Selfish(Cell::new(false));
    static RECURSIVE: Result<(), AccessError> = touch(&RECURSIVE);
    static IN_MAIN: Said = Said
}

struct Said;

impl Drop for Said {
    fn drop(&mut self) {
        println!("main's variable");
    }
}

fn each_thread_starts_fresh() {
    let spoil = || {
        assert_eq!(NUMBER.with(threads(), |number| number.replace(!0)), 7);
        LARGE.with(threads(), |large| assert!(large.iter().all(|byte| byte.replace(!0) == 1)));
        ALIGNED.with(threads(), |aligned| {
            assert_eq!(
                (black_box(&raw const *aligned) as usize % 8192, aligned.0.replace(!0)),
                (0, 2)
            );
        });
        assert_eq!((touch(&EMPTY), NUMBER.with(threads(), Cell::get)), (Ok(()), !0));
        threads().current_stack()
    };
    spoil();
    NUMBER.with(threads(), |number| number.set(5));
    let stacks = [(); 2].map(|()| threads().spawn(spoil).unwrap().join());
    assert_eq!(stacks[0], stacks[1], "the second thread is on the stack of the first");
    for _ in 0..2 {
        let given = Builder::new().stack(Stack::new(1 << 20).unwrap());
        threads().spawn_with(given, spoil).unwrap().join();
    }
    assert_eq!(NUMBER.with(threads(), Cell::get), 5);
}

fn destructors_run_before_join_and_scope_return() {
    thread_local!(static SLOW: Counted = counted(|| {
        SignalSet::empty().wait_timeout(Duration::from_millis(10)).unwrap();
    }));
    let made = MADE.load(SeqCst);
    threads().spawn(|| ()).unwrap().join();
    assert_eq!(MADE.load(SeqCst), made, "a value that is not used is not made");
    let work = || (touch(&SLOW), touch(&SLOW), live());
    assert_eq!((threads().spawn(work).unwrap().join(), live()), ((Ok(()), Ok(()), 1), 0));
    threads().scope(|scope| (0..3).for_each(|_| drop(scope.spawn(work).unwrap())));
    assert_eq!((MADE.load(SeqCst) - made, live()), (4, 0));
}

static MAY_GO_ON: AtomicBool = AtomicBool::new(false);

fn wait_for_main() {
    until(|| MAY_GO_ON.swap(false, SeqCst));
}

fn a_detached_thread_drops_its_result_and_then_its_variables() {
    let dropped = DROPPED.load(SeqCst);
    let work = || (wait_for_main(), counted(|| touch(&PLAIN).unwrap())).1;
    threads().spawn(work).unwrap().detach();
    MAY_GO_ON.store(true, SeqCst);
    until(|| DROPPED.load(SeqCst) == dropped + 2);
}

fn dropping_a_handle_does_not_wait_for_destructors() {
    static HAS_BEGUN: AtomicBool = AtomicBool::new(false);
    thread_local!(static HELD: Counted = counted(|| (HAS_BEGUN.store(true, SeqCst), wait_for_main()).1));
    let thread = threads().spawn(|| (touch(&HELD), counted(|| ()))).unwrap();
    until(|| HAS_BEGUN.load(SeqCst));
    assert_eq!((thread.is_finished(), live()), (false, 2));
    drop(thread);
    assert_eq!(live(), 1, "the handle drops the result");
    MAY_GO_ON.store(true, SeqCst);
    until(|| live() == 0);
}

fn a_first_use_may_be_nested() {
    static ORDER: AtomicUsize = AtomicUsize::new(0);
    fn note(digit: usize) {
        ORDER.store(ORDER.load(SeqCst) * 10 + digit, SeqCst);
    }
    thread_local! {
        static OUTER: Counted = (touch(&INNER).unwrap(), counted(|| (touch(&INNER).unwrap(), note(1)).1)).1;
        static INNER: Counted = counted(|| (touch(&LATE).unwrap(), note(2)).1);
        static LATE: Counted = counted(|| (touch(&OUTER).unwrap_err(), note(3)).1);
    }
    threads().spawn(|| touch(&OUTER)).unwrap().join().unwrap();
    assert_eq!(ORDER.load(SeqCst), 123);
}

fn misuse_is_an_error() {
    let work = || (touch(&SELFISH), RECURSIVE.with(threads(), |inner| inner.is_err()));
    assert_eq!(threads().spawn(work).unwrap().join(), (Ok(()), true));
}

fn threads_drop_each_value_once_and_leak_nothing(count: usize) {
    let (made, before) = (MADE.load(SeqCst), mapped_bytes());
    for round in 0..count {
        let small = Builder::new().stack_size(64 << 10);
        let thread = threads().spawn_with(small, || (touch(&PLAIN), counted(|| ()))).unwrap();
        let id = [process::id(), thread.id()].map(|id| id.as_raw() as usize);
        match round % 3 {
            0 => drop(thread.join()),
            1 => (until(|| thread.is_finished()), drop(thread)).1,
            _ => thread.detach(),
        }
        // SAFETY: signal 0 only asks whether the thread is there.
        until(|| unsafe { syscall(nr::TGKILL, id) } == Err(Errno::SRCH) || round % 3 != 2);
    }
    assert_eq!((MADE.load(SeqCst) - made, live()), (2 * count, 0));
    // The cache may have gained eight stacks, each with its variables.
    assert!(mapped_bytes() <= before + (8 << 18));
}

/// An emulator makes this file up for its program, and leaves its own memory out.
fn mapped_bytes() -> usize {
    let (mut text, mut len) = ([0; 16 << 10], 0);
    let file = OwnedFd::open("/proc/self/maps", OpenFlags::RDONLY, 0).unwrap();
    while let read @ 1.. = file.as_fd().read(&mut text[len..]).unwrap() {
        len += read;
    }
    assert!(len < text.len(), "there are too many mappings");
    let size = |line: &str| {
        let (start, end) = line.split_once(" rw-p ")?.0.split_once('-')?;
        Some(u64::from_str_radix(end, 16).ok()? - u64::from_str_radix(start, 16).ok()?)
    };
    str::from_utf8(&text[..len]).unwrap().lines().filter_map(size).sum::<u64>() as usize
}

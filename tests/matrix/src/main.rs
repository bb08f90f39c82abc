//! Checks that each thread has its own copy of C's thread-local variables, whichever way C finds them, and of
//! one of Rust's. It also checks that C's constructors run.

#![no_std]
#![no_main]

use core::cell::Cell;

use bareclone::rt::{Start, println};

bareclone::entry!(main, constructors);
bareclone::thread_local!(static CALLS: Cell<i32> = Cell::new(1));

unsafe extern "C" {
    safe fn global_dynamic_count() -> i32;
    safe fn local_dynamic_count() -> i32;
    safe fn initial_exec_count() -> i32;
    safe fn local_exec_count() -> i32;
    safe fn other_dialect_count() -> i32;
    safe fn no_plt_count() -> i32;
}

fn count() -> [i32; 6] {
    [
        global_dynamic_count(),
        local_dynamic_count(),
        initial_exec_count(),
        local_exec_count(),
        other_dialect_count(),
        no_plt_count(),
    ]
}

fn main(start: Start) -> i32 {
    let threads = start.threads();
    let twice = move || {
        assert_eq!([2, 3].map(|new| CALLS.with(threads, |calls| calls.replace(new))), [1, 2]);
        [count(), count()]
    };
    assert_eq!(twice(), [[141; 6], [144; 6]]);
    for thread in [(); 2].map(|()| threads.spawn(twice).unwrap()) {
        assert_eq!(thread.join(), [[141; 6], [144; 6]]);
    }
    assert_eq!(count(), [147; 6]);
    println!("passed");
    0
}

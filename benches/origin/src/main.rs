//! What `safe-threads` does, with origin's start-up and threads.

#![no_std]
#![no_main]

#[path = "../../programs/src/serve.rs"]
mod serve;

use origin::thread;

#[unsafe(no_mangle)]
fn origin_main(_argc: usize, _argv: *mut *mut u8, _envp: *mut *mut u8) -> i32 {
    let (stack, guard) = (thread::default_stack_size(), thread::default_guard_size());
    // SAFETY: the thread does nothing, and is joined once.
    serve::serve(|| unsafe {
        thread::join(thread::create(|_| None, &[], stack, guard).unwrap());
    })
}

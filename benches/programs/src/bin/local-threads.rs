//! As `safe-threads`, but each thread uses a thread-local variable that has a destructor.

#![no_std]
#![no_main]

#[path = "../serve.rs"]
mod serve;

struct Dropped;

impl Drop for Dropped {
    fn drop(&mut self) {
        core::hint::black_box(self);
    }
}

bareclone::thread_local!(static VARIABLE: Dropped = Dropped);

bareclone::entry!(|start| {
    let threads = start.threads();
    serve::serve(|| threads.spawn(move || VARIABLE.with(threads, |_| ())).unwrap().join())
});

//! Spawns and joins safe threads, each with thread-local storage and a signal stack.

#![no_std]
#![no_main]

#[path = "../serve.rs"]
mod serve;

bareclone::entry!(|start| {
    let threads = start.threads();
    serve::serve(|| threads.spawn(|| ()).unwrap().join())
});

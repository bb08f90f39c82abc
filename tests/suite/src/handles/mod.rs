//! Stacks, child handles, closures and threads, and their errors.

mod calls;
mod child;
mod closures;
mod conflicts;
mod errors;
mod event_loop;
mod events;
mod ids;
mod init;
mod options;
mod pidfd;
mod signals;
mod stack;
mod storm;
mod threads;
pub mod tools;

pub const GROUPS: &[&[crate::harness::Test]] = &[
    stack::TESTS,
    closures::TESTS,
    options::TESTS,
    child::TESTS,
    pidfd::TESTS,
    event_loop::TESTS,
    events::TESTS,
    signals::TESTS,
    ids::TESTS,
    init::TESTS,
    threads::TESTS,
    calls::TESTS,
    errors::TESTS,
    conflicts::TESTS,
    storm::TESTS,
];

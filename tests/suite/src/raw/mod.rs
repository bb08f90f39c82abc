//! The ports and the raw calls, as far as QEMU's user mode can show them too.

pub mod backtrace;
mod basics;
mod refusals;
mod runtime;
mod trampoline;

pub const GROUPS: &[&[crate::harness::Test]] =
    &[basics::TESTS, trampoline::TESTS, refusals::TESTS, runtime::TESTS];

//! The ports and the raw calls, as far as QEMU's user mode can show them too.

pub mod backtrace;
mod basics;
mod refusals;
mod runtime;
#[cfg(target_arch = "aarch64")]
mod sme;
mod trampoline;

pub const GROUPS: &[&[crate::harness::Test]] = &[
    basics::TESTS,
    trampoline::TESTS,
    #[cfg(target_arch = "aarch64")]
    sme::TESTS,
    refusals::TESTS,
    runtime::TESTS,
];

//! The manual against a real kernel: each flag by its effect, and each error with its cause.
//!
//! `docs/conformance.md` maps the manual to these tests.

mod arguments;
mod caller;
mod cgroups;
mod child;
mod conflicts;
mod equivalence;
mod family;
mod limits;
mod namespaces;
mod newest;
mod permissions;
mod pointers;
mod set_tid;
mod sharing;
mod tracing;

pub const GROUPS: &[&[crate::harness::Test]] = &[
    sharing::TESTS,
    pointers::TESTS,
    family::TESTS,
    tracing::TESTS,
    namespaces::TESTS,
    cgroups::TESTS,
    set_tid::TESTS,
    newest::TESTS,
    conflicts::TESTS,
    arguments::TESTS,
    permissions::TESTS,
    limits::TESTS,
    equivalence::TESTS,
];

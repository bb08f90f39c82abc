//! `Command`: each option as the started program sees it, and each way in which a spawn can fail.

mod alone;
mod bad_input;
mod calls;
mod chaos;
mod confinement;
mod container;
mod crowded;
mod descriptors;
mod endings;
mod escapes;
mod exec_errors;
mod fd_property;
mod guards;
mod id_maps;
mod identity;
mod in_place;
mod interference;
mod kit;
mod listeners;
mod model;
mod mount_errors;
mod mount_kinds;
mod mount_order;
mod mounts;
mod namespaces;
mod parking;
mod privileges;
pub mod probe;
mod process;
mod program;
mod races;
mod session;
mod signals;
mod start;
pub mod supervisor;
mod sync_socket;
mod terminal;
mod trust;
mod variables;

pub const GROUPS: &[&[crate::harness::Test]] = &[
    program::TESTS,
    bad_input::TESTS,
    descriptors::TESTS,
    fd_property::TESTS,
    process::TESTS,
    session::TESTS,
    signals::TESTS,
    identity::TESTS,
    namespaces::TESTS,
    id_maps::TESTS,
    variables::TESTS,
    exec_errors::TESTS,
    privileges::TESTS,
    trust::TESTS,
    interference::TESTS,
    alone::TESTS,
    start::TESTS,
    crowded::TESTS,
    sync_socket::TESTS,
    mounts::TESTS,
    mount_errors::TESTS,
    confinement::TESTS,
    endings::TESTS,
    terminal::TESTS,
    in_place::TESTS,
    mount_kinds::TESTS,
    mount_order::TESTS,
    container::TESTS,
    listeners::TESTS,
    parking::TESTS,
    escapes::TESTS,
    guards::TESTS,
    races::TESTS,
    model::TESTS,
    chaos::TESTS,
    calls::TESTS,
    calls::LONG_TESTS,
];

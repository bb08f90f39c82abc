//! `suite [--emulated | --guest | --list | --exact] [FILTER...]`: runs each test whose name has a filter in it.

#![no_std]
#![no_main]
#![cfg_attr(unstable_asm, feature(asm_experimental_arch))]

extern crate alloc;

#[macro_use]
mod harness;
#[macro_use]
mod support;

mod command;
mod conformance;
mod handles;
mod programs;
mod raw;
mod runtime;

use alloc::vec::Vec;

use bareclone::rt::{Start, println};
use harness::{Host, Test};

bareclone::entry!(main);

const AREAS: &[&[&[Test]]] = &[
    harness::GROUPS,
    raw::GROUPS,
    runtime::GROUPS,
    conformance::GROUPS,
    handles::GROUPS,
    command::GROUPS,
    programs::GROUPS,
];

fn main(start: Start) -> i32 {
    // The tests start this program again, in these roles.
    match start.args().nth(1).map(|role| role.to_bytes()) {
        Some(b"--probe") => return command::probe::main(&start),
        Some(b"--role") => return programs::roles::main(&start),
        Some(b"--backtrace") => return raw::backtrace::main(),
        _ => {}
    }
    runtime::keep(&start);
    let mut args = start.args().map(|arg| arg.to_str().expect("arguments are text"));
    let own_path = args.next().expect("the program has a name");
    let (options, filters): (Vec<_>, Vec<_>) = args.partition(|arg| arg.starts_with("--"));
    let is_exact = options == ["--exact"];
    let matches = |name: &str, filter: &str| name == filter || !is_exact && name.contains(filter);
    let is_wanted =
        |test: &&Test| filters.is_empty() || filters.iter().any(|f| matches(test.name(), f));
    let tests: Vec<_> =
        AREAS.iter().copied().flatten().copied().flatten().filter(is_wanted).collect();
    let host = match options[..] {
        [] | ["--exact"] => Host::Native,
        ["--emulated"] => Host::Emulator,
        ["--guest"] => Host::Guest,
        ["--list"] => {
            tests.iter().for_each(|test| println!("{}", test.name()));
            return 0;
        }
        _ => panic!("bad options: {options:?}"),
    };
    harness::run(&tests, host, own_path, &start)
}

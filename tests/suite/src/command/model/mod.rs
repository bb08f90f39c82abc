//! Generated commands, started in all three ways and executed in place, on generated hosts, against a model.
//!
//! | File | Job |
//! |---|---|
//! | `world.rs` | The files, namespaces and terminals that commands refer to, and the hosts |
//! | `options.rs` | Each setter, with the values that it is given. `tests/model.rs` checks that none is missing |
//! | `expected.rs` | The model: what a program sees, from the last value of each option |
//! | `observed.rs` | What it does see |

mod expected;
mod observed;
mod options;
mod world;

use alloc::format;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::rt::println;

use self::options::{Call, OPTIONS};
use self::world::{Sandbox, World};
use super::kit::*;
use crate::harness::{self, Host, Seed, need};
use crate::support::{self, Status, fs};

tests! {
    commands_match_the_model_on_this_host,
    commands_match_the_model_in_sandboxes,
    commands_match_the_model_in_legacy_only_mode,
}

fn commands_match_the_model_on_this_host() {
    run(1, Sandbox::open);
}

fn commands_match_the_model_in_sandboxes() {
    run(2, Sandbox::generate);
}

fn commands_match_the_model_in_legacy_only_mode() {
    run(3, |random| Sandbox { is_legacy_only: true, ..Sandbox::generate(random) });
}

fn run(stream: u64, sandbox: fn(&mut support::Random) -> Sandbox) {
    need::root();
    need::clone3();
    need::user_namespace();
    // By option, in how many commands it was that came to run.
    let successes = support::shared([const { AtomicU32::new(0) }; OPTIONS.len()]);
    as_init(true, || {
        let world = World::new();
        for seed in harness::seeds(stream, 400, 10) {
            support::in_child(|| try_case(&world, seed, sandbox, successes));
        }
        // Otherwise the model could be right by expecting nothing but errors.
        let has_every_option = stream == 1 && harness::host() == Host::Native;
        for (option, count) in OPTIONS.iter().zip(successes).filter(|_| has_every_option) {
            assert!(
                count.load(SeqCst) > 0 || !world.allows(option.name),
                "no program ran with {}",
                option.name
            );
        }
    });
}

fn try_case(
    world: &World,
    seed: Seed,
    sandbox: fn(&mut support::Random) -> Sandbox,
    successes: &[AtomicU32],
) {
    let random = &mut seed.random();
    let (sandbox, mut calls) = (sandbox(random), options::generate(random, world));
    let first_error = support::shared(core::cell::Cell::new(None));
    for launch in Launch::ALL.map(Some).into_iter().chain([None]) {
        let status = support::wait(support::fork(|| {
            let terminals = world.become_the_caller(&sandbox);
            let (command, settings) = options::build(&calls, world, &terminals);
            let (expected, before) = (expected::of(&settings, &sandbox, launch), fs::open_fds());
            // The kernel gives these to every process that shares the memory.
            let callers = || {
                ["coredump_filter", "oom_score_adj"]
                    .map(|file| fs::read(&format!("/proc/self/{file}")))
            };
            let settings_before = callers();
            match (observed::run(&command, launch, &settings, &terminals), expected) {
                (Ok(seen), Ok(expected)) => {
                    let wrong =
                        seen.iter().zip(&expected).filter(|(seen, expected)| seen != expected);
                    assert_eq!(
                        (wrong.collect::<Vec<_>>(), seen.len()),
                        (Vec::new(), expected.len()),
                        "seen, and expected"
                    );
                    calls.iter().for_each(|call| _ = successes[call.option].fetch_add(1, SeqCst));
                }
                (Err(error), Err(steps)) => {
                    assert!(steps.contains(&error.step()), "{error}, where {steps:?} should fail");
                    let first = first_error
                        .replace(Some(error))
                        .filter(|first| first.step() == error.step() && launch.is_some());
                    assert_eq!(
                        first.unwrap_or(error).errno(),
                        error.errno(),
                        "{first:?} before, and now {error}"
                    );
                }
                (seen, expected) => {
                    panic!("{:?}, where {:?} was expected", seen.map(drop), expected.map(drop))
                }
            }
            assert_eq!(callers(), settings_before);
            support::assert_no_children();
            assert_eq!(fs::open_fds(), before);
            0
        }));
        if status != Status::Exited(0) {
            let calls: Vec<_> = calls
                .iter()
                .map(|Call { option, value }| format!("{}#{value}", OPTIONS[*option].name))
                .collect();
            println!("{launch:?} of {} in {sandbox:?}", calls.join(" "));
            panic!("{seed}");
        }
        options::reorder(&mut calls, random);
    }
}

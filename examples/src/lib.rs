//! What `init` and `sandbox` share: reading options, and standing between a shell and a program.

#![no_std]
#![forbid(unsafe_code)]

mod job;
mod options;

use bareclone::{Errno, Error, Step};

pub use self::job::{Ending, Group, Job, open_terminal};
pub use self::options::{Parser, number};

/// The exit code for a failure of the tool itself, as `env` and `timeout` have it.
pub const OWN_FAILURE: i32 = 125;

/// The exit code for a program that could not be run.
pub fn failure_code(error: Error) -> i32 {
    match (error.step(), error.errno()) {
        (Step::Exec, Errno::NOENT) => 127,
        (Step::Exec, _) => 126,
        _ => OWN_FAILURE,
    }
}

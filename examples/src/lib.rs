//! What `init` and `sandbox` share: reading options, and standing between a shell and a program.

#![no_std]
#![forbid(unsafe_code)]

mod job;
mod options;

use bareclone::rt::eprintln;
use bareclone::{Errno, Error, Step};

pub use self::job::{Ending, Group, Job};
pub use self::options::{Parser, number};

/// The exit code for a failure of the tool itself, as `env` and `timeout` have it.
const OWN_FAILURE: i32 = 125;

/// Says why `tool` could not run `program`, and returns the exit code for that.
pub fn report(tool: &str, program: &[u8], error: Error) -> i32 {
    eprintln!("{tool}: {}: {error}", program.escape_ascii());
    match (error.step(), error.errno()) {
        (Step::Exec, Errno::NOENT) => 127,
        (Step::Exec, _) => 126,
        _ => OWN_FAILURE,
    }
}

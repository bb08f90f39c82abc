//! Sets up and runs bareclone's tests. `docs/testing.md` is the manual.

mod checks;
mod jobs;
mod judge;
mod modes;
mod options;
mod paths;
mod process;
mod report;
mod setup;
mod tables;

use std::process::ExitCode;

use options::{Mode, options};

fn main() -> ExitCode {
    let options = options();
    process::take_charge();
    let plan = modes::plan();
    if plan.is_empty() {
        options::refuse("this mode has nothing to run for that ARCH or filter");
    }
    if report::attempt("set-up", setup::prepare).is_some() {
        plan.run();
        if options.modes == Mode::ALL && options.arches.is_empty() {
            report::check("every test has a run", judge::no_test_is_lost);
        }
    }
    process::clean_up();
    report::finish()
}

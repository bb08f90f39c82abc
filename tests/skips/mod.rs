//! A harness for tests that find out as they run whether this machine has what they need.

use std::process::ExitCode;

use libtest_mimic::{Arguments, Completion, Failed, Trial};

/// `Ok(Some(what))` if the test has skipped because it needs that.
pub type Outcome = Result<Option<String>, Failed>;

/// Runs the tests with these names. `probe` is as `run`, but only has to be right about skips.
pub fn main(names: Vec<String>, run: fn(&str) -> Outcome, probe: fn(&str) -> Outcome) -> ExitCode {
    let arguments = Arguments::from_args();
    let trial = |name: String| {
        Trial::ignorable_test(name.clone(), move || {
            let ignored = |lack| Completion::ignored_with(format!("needs {lack}"));
            Ok(run(&name)?.map_or(Completion::Completed, ignored))
        })
    };
    let mut trials: Vec<_> = names.into_iter().map(trial).collect();
    // nextest takes a test for skipped only if it is listed so beforehand.
    if arguments.ignored {
        trials = trials.into_iter().map(|trial| trial.with_ignored_flag(true)).collect();
        trials.retain(|trial| !arguments.is_filtered_out(trial));
        trials.retain(|trial| matches!(probe(trial.name()), Ok(Some(_))));
    }
    libtest_mimic::run(&arguments, trials).exit_code()
}

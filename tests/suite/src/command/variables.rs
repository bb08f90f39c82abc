//! Variables on top of the environment.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{CloneFlags, Command, Errno, Step};

use super::kit::*;
use crate::harness::{need, own_path, temp_dir};

tests! {
    the_later_name_wins,
    the_search_uses_the_path_that_wins,
    a_variable_holds_the_programs_own_pid,
    thousands_of_variables_are_merged,
    a_bad_variable_is_an_error,
}

const ENVIRON: &str = "read:/proc/self/environ";

fn the_later_name_wins() {
    let mut command = probe(&[ENVIRON]);
    // The order of the setters does not matter.
    command
        .extra_environ(&["B=3", "AB==", "C=4", "B=5"])
        .environ(&["A=1", "B=2", "odd", "A=6", "B"]);
    for launch in Launch::ALL {
        assert_eq!(answers_by(launch, &command), ["A=1,odd,A=6,B,AB==,C=4,B=5,"]);
    }
    assert_eq!(answer(command.extra_environ(&[c"A="])), "B=2,odd,B,A=,");
    assert_eq!(answer(command.extra_environ(&[c""; 0])), "A=1,B=2,odd,A=6,B,");
}

fn the_search_uses_the_path_that_wins() {
    need::real_kernel();
    link(own_path(), temp("tool"));
    let (good, bad) = ([format!("PATH={}", temp_dir())], [String::from("PATH=/none")]);
    let (good, bad) = ([&*good[0]], [&*bad[0]]);
    let mut tool = Command::new("tool");
    assert_eq!(answer(tool.args(asking(&["exists:/"])).environ(&bad).extra_environ(&good)), "true");
    assert_fails(tool.environ(&good).extra_environ(&bad), Step::Exec, Errno::NOENT);
}

fn a_variable_holds_the_programs_own_pid() {
    be_ordinary();
    let mut command = probe_by_fd(&["pid", ENVIRON]);
    command.environ(&["PID=0", "A=1"]).pid_variable("PID").extra_environ(&["PID=-1"]);
    with_and_without_clone3(|| {
        for launch in Launch::ALL {
            let seen = answers_by(launch, &command);
            assert_eq!(seen[1], format!("A=1,PID={},", seen[0]));
        }
    });
    assert_eq!(
        answers(command.namespaces(CloneFlags::NEWUSER | CloneFlags::NEWPID))[1],
        "A=1,PID=1,"
    );
}

fn thousands_of_variables_are_merged() {
    let list = |range: core::ops::Range<u32>, value| {
        range.map(|n| &*format!("V{n}={value}").leak()).collect::<Vec<_>>()
    };
    let (old, new) = (list(0..2000, "old"), list(1000..3000, "new"));
    let expected = [&old[..1000], &new].concat().join(",") + ",";
    assert!(answer(probe(&[ENVIRON]).environ(&old).extra_environ(&new)) == expected);
}

fn a_bad_variable_is_an_error() {
    let command = || Command::new("/no/such");
    let text = "arguments: a variable needs a name, which is not empty and has no '=' in it";
    for bad in ["", "A", "=1"] {
        assert_says(command().extra_environ(&[bad]), Step::Arguments, Errno::INVAL, text);
    }
    for bad in ["", "A=", "="] {
        assert_says(command().pid_variable(bad), Step::Arguments, Errno::INVAL, text);
    }
    let text = "arguments: a string has a NUL in it";
    assert_says(command().extra_environ(&["A=\0"]), Step::Arguments, Errno::INVAL, text);
    assert_says(command().pid_variable("A\0"), Step::Arguments, Errno::INVAL, text);
}

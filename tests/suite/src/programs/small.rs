//! `uts`, `threads` and `runtime`.

use alloc::format;

use super::{assert_says, become_ordinary, program, run};
use crate::harness::need;
use crate::support::{Status, uname};

tests! {
    uts_shows_two_hostnames,
    uts_works_for_an_ordinary_user,
    uts_explains_bad_arguments,
    threads_add_up,
    threads_explains_itself,
    runtime_collects_garbage_and_keeps_what_is_live,
}

fn show_hostname(uts: &str, name: &str) {
    let own = uname(1);
    assert_eq!(run(uts, &[name]), (Status::Exited(0), format!("child: {name}\nparent: {own}\n")));
    assert_eq!(uname(1), own);
}

fn uts_shows_two_hostnames() {
    need::root();
    show_hostname(program("uts"), "myhost");
    show_hostname(program("uts"), &"x".repeat(64));
}

fn uts_works_for_an_ordinary_user() {
    let uts = program("uts");
    become_ordinary();
    show_hostname(uts, "myhost");
}

fn uts_explains_bad_arguments() {
    assert_says(run(program("uts"), &[]), 2, "usage: uts HOSTNAME");
    assert_says(run(program("uts"), &["a", "b"]), 2, "usage: uts HOSTNAME");
    assert_says(run(program("uts"), &[&"x".repeat(65)]), 2, "too long");
    assert_says(run(program("uts"), &["-h"]), 0, "usage: uts HOSTNAME");
    assert_says(run(program("uts"), &["--bogus"]), 2, "unknown option '--bogus'");
}

fn threads_add_up() {
    assert_says(run(program("threads"), &[]), 0, "total: 9592 primes");
}

fn threads_explains_itself() {
    for (word, code) in [("--help", 0), ("-h", 0), ("--bogus", 2)] {
        assert_says(run(program("threads"), &[word]), code, "usage: threads");
    }
}

fn runtime_collects_garbage_and_keeps_what_is_live() {
    assert_says(run(program("runtime"), &[]), 0, "every list is whole");
    assert_says(run(program("runtime"), &["--help"]), 0, "usage: runtime");
}

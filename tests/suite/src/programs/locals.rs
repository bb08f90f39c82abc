//! The program in `locals/`, which checks its own thread-local variables and constructors.

use alloc::format;

use super::{assert_says, program, run};
use crate::harness::{Host, host};
use crate::support::Status;

tests! {
    each_thread_starts_with_fresh_variables,
    variables_are_dropped_before_join_and_scope_return,
    a_detached_thread_drops_its_result_and_then_its_variables,
    dropping_a_handle_does_not_wait_for_destructors,
    a_first_use_may_be_nested,
    using_a_variable_that_is_being_made_or_dropped_fails,
    many_threads_drop_each_value_once_and_leak_nothing,
}

const AT_THE_END: &str = "main's variable\nadded last\nadded at exit\nadded first\n\
                          the first of .fini_array\nthe last of .fini_array\n";

fn check(name: &str) {
    assert_eq!(
        run(program("locals"), &[name]),
        (Status::Exited(0), format!("checked\n{AT_THE_END}"))
    );
}

fn each_thread_starts_with_fresh_variables() {
    check("fresh");
}

fn variables_are_dropped_before_join_and_scope_return() {
    check("ends");
}

fn a_detached_thread_drops_its_result_and_then_its_variables() {
    check("detached");
}

fn dropping_a_handle_does_not_wait_for_destructors() {
    check("slow");
}

fn a_first_use_may_be_nested() {
    check("nested");
}

fn using_a_variable_that_is_being_made_or_dropped_fails() {
    check("misuse");
    assert_says(run(program("locals"), &["panic"]), 101, "used during or after its destruction");
}

fn many_threads_drop_each_value_once_and_leak_nothing() {
    check(if host() == Host::Guest { "some" } else { "many" });
}

//! Keeps the pages that name tests true to the suite, and `docs/conformance.md` to the flags.

use std::fs;
use std::path::Path;

use bareclone::CloneFlags;

const DOC: &str = include_str!("../docs/conformance.md");

/// The cells of each table row, without the headings.
fn rows(text: &str) -> impl Iterator<Item = Vec<&str>> {
    let lines = text.lines().filter(|line| line.starts_with("| "));
    let rows = lines.map(|line| line.trim_matches('|').split('|').map(str::trim).collect());
    rows.filter(|cells: &Vec<_>| cells.last() != Some(&"Tests"))
}

fn quoted(cell: &str) -> impl Iterator<Item = &str> {
    cell.split('`').skip(1).step_by(2)
}

fn tests_in<'a>(row: &[&'a str]) -> Vec<&'a str> {
    quoted(row[row.len() - 1]).filter(|word| word.contains("::")).collect()
}

/// Whether the module of `test` has it in its `tests!` list, which is what makes the suite run it.
fn is_in_the_suite(test: &str) -> bool {
    let (module, name) = test.rsplit_once("::").unwrap();
    let area = if module.contains("::") { "" } else { "conformance/" };
    let file = format!("tests/suite/src/{area}{}.rs", module.replace("::", "/"));
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join(file);
    let source = fs::read_to_string(&file)
        .or_else(|_| fs::read_to_string(file.with_extension("").join("mod.rs")));
    source.is_ok_and(|source| {
        let list = source.split_once("tests! {").and_then(|(_, rest)| rest.split_once('}'));
        list.is_some_and(|(list, _)| list.split([' ', '\n', ',', ';']).any(|word| word == name))
    })
}

#[test]
fn every_flag_has_a_row_with_a_test() {
    let section = DOC.split("\n## ").find(|section| section.starts_with("Flags\n")).unwrap();
    for (flag, _) in CloneFlags::all().iter_names() {
        let row = rows(section).find(|row| quoted(row[0]).eq([flag]));
        assert!(row.is_some_and(|row| !tests_in(&row).is_empty()), "{flag} has no row with a test");
    }
}

#[test]
fn every_row_names_real_tests_or_says_why_not() {
    assert!(rows(DOC).count() > CloneFlags::all().iter_names().count());
    for row in rows(DOC) {
        let (tests, is_excused) = (tests_in(&row), row[row.len() - 1].starts_with("Cannot occur"));
        assert!(is_excused || !tests.is_empty(), "no test in {row:?}");
        for test in tests {
            assert!(is_in_the_suite(test), "{test} is not in the suite");
        }
    }
}

#[test]
fn every_promise_of_security_has_a_test_and_they_outnumber_the_exceptions() {
    let (promises, exceptions) =
        include_str!("../docs/security.md").split_once("\n## Exceptions\n").unwrap();
    for row in rows(promises) {
        let tests = tests_in(&row);
        assert!(!tests.is_empty(), "no test holds {:?}", row[0]);
        for test in tests {
            assert!(is_in_the_suite(&format!("command::{test}")), "the suite has no {test}");
        }
    }
    let exceptions = exceptions.lines().filter(|line| line.starts_with("- ")).count();
    assert!((1..rows(promises).count()).contains(&exceptions));
}

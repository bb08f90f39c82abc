//! Keeps the manual true to the suite, to the flags, and to its own headings.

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

#[test]
fn every_link_between_pages_has_a_target() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let anchor_of = |heading: &str| {
        let name = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        name.replace(|letter: char| !letter.is_alphanumeric() && !"-_".contains(letter), "")
    };
    for page in pages.chain([root.join("README.md")]) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| link.starts_with('#') || link.contains(".md")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let target = fs::read_to_string(target).unwrap_or_else(|_| panic!("{page:?}: {link}"));
            let mut headings = target.lines().filter(|line| line.starts_with('#'));
            assert!(
                anchor.is_empty() || headings.any(|line| anchor_of(line) == anchor),
                "{page:?}: {link}"
            );
        }
    }
}

//! Gives cargo each test of the libc-free suite in `tests/suite`, on this machine's kernel.

mod skips;

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::LazyLock;

use skips::Outcome;

/// `BARECLONE_SUITE` names one that is already built.
static SUITE: LazyLock<PathBuf> =
    LazyLock::new(|| env::var_os("BARECLONE_SUITE").map_or_else(build, PathBuf::from));

fn build() -> PathBuf {
    // A folder of its own, because this build aborts on a panic and `cargo test`'s unwinds.
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("libc-free");
    // nextest starts this program again for each test, once it has asked for the list.
    if env::var_os("NEXTEST").is_none() || env::args().any(|argument| argument == "--list") {
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .args(["build", "--quiet", "-p", "suite", "-p", "examples", "--target-dir"])
            .arg(&target);
        assert!(cargo.current_dir(env!("CARGO_MANIFEST_DIR")).status().unwrap().success());
    }
    target.join("debug/suite")
}

fn outcome(suite: &mut Command, name: &str) -> Outcome {
    let output = suite.args(["--exact", name]).output()?;
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let rest_of = |start: String| said.lines().find_map(|line| line.strip_prefix(&start));
    match (rest_of(format!("PASS {name} ")), rest_of(format!("SKIP {name}: needs "))) {
        (Some(_), None) if output.status.success() => Ok(None),
        (None, Some(lack)) if output.status.success() => Ok(Some(lack.into())),
        _ => Err(said.into()),
    }
}

fn main() -> ExitCode {
    let mut names = Vec::new();
    // tests/run has runs of its own for the suite.
    if env::var_os("BARECLONE_NO_SUITE").is_none() {
        let list = Command::new(&*SUITE).arg("--list").output().unwrap();
        names.extend(String::from_utf8(list.stdout).unwrap().lines().map(String::from));
        assert!(list.status.success() && !names.is_empty());
    }
    skips::main(
        names,
        |name| outcome(&mut Command::new(&*SUITE), name),
        |name| outcome(Command::new(&*SUITE).env("SUITE_SCALE", "0"), name),
    )
}

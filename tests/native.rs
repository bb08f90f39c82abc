//! Builds the programs that have no libc, and runs the suite among them on this machine.

use std::path::Path;
use std::process::Command;

#[test]
fn libc_free_suite() {
    // A folder of its own, because this build aborts on a panic and `cargo test`'s unwinds.
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("libc-free");
    let mut build = Command::new(env!("CARGO"));
    build.args(["build", "--quiet", "-p", "suite", "-p", "examples", "--target-dir"]).arg(&target);
    assert!(build.status().unwrap().success());

    let output = Command::new(target.join("debug/suite")).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    let notable =
        report.lines().filter(|line| !line.starts_with("RUN ") && !line.starts_with("PASS "));
    notable.for_each(|line| println!("{line}"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

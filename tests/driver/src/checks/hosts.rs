//! Spawns under tools that change what a child may share with its caller.

use std::process::Command;

use anyhow::{Context, Result};

use crate::options::Profile;
use crate::paths::{self, ROOT, out};
use crate::process::{Run, cmd};
use crate::report::check;
use crate::setup::tools;
use crate::tables::host;

pub fn checks() {
    check("native under AddressSanitizer", || spawns_under("address"));
    check("native under ThreadSanitizer", || spawns_under("thread"));
    check("native under Valgrind", spawns_under_valgrind);
}

/// A debug build of a threaded program with std.
fn spawns_under(sanitizer: &str) -> Result<()> {
    let (folder, triple) = (out("build/sanitized"), host().triple);
    let head = "[workspace]\n[package]\nname = 'many-spawns'\nedition = '2024'\n[dependencies]";
    paths::write(folder.join("Cargo.toml"), format!("{head}\nbareclone.path = {:?}\n", *ROOT))?;
    paths::write(folder.join("Cargo.lock"), paths::read("Cargo.lock")?)?;
    paths::write(folder.join("src/main.rs"), paths::read("tests/programs/many_spawns.rs")?)?;
    cmd(&format!("cargo build --offline --target {triple} --target-dir {sanitizer}"))
        .env("RUSTC_BOOTSTRAP", "1")
        .env(
            "RUSTFLAGS",
            format!("-Dwarnings -Zsanitizer={sanitizer} -Cunsafe-allow-abi-mismatch=sanitizer"),
        )
        .current_dir(&folder)
        .run()?;
    Command::new(folder.join(format!("{sanitizer}/{triple}/debug/many-spawns")))
        .env("TSAN_OPTIONS", "halt_on_error=1")
        .run()
}

/// Valgrind aborts at a clone that it does not know.
fn spawns_under_valgrind() -> Result<()> {
    let sandbox =
        host().built(Profile::Debug).context("the examples did not build")?.join("sandbox");
    for (program, status, said) in [("true", 0, ""), ("/no/such", 127, "ENOENT")] {
        tools::valgrind()?
            .args(["-q", "--tool=none"])
            .arg(&sandbox)
            .arg(program)
            .ends_with(status, said)?;
    }
    Ok(())
}

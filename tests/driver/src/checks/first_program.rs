//! The program of `docs/static-binary.md`, on the host and on each port.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::{elf, manual};
use crate::paths::{self, ROOT, out};
use crate::process::{Run, cmd};
use crate::setup::rust;
use crate::tables::{Target, target};

const GREETING: &str = "hello from a child";

/// On the host, which needs no cargo configuration.
pub fn runs(source: &str) -> Result<()> {
    let folder = manual::first_program(source)?;
    for (build, program) in
        [("cargo build", "target/debug/hello"), ("cargo build --release", "target/release/hello")]
    {
        cmd(build).current_dir(&folder).run()?;
        elf::libc_free(&folder.join(program))?;
        Command::new(folder.join(program)).says(GREETING)?;
    }
    cmd("cargo build").env("RUSTFLAGS", "-Crelocation-model=static").current_dir(&folder).run()?;
    let program = folder.join("target/debug/hello");
    ensure!(!elf::is_pie(&program)?, "that flag should give a fixed address");
    Command::new(program).says(GREETING)?;
    Ok(())
}

/// As the page first has it, and then with its options. The sysroot stands in for `rustup target add`.
pub fn runs_on(target: &Target, triple: &str, qemu: &[&OsStr]) -> Result<()> {
    let (source, page) = (manual::at_path(&ROOT), manual::page("static-binary.md")?);
    let folder = manual::first_program(&source)?;
    let mut cargo = cmd(&format!("cargo build --release --target {triple}"));
    target.allow_unstable(&mut cargo).current_dir(&folder);
    if !target.is_host() {
        manual::save(manual::section(&page, "Other ports")?, &folder, &source)?;
        let sysroot = rust::sysroot(triple)?;
        let script = format!(
            "case \" $* \" in *' --target '*) set -- \"$@\" --sysroot={sysroot:?};; esac\nexec \"$@\""
        );
        paths::write_script(&folder.join("bin/wrapper"), &script)?;
        std::os::unix::fs::symlink(rust::lld()?, folder.join("bin/rust-lld"))?;
        cargo.env("RUSTC_WRAPPER", folder.join("bin/wrapper"));
        cargo.env("PATH", format!("{}:{}/bin", std::env::var("PATH")?, folder.display()));
    }
    let program = folder.join(format!("target/{triple}/release/hello"));
    for is_pie in [true, false] {
        cargo.run()?;
        elf::libc_free(&program)?;
        Command::new(qemu[0]).args(&qemu[1..]).arg(&program).says(GREETING)?;
        ensure!(
            elf::is_pie(&program)? == is_pie,
            "it should {}be a PIE",
            if is_pie { "" } else { "not " }
        );
        manual::save(manual::section(&page, "Options")?, &folder, &source)?;
    }
    Ok(())
}

/// The oldest arm target, on a processor that has neither blx nor a register for the thread pointer.
pub fn runs_on_the_oldest_arm(qemu: &Path) -> Result<()> {
    let (triple, words) =
        ("armv4t-unknown-linux-gnueabi", [qemu.as_os_str(), "-cpu".as_ref(), "ti925t".as_ref()]);
    runs_on(target("arm"), triple, &words)?;
    cmd(&format!("cargo build --target {triple} -p suite --bin startup-pie --target-dir"))
        .arg(out("build/armv4t"))
        .env("CARGO_ENCODED_RUSTFLAGS", rust::cross_flags(triple)?.join("\x1f"))
        .run()?;
    Command::new(qemu)
        .args(&words[1..])
        .arg(out(format!("build/armv4t/{triple}/debug/startup-pie")))
        .run()
}

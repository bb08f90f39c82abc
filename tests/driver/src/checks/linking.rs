//! What becomes of the first program when its user strays from the manual, or tests it.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::{elf, manual};
use crate::paths::{self, out};
use crate::process::{Run, cmd};
use crate::report::check;
use crate::setup::{rust, tools};
use crate::tables::target;

/// Before `bareclone-build`, the manual had its readers write this.
const OWN_SCRIPT: &str = r#"fn main() {
    let flags = std::env::var("CARGO_ENCODED_RUSTFLAGS").unwrap_or_default();
    let kind = if flags.contains("linker-flavor=ld") { "-static" } else { "-static-pie" };
    for argument in ["-nostdlib", kind, "-zpack-relative-relocs"] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
}"#;

/// As the `libc` crate does it.
const CALLS_LIBC: &str = r#"#![no_std]
#![no_main]
#[link(name = "util")] #[link(name = "rt")] #[link(name = "pthread")] #[link(name = "m")] #[link(name = "dl")] #[link(name = "c")]
unsafe extern "C" { safe fn getppid() -> i32; }
bareclone::entry!(|_| getppid());"#;

pub fn checks(unpacked: &Path) {
    let source = manual::at_path(unpacked);
    check("package links with a build script of the user's own", || own_script_works(&source));
    check("package makes a call of libc a link error", || {
        let folder = manual::first_program(&source)?;
        paths::write(folder.join("src/main.rs"), CALLS_LIBC)?;
        for choice in ["", "-- -Clink-arg=-fuse-ld=bfd"] {
            let said = cargo(&format!("rustc {choice}"), &folder).ends_with(101, "getppid")?;
            ensure!(
                said.lines().any(|line| line.contains("undefined") && line.contains("getppid")),
                "{said}"
            );
        }
        Ok(())
    });
    check("package refuses gold", || {
        // With a target, the build script itself is linked as usual.
        cargo(
            &format!("check --target {}", crate::tables::host().triple),
            &manual::first_program(&source)?,
        )
        .env("RUSTFLAGS", "-Clink-arg=-fuse-ld=gold")
        .ends_with(101, "gold cannot link")
        .map(drop)
    });
    check("package has a recipe for cargo test", || {
        let folder = manual::first_program(&source)?;
        manual::save(
            manual::section(&manual::page("static-binary.md")?, "Tests")?,
            &folder,
            &source,
        )?;
        paths::write(
            folder.join("Cargo.toml"),
            paths::read(folder.join("Cargo.toml"))? + manifest_for_tests()?.as_str(),
        )?;
        let said = cargo("test", &folder).read()?;
        ensure!(said.matches("test result: ok. 1 passed").count() == 2, "{said}");
        elf::libc_free(&out("build/linking/debug/hello"))
    });
}

fn manifest_for_tests() -> Result<String> {
    let page = manual::page("static-binary.md")?;
    Ok(manual::code_blocks(manual::section(&page, "Tests")?)
        .filter(|block| block.starts_with("[[bin]]"))
        .collect())
}

fn cargo(words: &str, folder: &Path) -> Command {
    let mut cargo = cmd(&format!("cargo {words}"));
    cargo
        .env("CARGO_TARGET_DIR", out("build/linking"))
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .current_dir(folder);
    cargo
}

fn own_script_works(source: &str) -> Result<()> {
    let (folder, other) = (manual::first_program(source)?, target("s390x"));
    paths::write(folder.join("build.rs"), OWN_SCRIPT)?;
    cargo("build", &folder).run()?;
    let program = out("build/linking/debug/hello");
    elf::libc_free(&program)?;
    Command::new(program).says("hello from a child")?;
    cargo(&format!("build --target {}", other.triple), &folder)
        .env("CARGO_ENCODED_RUSTFLAGS", rust::cross_flags(other.triple)?.join("\x1f"))
        .run()?;
    Command::new(tools::qemu_user(other)?)
        .arg(out(format!("build/linking/{}/debug/hello", other.triple)))
        .says("hello from a child")
}

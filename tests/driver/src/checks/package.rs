//! The crate as its users get it: packaged, or from git.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use regex_lite::Regex;

use super::{first_program, linking, manual, recipes};
use crate::paths::{self, ROOT, out, scratch};
use crate::process::{Run, cmd};
use crate::report::check;
use crate::setup::rust;

pub fn checks() {
    let unpacked = scratch("crate");
    if check("package is clean and whole", || is_clean(&unpacked)) {
        check("package builds a first program", || {
            first_program::runs(&manual::at_path(&unpacked))
        });
        linking::checks(&unpacked);
        recipes::checks(&unpacked);
    }
    check("package builds a first program from git", runs_from_git);
    for (what, triple, word) in [
        ("an unsupported target", "sparc64-unknown-linux-gnu", "sparc64"),
        ("ELFv1", "powerpc64-unknown-linux-gnu", "ELFv1"),
        ("mips on stable", "mips-unknown-linux-gnu", "nightly"),
        ("mips64 on stable", "mips64-unknown-linux-gnuabi64", "nightly"),
    ] {
        check(&format!("package refuses {what}"), || is_refused(&mut checking(triple)?, word));
    }
    check("package refuses powerpc64 on an older Rust", || {
        let rustc = scratch("rustc-1.94");
        paths::write_script(
            &rustc,
            "[ \"$*\" = --version ] && exec echo 'rustc 1.94.1'\nexec rustc \"$@\"",
        )?;
        is_refused(checking("powerpc64le-unknown-linux-gnu")?.env("RUSTC", rustc), "Rust 1.95")
    });
}

/// Leaves the crate in `unpacked`, and the other package in `link` below it.
fn is_clean(unpacked: &Path) -> Result<()> {
    for (package, folder) in
        [("bareclone", unpacked.into()), ("bareclone-build", unpacked.join("link"))]
    {
        let built = out("build/package/package");
        let _ = fs::remove_dir_all(&built);
        let said = cmd(&format!("cargo package -p {package} --allow-dirty --target-dir"))
            .arg(out("build/package"))
            .read()?;
        ensure!(!said.lines().any(|line| line.starts_with("warning")), "{said}");
        let mut files = fs::read_dir(&built)?.flatten().map(|entry| entry.path());
        let archive = files
            .find(|file| file.extension().is_some_and(|kind| kind == "crate"))
            .context("no .crate")?;
        fs::create_dir(&folder)?;
        cmd("tar --strip-components=1 -xf").arg(archive).current_dir(&folder).run()?;
        ensure!(paths::read(folder.join("LICENSE-MIT"))? == paths::read("LICENSE-MIT")?);
    }
    for file in [paths::files_below("arch")?, vec!["build.rs".into()]].concat() {
        ensure!(paths::read(&file)? == paths::read(unpacked.join(&file))?, "{file:?} differs");
    }
    Ok(())
}

/// The repository is a copy of the files as they are now, committed or not.
fn runs_from_git() -> Result<()> {
    let repository = paths::new_folder()?;
    paths::copy_tree(&ROOT, &repository)?;
    for words in ["init -q", "add .", "commit -qm snapshot"] {
        let git = format!(
            "git -c user.name=test -c user.email=test@localhost -c commit.gpgsign=false {words}"
        );
        cmd(&git).current_dir(&repository).run()?;
    }
    first_program::runs(&format!("git = \"file://{}\"", repository.display()))
}

fn checking(triple: &str) -> Result<Command> {
    let mut cargo = cmd(&format!("cargo check -p bareclone --target {triple} --target-dir"));
    cargo.arg(out("build/package")).env("CARGO_ENCODED_RUSTFLAGS", &rust::cross_flags(triple)?[0]);
    Ok(cargo)
}

/// The build stops with one message from build.rs, which has `word` in it.
fn is_refused(cargo: &mut Command, word: &str) -> Result<()> {
    let said = cargo.ends_with(101, word)?;
    let message = Regex::new(&format!(r"(?m)^ *(error: )?(bareclone@\S* )?bareclone .*{word}"))?;
    let is_alone = message.find_iter(&said).count() == 1 && !said.contains("could not compile");
    ensure!(is_alone, "expected one message from build.rs, but got: {said}");
    Ok(())
}

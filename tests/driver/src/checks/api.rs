//! `tests/api.txt`, the listing of the public API.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};

use crate::paths::{self, out};
use crate::process::{Run, cmd};

const FILE: &str = "tests/api.txt";
const PACKAGES: [&str; 2] = ["bareclone", "bareclone-build"];

fn listing() -> Result<String> {
    let mut listing = String::new();
    for package in PACKAGES {
        cmd(&format!("cargo rustdoc -p {package} --lib --all-features --target-dir"))
            .arg(out("build/api"))
            .args(["--", "-Zunstable-options", "--output-format=json", "--cap-lints=allow"])
            .env("RUSTC_BOOTSTRAP", "1")
            .run()?;
        let json = out(format!("build/api/doc/{}.json", package.replace('-', "_")));
        let api = public_api::Builder::from_rustdoc_json(json).omit_blanket_impls(true).build();
        let api = api.context("the driver's public-api cannot read what this rustdoc writes")?;
        // No program on stable Rust can name these traits, and each compiler has other ones.
        let is_nameable = |line: &String| {
            !line.contains("marker::Freeze ") && !line.contains("marker::UnsafeUnpin ")
        };
        listing.extend(api.items().map(|item| format!("{item}\n")).filter(is_nameable));
    }
    // The JSON leaves out a macro that is exported by a hidden name, and has its own only in `rt`.
    let source = paths::read("src/rt/mod.rs")?;
    let renamed = regex_lite::Regex::new(r"__[a-z_]+ as ([a-z][a-z_]*)")?;
    listing.extend(
        renamed
            .captures_iter(&source)
            .map(|name| format!("pub macro bareclone::rt::{}!\n", &name[1])),
    );
    Ok(listing)
}

pub fn rewrite() -> Result<()> {
    paths::write(FILE, listing()?)
}

pub fn is_unchanged() -> Result<()> {
    let (old, new) = (paths::read(FILE)?, listing()?);
    let (old, new): (BTreeSet<_>, BTreeSet<_>) = (old.lines().collect(), new.lines().collect());
    let lost = old.difference(&new).map(|line| format!("- {line}\n"));
    let changes: String =
        lost.chain(new.difference(&old).map(|line| format!("+ {line}\n"))).collect();
    ensure!(changes.is_empty(), "{changes}If that is intended, run: tests/run api");
    Ok(())
}

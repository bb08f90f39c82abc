//! `tests/matrix` on a port: with each linker, as a PIE and at a fixed address.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::elf;
use crate::options::{Profile, options};
use crate::paths::out;
use crate::process::Run;
use crate::report::check;
use crate::setup::{rust, tools};
use crate::tables::Target;

pub fn checks(target: &Target, qemu: &Path) {
    for profile in options().profiles(&[Profile::Release]) {
        for (linker, is_gnu) in [("lld", false), ("gcc and GNU ld", true)] {
            for (kind, is_pie) in [("PIE", true), ("fixed", false)] {
                let label =
                    format!("user {} {} C with {linker}, {kind}", target.name, profile.name());
                check(&label, || runs(target, qemu, profile, (is_gnu, is_pie)));
            }
        }
    }
}

fn runs(
    target: &Target,
    qemu: &Path,
    profile: Profile,
    (is_gnu, is_pie): (bool, bool),
) -> Result<()> {
    let (gcc, mut cargo, mut folder) =
        (tools::gcc(target)?, target.cargo("build -p matrix")?, target.folder(profile));
    cargo.args((profile == Profile::Release).then_some("--release"));
    cargo.env("MATRIX_CC", &gcc).envs((!is_pie).then_some(("MATRIX_FIXED", "1")));
    // For the other targets, `cargo` has chosen lld already.
    if is_gnu || target.is_host() {
        let mut flags = match is_gnu {
            true => vec![format!("-Clinker={}", gcc.display()), "-Clink-arg=-fuse-ld=bfd".into()],
            false => vec![format!("-Clinker={}", rust::lld()?.display())],
        };
        let own = out(format!("build/{}-{}", target.name, if is_gnu { "gnu" } else { "lld" }));
        folder = own.join(target.triple).join(profile.name());
        match target.is_host() {
            true => _ = cargo.args(["--target", target.triple]),
            false => flags.push(rust::cross_flags(target.triple)?[0].clone()),
        }
        cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")).env("CARGO_TARGET_DIR", own);
    }
    cargo.run()?;
    let program = folder.join("matrix");
    elf::libc_free(&program)?;
    ensure!(elf::is_pie(&program)? == is_pie, "it is at the wrong kind of address");
    ensure!(
        elf::readelf("-p .comment", &program)?.contains("LLD") != is_gnu,
        "another linker has made it"
    );
    Command::new(qemu).arg(program).says("passed")
}

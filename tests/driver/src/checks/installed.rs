//! The C library as `capi/install` leaves it.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use super::capi::{FLAGS, is_alone};
use super::elf;
use crate::paths::{self, out};
use crate::process::{Run, cmd};
use crate::setup::{rust, tools};
use crate::tables::{Target, host};

/// Gives the archive.
fn install(target: &Target, destdir: &Path, prefix: &Path) -> Result<PathBuf> {
    let mut install = Command::new("capi/install");
    install
        .arg(prefix)
        .env("DESTDIR", destdir)
        .env("CARGO_TARGET_DIR", out(format!("build/installed-{}", target.name)));
    if !target.is_host() {
        install
            .arg(target.triple)
            .env("CARGO_ENCODED_RUSTFLAGS", &rust::cross_flags(target.triple)?[0]);
    }
    install.run()?;
    let archive =
        PathBuf::from(format!("{}{}/lib/libbareclone_c.a", destdir.display(), prefix.display()));
    ensure!(!archive.is_symlink());
    cmd("ar t").arg(&archive).says("bareclone.o")?;
    is_alone(&archive).map(|()| archive)
}

pub fn builds_through_pkg_config() -> Result<()> {
    let folder = paths::new_folder()?;
    let prefix = folder.join("a prefix");
    install(host(), "".as_ref(), &prefix)?;
    for compiler in ["gcc", "g++"] {
        // The way of make, in which a shell reads what pkg-config has quoted.
        let flags = FLAGS.replace("-Icapi", "-Wl,--fatal-warnings,--whole-archive");
        let line = format!(
            "eval \"{compiler} {flags} capi/tests/installed.c $(pkg-config --cflags --libs bareclone) -Wl,--no-whole-archive -o $0\""
        );
        let program = folder.join(compiler);
        cmd("sh -c")
            .arg(line)
            .arg(&program)
            .env("PKG_CONFIG_PATH", prefix.join("lib/pkgconfig"))
            .run()?;
        Command::new(program).says("passed")?;
    }
    Ok(())
}

/// A program keeps the marks of CET or BTI beside the archive, whose code keeps their rules.
pub fn keeps_the_marks(target: &Target, qemu: &Path) -> Result<()> {
    let (folder, gcc) = (paths::new_folder()?, tools::gcc(target)?);
    let archive = install(target, &folder, "/opt/x".as_ref())?;
    ensure!(
        paths::read(folder.join("opt/x/lib/pkgconfig/bareclone.pc"))?
            .starts_with("prefix=/opt/x\n")
    );
    let program = folder.join("program");
    if target.name == "aarch64" {
        // The second shows that a wrong landing would not go unseen.
        for (option, status) in [("-DPLAIN", 0), ("-DMISS_THE_LANDING", 128 + libc::SIGILL)] {
            Command::new(&gcc)
                .args(FLAGS.split(' '))
                .args([
                    option,
                    "-ffreestanding",
                    "-nostdlib",
                    "-static",
                    "-mbranch-protection=bti",
                    "capi/tests/installed.c",
                ])
                .args([&*archive, "-o".as_ref(), &program])
                .run()?;
            cmd("prlimit --core=0").args([qemu, &program]).ends_with(status, "")?;
        }
        return Ok(());
    }
    // Linux does not enforce IBT, so the code is read instead.
    Command::new(&gcc)
        .args(["-shared", "-nostdlib", "-Wl,-z,cet-report=error,--whole-archive"])
        .args([&*archive, "-o".as_ref(), &program])
        .run()?;
    ensure!(elf::readelf("--notes", &program)?.contains("IBT, SHSTK"), "the marks are lost");
    let objdump = Command::new(&gcc).arg("-print-prog-name=objdump").read()?;
    let code = Command::new(objdump).args(["-d", "--no-show-raw-insn"]).arg(&program).read()?;
    let mut indirect = Vec::new();
    for function in code.split("\n\n").filter_map(|block| block.split_once(">:\n")) {
        let is_exported = function.0.contains("<bareclone_");
        ensure!(
            !is_exported || function.1.lines().take(1).any(|first| first.contains("endbr")),
            "{function:?}"
        );
        let is_indirect =
            |line: &&str| line.contains('*') && (line.contains("call") || line.contains("jmp"));
        indirect.extend(function.1.lines().filter(is_indirect));
    }
    ensure!(
        indirect.len() == 1,
        "only the caller's function may be reached indirectly: {indirect:#?}"
    );
    Ok(())
}

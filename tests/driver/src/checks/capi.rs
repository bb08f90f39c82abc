//! The C library: with gcc on the host, and through a Rust program on every port.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};

use super::{elf, manual};
use crate::options::Profile;
use crate::paths::{self, ROOT};
use crate::process::{Run, cmd};
use crate::report::{attempt, check, check_unless};
use crate::setup::rust;
use crate::tables::{Target, host};

pub const FLAGS: &str = "-O2 -Wall -Wextra -Wpedantic -Werror -Icapi";
const FUNCTIONS: [&str; 3] = ["bareclone_clone", "bareclone_clone3", "bareclone_clone3_fork"];

/// Builds the archive, and gives a copy of it, with the Rust library beside it.
fn archive(target: &Target) -> Result<PathBuf> {
    // Another job may build in the same folder, and cargo then replaces the files.
    static BUILDING: Mutex<()> = Mutex::new(());
    let (_lock, folder) = (BUILDING.lock().unwrap(), paths::new_folder()?);
    target.cargo("build --release -p bareclone-c -p bareclone")?.run()?;
    for name in ["libbareclone_c.a", "libbareclone.rlib"] {
        fs::copy(target.folder(Profile::Release).join(name), folder.join(name))?;
    }
    Ok(folder.join("libbareclone_c.a"))
}

/// It defines the functions, and otherwise only hidden names of its own crate. It needs only what a linker defines.
pub fn is_alone(archive: &Path) -> Result<()> {
    let symbols = elf::readelf("--symbols", archive)?;
    let mut names = Vec::new();
    for words in symbols.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()) {
        let [_, _, _, _, "GLOBAL" | "WEAK", visibility, .., section, name] = words[..] else {
            continue;
        };
        let is_harmless = match section {
            "UND" => {
                ["_GLOBAL_OFFSET_TABLE_", "_gp_disp", "__gnu_local_gp", ".TOC."].contains(&name)
            }
            _ => visibility == "HIDDEN" && name.contains("11bareclone_c"),
        };
        names.extend((!is_harmless).then_some(name));
    }
    names.sort_unstable();
    ensure!(names == FUNCTIONS, "its global names are {names:?}");
    Ok(())
}

pub fn runs_on(target: &Target, qemu: Option<&Path>) -> Result<()> {
    let archive = archive(target)?;
    is_alone(&archive)?;
    let program = archive.with_file_name("port");
    let mut rustc = cmd(
        "rustc capi/tests/port.rs --edition 2024 -Dwarnings -Cpanic=abort -Clinker-flavor=ld.lld",
    );
    if !target.is_host() {
        rustc.args(["--target", target.triple, "--sysroot"]).arg(rust::sysroot(target.triple)?);
    }
    rustc
        .args(["-Crelocation-model=static", "-Clink-self-contained=no"])
        .arg(format!("-Clinker={}", rust::lld()?.display()))
        .arg(format!("-Clink-arg={}", archive.display()))
        .arg(format!(
            "--extern=bareclone={}",
            archive.with_file_name("libbareclone.rlib").display()
        ))
        .arg("-L")
        .arg(target.folder(Profile::Release).join("deps"))
        .arg("-o")
        .arg(&program)
        .run()?;
    Command::new(qemu.unwrap_or("env".as_ref())).arg(program).says("passed")
}

fn header_compiles() -> Result<()> {
    for (language, standard) in
        [("c", "c89"), ("c", "c99"), ("c", "c2x"), ("c++", "c++98"), ("c++", "c++20")]
    {
        cmd(&format!("gcc {FLAGS} -x {language} -std={standard} -ffreestanding -fsyntax-only"))
            .args(["-include", "bareclone.h", "capi/bareclone.h"])
            .run()?;
    }
    Ok(())
}

/// Builds a test program and runs it.
fn passes(compiler: &mut Command) -> Result<()> {
    let program = paths::new_folder()?.join("test");
    compiler.args(FLAGS.split(' ')).arg("-o").arg(&program).run()?;
    Command::new(program).says("passed")
}

/// Runs the manual's command that starts so, as it is written, in a stand-in for the repository.
fn example_runs(start: &str, archive: &Path) -> Result<()> {
    let page = manual::page("interop.md")?.replace("\\\n", "");
    let line = page
        .lines()
        .find(|line| line.starts_with(&format!("{start} ")))
        .context("the manual has no such line")?;
    let folder = paths::new_folder()?;
    std::os::unix::fs::symlink(ROOT.join("capi"), folder.join("capi"))?;
    paths::write(folder.join("target/release/libbareclone_c.a"), fs::read(archive)?)?;
    cmd(&format!("{line} {FLAGS}")).current_dir(&folder).run()?;
    if line.contains("-nostdlib") {
        elf::libc_free(&folder.join("uts"))?;
    }
    let expected = format!("child: elsewhere\nparent: {}", cmd("uname -n").read()?);
    Command::new(folder.join("uts")).arg("elsewhere").says(&expected)
}

/// In both orders, and whole. The neighbour has std if it unwinds.
fn links_beside_rust(panic: &str, archive: &Path) -> Result<()> {
    let other = paths::new_folder()?.join("libneighbour.a");
    cmd(&format!("rustc capi/tests/neighbour.rs --edition 2024 --crate-type staticlib -Dwarnings -Cpanic={panic} -o"))
        .arg(&other)
        .run()?;
    passes(cmd("gcc capi/tests/neighbours.c").args([archive, &other]))?;
    let whole = "-Wl,-z,noexecstack,--whole-archive";
    passes(
        cmd("g++ capi/tests/neighbours.c")
            .arg(&other)
            .arg(whole)
            .arg(archive)
            .arg("-Wl,--no-whole-archive"),
    )
}

fn links_into_a_shared_object(archive: &Path) -> Result<()> {
    let object = paths::new_folder()?.join("libwhole.so");
    cmd(
        "gcc -shared -nostdlib -Wl,--fatal-warnings,-z,defs,-z,text,-z,noexecstack,--whole-archive",
    )
    .args([archive, "-o".as_ref(), &object])
    .run()?;
    cmd("nm -Dj").arg(&object).says(&FUNCTIONS.join("\n"))?;
    passes(cmd("gcc capi/tests/calls.c").arg(&object))?;
    cmd(&format!("gcc -shared -fPIC -Wl,--fatal-warnings {FLAGS} capi/examples/uts.c"))
        .args([archive, "-o".as_ref(), &object])
        .run()
}

pub fn checks() {
    check("C header compiles as C and C++", header_compiles);
    let Some(archive) = attempt("C library build", || archive(host())) else { return };
    check("C library has only its own names", || is_alone(&archive));
    check("C calls with glibc", || passes(cmd("gcc capi/tests/calls.c").arg(&archive)));
    check("C calls with musl", || passes(cmd("musl-gcc -static capi/tests/calls.c").arg(&archive)));
    check("C library in a shared object", || links_into_a_shared_object(&archive));
    check("C library beside Rust with std", || links_beside_rust("unwind", &archive));
    check("C library beside Rust without std", || links_beside_rust("abort", &archive));
    check("C and C++ through pkg-config", super::installed::builds_through_pkg_config);
    let has_uts =
        cmd("unshare --uts true").run().or_else(|_| cmd("unshare --user --uts true").run()).is_ok();
    for start in ["gcc -Icapi", "musl-gcc", "gcc -nostdlib"] {
        let lacks = (!has_uts).then_some("this machine allows no UTS namespace");
        check_unless(lacks, &format!("C example, {start}"), || example_runs(start, &archive));
    }
}

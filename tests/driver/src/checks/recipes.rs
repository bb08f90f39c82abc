//! The manual's recipes, built from the packaged crate.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::public::{Public, lacks_root};
use super::{elf, manual, runner, supervisor};
use crate::paths::{self, ROOT, out};
use crate::process::{Run, cmd};
use crate::report::{check, check_unless};

pub fn checks(unpacked: &Path) {
    check("package builds the rustix recipe", || rustix_recipe_runs(unpacked));
    check("package builds the manual's threads with an allocator and a mutex", || {
        embedding_recipe_runs(unpacked)
    });
    if check("package builds the sandboxing recipes", || build_sandboxing(unpacked)) {
        check("recipe for a rootless container", container_is_confined);
        // SAFETY: with this flag the call only gives a version.
        let has_landlock = unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0, 0, 1) } > 0;
        let lacks = lacks_root().or((!has_landlock).then_some("needs landlock"));
        check_unless(lacks, "recipe for a confined service", service_is_confined);
    }
    if check("package builds the supervisor", || supervisor::build(unpacked)) {
        check("supervisor as PID 1", supervisor::supervises);
        check("supervisor ends in a flood of SIGPIPE", supervisor::ends_in_a_flood_of_sigpipe);
    }
    if check("package builds the job runner", || build_example(unpacked, "run")) {
        check("run keeps each job within its limits", runner::keeps_limits);
        check("run leaves no process at Ctrl-C", runner::leaves_nothing);
    }
}

/// All recipes share one build folder.
pub fn build(folder: &Path) -> Result<()> {
    cmd("cargo build")
        .env("CARGO_TARGET_DIR", out("build/recipes"))
        .envs([("CARGO_PROFILE_DEV_DEBUG", "false"), ("RUSTFLAGS", "-Dwarnings")])
        .current_dir(folder)
        .run()
}

/// An example that is a workspace of its own.
pub fn build_example(unpacked: &Path, name: &str) -> Result<()> {
    let folder = paths::new_folder()?;
    paths::copy_tree(&ROOT.join("examples").join(name), &folder)?;
    let manifest = paths::read(folder.join("Cargo.toml"))?;
    paths::write(
        folder.join("Cargo.toml"),
        manifest.replace("\"../..", &format!("\"{}", unpacked.display())),
    )?;
    build(&folder)
}

pub fn program(name: &str) -> PathBuf {
    out("build/recipes/debug").join(name)
}

fn build_sandboxing(unpacked: &Path) -> Result<()> {
    let (folder, source) = (paths::new_folder()?, manual::at_path(unpacked));
    manual::save(
        &manual::page("sandboxing.md")?,
        &folder,
        &format!("{source}, features = ['std']"),
    )?;
    build(&folder)
}

/// The first program, with the dependencies and the main.rs of interop.md.
fn rustix_recipe_runs(unpacked: &Path) -> Result<()> {
    let (source, page) = (manual::at_path(unpacked), manual::page("interop.md")?);
    let (folder, section) = (manual::first_program(&source)?, manual::section(&page, "rustix")?);
    manual::save(section, &folder, &source)?;
    let list =
        manual::code_blocks(section).find_map(|block| block.strip_prefix("[dependencies]\n"));
    let list = regex_lite::Regex::new(r"(?m)^bareclone = \{[^,]*,")?.replace(
        list.context("the page lists no dependencies")?,
        format!("bareclone = {{ {source},"),
    );
    let manifest = paths::read(folder.join("Cargo.toml"))?;
    paths::write(
        folder.join("Cargo.toml"),
        manifest.replace(&format!("bareclone = {{ {source} }}"), &list),
    )?;
    build(&folder)?;
    elf::libc_free(&program("hello"))?;
    Command::new(program("hello")).says("hello\nthe child exited with code 0")
}

/// The program in embedding.md, with the first program's build script.
fn embedding_recipe_runs(unpacked: &Path) -> Result<()> {
    let source = manual::at_path(unpacked);
    let folder = manual::first_program(&source)?;
    manual::save(&manual::page("embedding.md")?, &folder, &source)?;
    build(&folder)?;
    elf::libc_free(&program("squares"))?;
    Command::new(program("squares")).says("[1, 4, 9, 16]")
}

/// Asks for the id of the session keyring, which only a filter refuses with EPERM.
fn refuses_keyctl(mut command: Command) -> Result<()> {
    let script = format!("syscall({}, 0, -3, 0); print \"keyctl: $!\"", libc::SYS_keyctl);
    command.args(["perl", "-e", &script]).says("keyctl: Operation not permitted")
}

fn container_is_confined() -> Result<()> {
    let public = Public::with(&program("container"))?;
    let inside = |words: &str| public.ordinary(&format!("./container . {words}"));
    inside("sh -c")
        .arg("echo $$ $(id -u) $(uname -n) $PWD; echo $(ls /); touch /tmp/file made")
        .says("1 0 box /work\nbin dev lib lib64 proc tmp usr work")?;
    ensure!(public.has("made"));
    inside("grep CapEff /proc/self/status").says("CapEff:\t0000000000000000")?;
    refuses_keyctl(inside(""))?;
    inside("cat /proc/net/fib_trie").ends_with(0, "127.0.0.1")?;
    inside("mkdir /new").ends_with(1, "Read-only file system")?;
    inside("cat /proc/self/mountinfo").ends_with(0, " /usr ro,nosuid,nodev")?;
    public.ordinary("./container missing true").ends_with(1, "bind of missing at /work").map(drop)
}

fn service_is_confined() -> Result<()> {
    let public = Public::with(&program("service"))?;
    public.cmd("mkdir -m 777 state").run()?;
    public.cmd("install -m 666 /dev/null other").run()?;
    let inside = |words: &str| public.cmd(&format!("./service state {words}"));
    inside("sh -c").arg("echo $(id -u) $(id -G); touch made").says("65534 65534")?;
    ensure!(public.has("state/made"));
    inside("grep -E Cap(Eff|Bnd) /proc/self/status")
        .says("CapEff:\t0000000000000400\nCapBnd:\t0000000000000400")?;
    refuses_keyctl(inside(""))?;
    inside("cat ../other").ends_with(1, "Permission denied")?;
    inside("touch ../new").ends_with(1, "Permission denied").map(drop)
}

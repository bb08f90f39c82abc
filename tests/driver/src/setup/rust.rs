//! Finds a Rust toolchain, and builds the libc-free packages for any target with it.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock, Mutex, OnceLock};

use anyhow::{Context, Result, ensure};

use super::cache::cached;
use super::tools;
use crate::options::{Mode, Profile, options};
use crate::paths::{self, out};
use crate::process::{Run, cmd};
use crate::report;
use crate::tables::{TARGETS, Target, host, version_in};

fn own_sysroot() -> Result<PathBuf> {
    Ok(cmd("rustc --print sysroot").read()?.into())
}

fn has_components() -> Result<()> {
    let sources = own_sysroot()?.join("lib/rustlib/src/rust/library/Cargo.lock");
    ensure!(sources.exists(), "this Rust has no rust-src");
    cmd("cargo clippy -V").run().and(cmd("cargo fmt --version").run())
}

/// `None` if the toolchain on `PATH` will do. Otherwise a new `PATH`, with Debian's in front.
pub fn choose() -> Result<Option<OsString>> {
    let is_used = |target: &&Target| {
        options().selects(&[target.name])
            && Mode::ALL[1..].iter().any(|mode| options().modes.contains(mode))
    };
    let needed =
        TARGETS.iter().filter(is_used).filter_map(|target| version_in(target.channel)).max();
    let add_components = |_| {
        cmd("rustup component add rust-src clippy rustfmt").run().and_then(|()| has_components())
    };
    if version_in(&cmd("rustc -V").read()?) >= needed
        && has_components().or_else(add_components).is_ok()
    {
        return Ok(None);
    }
    let packages = ["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy", "rustfmt-web"];
    let bin = tools::unpacked("rust", "bookworm", &packages)?.join("usr/bin");
    let (folder, path) = (paths::new_folder()?, std::env::var_os("PATH").unwrap_or_default());
    // Beside them is a gcc, which the tests are not to use.
    for name in
        ["cargo", "cargo-clippy", "cargo-fmt", "clippy-driver", "rustc", "rustdoc", "rustfmt"]
    {
        std::os::unix::fs::symlink(bin.join(name), folder.join(name))?;
    }
    Ok(Some(std::env::join_paths([folder].into_iter().chain(std::env::split_paths(&path)))?))
}

/// Rust's own, or for a distribution's Rust, LLVM's.
pub fn lld() -> Result<PathBuf> {
    static OWN: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
        let own = own_sysroot().ok()?.join(format!("lib/rustlib/{}/bin/rust-lld", host().triple));
        own.exists().then_some(own).or_else(|| tools::found(&["ld.lld"], (20, 0)))
    });
    match &*OWN {
        Some(lld) => Ok(lld.clone()),
        None => {
            Ok(tools::unpacked("lld", "bookworm", &["lld-22"])?.join("usr/lib/llvm-22/bin/ld.lld"))
        }
    }
}

/// A sysroot with the libraries that `rustup target add` would bring, short of std. Like those, they have unwind
/// tables, bitcode for LTO, and no memcpy.
pub fn sysroot(triple: &str) -> Result<PathBuf> {
    static COMPILER: LazyLock<String> = LazyLock::new(|| {
        let (version, mut hash) =
            (cmd("rustc -vV").read().unwrap_or_default(), DefaultHasher::new());
        version.hash(&mut hash);
        format!("{}-{:08x}", version.split(' ').nth(1).unwrap_or_default(), hash.finish() as u32)
    });
    cached(&format!("sysroots/{}/{triple}", *COMPILER), |sysroot| {
        let package = paths::new_folder()?;
        paths::write(package.join("src/lib.rs"), "#![no_std]")?;
        paths::write(
            package.join("Cargo.toml"),
            "[package]\nname = 'empty'\nedition = '2024'\n[workspace]",
        )?;
        cmd("cargo build --release -Zbuild-std=core,alloc -Zbuild-std-features= --target-dir target --target")
            .arg(triple)
            .envs([("RUSTC_BOOTSTRAP", "1"), ("RUSTFLAGS", "-Cembed-bitcode=yes")])
            .current_dir(&package)
            .run()?;
        for file in paths::files_below(package.join("target").join(triple))? {
            let name = file.file_name().context("a file")?.to_string_lossy();
            if (name.ends_with(".rlib") || name.ends_with(".rmeta"))
                && !name.starts_with("libempty")
            {
                paths::write(
                    sysroot.join(format!("lib/rustlib/{triple}/lib/{name}")),
                    fs::read(&file)?,
                )?;
            }
        }
        Ok(fs::remove_dir_all(package)?)
    })
}

/// What rustc needs to build and link for a target that is not the host.
pub fn cross_flags(triple: &str) -> Result<[String; 3]> {
    Ok([
        format!("--sysroot={}", sysroot(triple)?.display()),
        format!("-Clinker={}", lld()?.display()),
        "-Clinker-flavor=ld.lld".into(),
    ])
}

impl Target {
    /// Lets `command` use unstable features, if this target needs them.
    pub fn allow_unstable<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.envs((self.channel == "nightly").then_some(("RUSTC_BOOTSTRAP", "1")))
    }

    /// Each target has its own build folder, so that two builds never wait for one lock.
    pub fn cargo(&self, subcommand: &str) -> Result<Command> {
        let mut cargo = cmd(&format!("cargo {subcommand}"));
        cargo.env("CARGO_TARGET_DIR", out("build").join(self.name));
        // One unit takes a third less time to optimise, and other jobs are using the other cores.
        cargo.env("CARGO_PROFILE_RELEASE_CODEGEN_UNITS", "1");
        cargo.env("CARGO_PROFILE_DEV_DEBUG", "line-tables-only");
        // The tests' own code is most of a build, and this saves a third of its time.
        cargo.args(["--config", "profile.release.package.suite.opt-level='s'"]);
        if !self.is_host() {
            let flags = cross_flags(self.triple)?.join("\x1f");
            self.allow_unstable(&mut cargo)
                .env("CARGO_ENCODED_RUSTFLAGS", flags)
                .args(["--target", self.triple]);
        }
        Ok(cargo)
    }

    /// Where [`cargo`](Self::cargo) leaves what it has built.
    pub fn folder(&self, profile: Profile) -> PathBuf {
        let triple = if self.is_host() { "" } else { self.triple };
        out("build").join(self.name).join(triple).join(profile.name())
    }

    /// Builds the suite and the examples once in a run, and gives their folder. A failure is recorded.
    pub fn built(&self, profile: Profile) -> Option<PathBuf> {
        type Builds = HashMap<(&'static str, Profile), Arc<OnceLock<bool>>>;
        static BUILDS: LazyLock<Mutex<Builds>> = LazyLock::new(Mutex::default);
        let once = BUILDS.lock().unwrap().entry((self.name, profile)).or_default().clone();
        let build = || {
            let release = (profile == Profile::Release).then_some("--release");
            self.cargo("build -p suite -p examples")?.args(release).run()
        };
        let label = format!("build {} {}", self.name, profile.name());
        once.get_or_init(|| report::attempt(&label, build).is_some()).then(|| self.folder(profile))
    }
}

/// The suite and the examples, in a folder of cargo's.
pub fn programs(folder: &Path) -> Result<Vec<PathBuf>> {
    let files = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    let is_program = |file: &PathBuf| {
        file.is_file()
            && file
                .file_name()
                .is_some_and(|name| name != "matrix" && !name.to_string_lossy().contains('.'))
    };
    Ok(files.into_iter().filter(is_program).collect())
}

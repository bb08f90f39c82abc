//! Tools that are taken from `PATH` if they are new enough, and otherwise unpacked from Debian's archive.
//!
//! An unpacked tool has all its libraries, down to the dynamic linker, so it runs on any distribution.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::cache::cached;
use super::debian::Index;
use crate::paths::{self, on_path};
use crate::process::{Run, cmd};
use crate::tables::{Guest, Target, Version, version_in};

/// Packages that are named as needed, and that only an installation would use.
const UNUSED: &[&str] = &[
    "adduser",
    "debconf",
    "debianutils",
    "dpkg",
    "init-system-helpers",
    "ipxe-qemu",
    "libc6-dbg",
    "libc6-i386",
    "media-types",
    "netbase",
    "perl",
    "tzdata",
    "ucf",
];

/// Debian's names for this machine: in the archive, and in the paths of libraries.
fn host() -> (&'static str, String) {
    let arch = std::env::consts::ARCH;
    (if arch == "x86_64" { "amd64" } else { "arm64" }, format!("{arch}-linux-gnu"))
}

/// Unpacks `packages` of `suite`, and gives the folder that stands for `/`.
pub fn unpacked(name: &str, suite: &str, packages: &[&str]) -> Result<PathBuf> {
    cached(&format!("tools/{suite}-{name}"), |root| {
        let index = Index::of(suite, host().0)?;
        let is_wanted = |path: &str| {
            !["doc", "man", "locale", "info"]
                .iter()
                .any(|text| path.starts_with(&format!("usr/share/{text}/")))
        };
        for package in index.closure(packages, UNUSED)? {
            // A cross compiler's sanitizers and libraries are half of its size. One of those has its own headers.
            let name = package.name();
            if !(name.starts_with("lib") && name.ends_with("-cross")) {
                package.unpack(root, is_wanted)?;
            } else if name.starts_with("libgcc-") && name.contains("-dev-") {
                package.unpack(root, |path: &str| path.contains("/include"))?;
            }
        }
        add_launchers(root)
    })
}

/// Puts a script in the place of each dynamically linked program, which starts it under its own dynamic linker.
fn add_launchers(root: &Path) -> Result<()> {
    let libraries =
        [format!("usr/lib/{}", host().1), format!("lib/{}", host().1), "usr/lib".into()];
    let loaders = libraries.iter().flat_map(|folder| {
        ["ld-linux-x86-64.so.2", "ld-linux-aarch64.so.1"].map(|name| format!("{folder}/{name}"))
    });
    let Some(loader) = { loaders }.find(|loader| root.join(loader).is_file()) else {
        return Ok(());
    };
    for file in paths::files_below(root.join("usr"))? {
        let is_library =
            file.file_name().is_some_and(|name| name.to_string_lossy().contains(".so"));
        if is_library || fs::metadata(&file)?.permissions().mode() & 0o100 == 0 {
            continue;
        }
        let mut head = Vec::new();
        File::open(&file)?.take(4096).read_to_end(&mut head)?;
        if head.starts_with(b"\x7fELF") && memchr::memmem::find(&head, b"/ld-linux-").is_some() {
            fs::rename(&file, format!("{}.real", file.display()))?;
            let up = "/..".repeat(file.strip_prefix(root)?.components().count() - 1);
            let path = libraries
                .iter()
                .map(|folder| format!("$root/{folder}"))
                .collect::<Vec<_>>()
                .join(":");
            let script = format!(
                "own=$(readlink -f \"$0\") && root=${{own%/*}}{up}\n\
                 exec \"$root/{loader}\" --library-path \"{path}\" --argv0 \"$0\" \"$own.real\" \"$@\""
            );
            paths::write_script(&file, &script)?;
        }
    }
    Ok(())
}

/// The first of `names` that is on `PATH`, and says that it is at least so new.
pub fn found(names: &[&str], oldest: Version) -> Option<PathBuf> {
    names.iter().filter_map(|name| on_path(name)).find(|program| {
        let said = Command::new(program).arg("--version").read();
        said.is_ok_and(|said| version_in(&said) >= Some(oldest))
    })
}

/// Debian 12 has QEMU 7.2, and Debian 13 has 10.0.
fn suite_with_qemu(version: Version) -> &'static str {
    if version <= (7, 2) { "bookworm" } else { "trixie" }
}

pub fn qemu_user(target: &Target) -> Result<PathBuf> {
    let name = format!("qemu-{}", target.qemu);
    if let Some(program) = found(&[&name, &format!("{name}-static")], target.qemu_version) {
        return Ok(program);
    }
    let root = unpacked("qemu-user", suite_with_qemu(target.qemu_version), &["qemu-user"])?;
    Ok(root.join("usr/bin").join(name))
}

pub fn qemu_system(guest: &Guest) -> Result<Command> {
    let name = format!("qemu-system-{}", guest.qemu);
    if let Some(program) = found(&[&name], guest.qemu_version) {
        return Ok(Command::new(program));
    }
    let suite = suite_with_qemu(guest.qemu_version);
    let packages: &[_] = match suite {
        "bookworm" => {
            &["qemu-system-x86", "qemu-system-arm", "qemu-system-mips", "qemu-system-misc"]
        }
        _ => &["qemu-system-arm", "qemu-system-misc", "qemu-system-ppc", "qemu-system-riscv"],
    };
    let root = unpacked("qemu-system", suite, packages)?;
    let mut qemu = Command::new(root.join("usr/bin").join(name));
    qemu.env("QEMU_MODULE_DIR", root.join(format!("usr/lib/{}/qemu", host().1)));
    qemu.arg("-L").arg(root.join("usr/share/qemu")).arg("-L").arg(root.join("usr/share/seabios"));
    Ok(qemu)
}

/// The target's `gcc`, with GNU ld and the other binutils beside it.
pub fn gcc(target: &Target) -> Result<PathBuf> {
    let name = format!("{}-gcc", target.gcc);
    if let Some(program) = found(&[if target.is_host() { "gcc" } else { &name }], (10, 0)) {
        return Ok(program);
    }
    let package = format!("gcc-{}", target.gcc.replace('_', "-"));
    Ok(unpacked(&package, target.gcc_suite, &[&package])?.join("usr/bin").join(name))
}

/// One that knows every port, loongarch64's vector registers included.
pub fn gdb() -> Result<Command> {
    let knows_all = |gdb: &PathBuf| {
        Command::new(gdb).args(["-nx", "-batch", "-ex", "set architecture mips"]).run().is_ok()
    };
    if let Some(program) = found(&["gdb-multiarch", "gdb"], (16, 0)).filter(knows_all) {
        return Ok(Command::new(program));
    }
    let usr = unpacked("gdb", "trixie", &["gdb-multiarch"])?.join("usr");
    let mut gdb = Command::new(usr.join("bin/gdb-multiarch"));
    gdb.env("PYTHONHOME", &usr).arg("--data-directory").arg(usr.join("share/gdb"));
    Ok(gdb)
}

pub fn valgrind() -> Result<Command> {
    if let Some(program) = found(&["valgrind"], (3, 19)) {
        return Ok(Command::new(program));
    }
    let usr = unpacked("valgrind", "bookworm", &["valgrind"])?.join("usr");
    let mut valgrind = Command::new(usr.join("bin/valgrind.bin"));
    valgrind.env("VALGRIND_LIB", usr.join("libexec/valgrind"));
    Ok(valgrind)
}

pub fn shellcheck() -> Result<PathBuf> {
    match found(&["shellcheck"], (0, 9)) {
        Some(program) => Ok(program),
        None => Ok(unpacked("shellcheck", "bookworm", &["shellcheck"])?.join("usr/bin/shellcheck")),
    }
}

/// Debian has no actionlint, and conda-forge has. `None` if there is no way to get it.
pub fn actionlint() -> Option<Result<PathBuf>> {
    let install = |_| {
        let prefix = cached("tools/actionlint", |folder| {
            cmd("micromamba create -qy --override-channels -c conda-forge actionlint -p")
                .arg(folder.join("env"))
                .run()
        });
        Ok(prefix.context("micromamba has failed")?.join("env/bin/actionlint"))
    };
    on_path("actionlint").map(Ok).or_else(|| on_path("micromamba").map(install))
}

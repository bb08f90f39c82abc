//! The few programs that work only when they are installed.

use anyhow::{Result, bail};

use crate::options::{Mode, options};
use crate::paths::on_path;
use crate::process::{Run, cmd, is_root};
use crate::report;

/// The package managers, and how each installs.
const MANAGERS: [&str; 4] = ["apt-get install", "dnf install", "pacman -S", "zypper install"];

/// A program, whether only the mode `native` needs it, and its package for each manager.
const NEEDED: &[(&str, bool, [&str; 4])] = &[
    ("readelf", false, ["binutils"; 4]),
    ("gpgv", false, ["gpgv", "gnupg2", "gnupg", "gpg2"]),
    ("gcc", true, ["gcc"; 4]),
    ("g++", true, ["g++", "gcc-c++", "gcc", "gcc-c++"]),
    ("musl-gcc", true, ["musl-tools", "musl-gcc", "musl", "musl-gcc"]),
    ("bwrap", true, ["bubblewrap"; 4]),
    ("newuidmap", true, ["uidmap", "shadow-utils", "shadow", "shadow"]),
    ("setpriv", true, ["util-linux"; 4]),
    ("pkg-config", true, ["pkgconf", "pkgconf-pkg-config", "pkgconf", "pkgconf-pkg-config"]),
    ("git", true, ["git"; 4]),
    ("perl", true, ["perl"; 4]),
    ("runc", true, ["runc"; 4]),
    ("busybox", true, ["busybox-static", "busybox", "busybox", "busybox-static"]),
];

/// Root on Debian gets what is missing installed. Anyone else is told the command.
pub fn ensure() -> Result<()> {
    let is_native = options().modes.contains(&Mode::Native) && options().is_unfiltered();
    let missing: Vec<_> = NEEDED
        .iter()
        .filter(|(program, is_for_native, _)| {
            (is_native || !is_for_native) && on_path(program).is_none()
        })
        .collect();
    if missing.is_empty() {
        return Ok(());
    }
    let is_here = |command: &&str| command.split(' ').next().and_then(on_path).is_some();
    let Some(manager) = MANAGERS.iter().position(is_here) else {
        let programs: Vec<_> = missing.iter().map(|needed| needed.0).collect();
        bail!("install these programs, then run again: {}", programs.join(" "));
    };
    let packages = missing.iter().map(|needed| needed.2[manager]).collect::<Vec<_>>().join(" ");
    if manager != 0 || !is_root() {
        bail!("run this as root, then run again: {} {packages}", MANAGERS[manager]);
    }
    report::progress(&format!("installing {packages}"));
    cmd("apt-get -q update").run()?;
    cmd(&format!("apt-get -qy install --no-remove --no-install-recommends {packages}"))
        .env("DEBIAN_FRONTEND", "noninteractive")
        .run()
}

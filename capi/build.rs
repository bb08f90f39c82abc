//! Names the port, and gives the library its C name, `libbareclone_c.a`.
//!
//! A `staticlib` would carry a panic handler, `core` and `compiler_builtins`. Their names, such as
//! `fmod` and `__divti3`, would displace the C program's own or collide with another Rust library's.
//! An rlib is an ordinary archive of this crate's code alone, and that code refers to nothing else.
//! Cargo has no setting for the name of an rlib, so the C name is a symbolic link to it.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::{env, fs, io};

const RLIB: &str = "libbareclone_c.rlib";

fn main() -> io::Result<()> {
    let var = |name| env::var_os(name).unwrap_or_default();
    println!("cargo::rustc-env=BARECLONE_PORT={}", var("CARGO_CFG_TARGET_ARCH").display());
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(unstable_asm)");
    // A debug build calls into `core` for its checks, so C could not link it.
    if var("PROFILE") != "release" {
        return Ok(());
    }

    // OUT_DIR is below `build`, in the folder where cargo leaves the rlib.
    let out = var("OUT_DIR");
    let Some(build) = Path::new(&out).ancestors().find(|folder| folder.ends_with("build")) else {
        println!("cargo::warning=cannot place libbareclone_c.a: link {RLIB} instead");
        return Ok(());
    };
    let link = build.with_file_name("libbareclone_c.a");
    // This brings the link back if it is deleted, at the price of compiling the crate each time.
    println!("cargo::rerun-if-changed={}", link.display());
    if fs::read_link(&link).is_ok_and(|target| target == Path::new(RLIB)) {
        return Ok(());
    }
    let _ = fs::remove_file(&link);
    symlink(RLIB, link)
}

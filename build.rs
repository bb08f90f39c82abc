//! Picks the file in `arch/` for the target, or says why there is none.

use std::env;
use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-env-changed=RUSTC_BOOTSTRAP");
    println!("cargo::rustc-check-cfg=cfg(unstable_asm)");

    println!("cargo::rustc-check-cfg=cfg(sanitized, thread_sanitizer)");
    if !var("CARGO_CFG_SANITIZE").is_empty() {
        println!("cargo::rustc-cfg=sanitized");
    }
    if var("CARGO_CFG_SANITIZE").contains("thread") {
        println!("cargo::rustc-cfg=thread_sanitizer");
    }

    let (target, arch) = (var("TARGET"), var("CARGO_CFG_TARGET_ARCH"));
    // x32, n32 and aarch64's ILP32 have the architecture's name, but not its system-call interface.
    let other_abi = arch.ends_with("64") && var("CARGO_CFG_TARGET_POINTER_WIDTH") != "64";
    let has_port = Path::new(&format!("arch/{arch}.rs")).exists();
    if var("CARGO_CFG_TARGET_OS") != "linux" || other_abi || !has_port {
        println!(
            "cargo::error=bareclone does not support {target}: it needs Linux on x86_64, x86, \
             aarch64, arm, s390x, riscv64, powerpc64 (ELFv2), loongarch64, mips (o32) or \
             mips64 (n64)"
        );
    } else if arch == "powerpc64" && var("CARGO_CFG_TARGET_ABI") == "elfv1" {
        println!(
            "cargo::error=bareclone does not support {target}, which has the ELFv1 ABI: use an \
             ELFv2 target, such as powerpc64le-unknown-linux-gnu or powerpc64-unknown-linux-musl"
        );
    } else if arch == "powerpc64" && rust_minor_version().is_some_and(|minor| minor < 95) {
        println!(
            "cargo::error=bareclone needs Rust 1.95 or later for {target}: inline assembly for \
             powerpc64 is unstable before that"
        );
    } else if arch.starts_with("mips") {
        if accepts_unstable_features() {
            println!("cargo::rustc-cfg=unstable_asm");
        } else {
            println!(
                "cargo::error=bareclone needs nightly Rust for {target}: inline assembly for \
                 {arch} is unstable"
            );
        }
    }
    println!("cargo::rustc-env=BARECLONE_PORT={arch}");
}

fn var(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

fn accepts_unstable_features() -> bool {
    Command::new(var("RUSTC"))
        .args(["-Zunstable-options", "--print=sysroot"])
        .output()
        .is_ok_and(|output| output.status.success())
}

/// The 95 of `rustc 1.95.0`.
fn rust_minor_version() -> Option<u32> {
    let output = Command::new(var("RUSTC")).arg("--version").output().ok()?;
    String::from_utf8(output.stdout).ok()?.split('.').nth(1)?.parse().ok()
}

//! Links the three start-up programs, each with its own build of `variables.rs`.

use std::env::var;
use std::process::Command;

pub fn main() {
    // A program's name, what its variables are built with, and what it is linked with.
    let programs: [(_, &[_], &[_]); 3] = [
        ("pie", &["--cfg=large"], &["-znopack-relative-relocs"]),
        ("packed", &["-Ztls-model=initial-exec"], &["-zpack-relative-relocs"]),
        ("fixed", &["--cfg=large", "-Ztls-model=local-exec"], &["-static", "-no-pie"]),
    ];
    println!("cargo::rerun-if-changed=startup/variables.rs");
    for (name, compile, link) in programs {
        let object = format!("{}/{name}.o", var("OUT_DIR").unwrap());
        let status = Command::new(var("RUSTC").unwrap())
            .env("RUSTC_BOOTSTRAP", "1")
            .args(var("CARGO_ENCODED_RUSTFLAGS").unwrap().split_terminator('\x1f'))
            .args(["--edition=2024", "--crate-type=lib", "--emit=obj", "-O", "-Cpanic=abort"])
            .args(["-Zstack-protector=all", "--target", &var("TARGET").unwrap()])
            .args(compile)
            .args(["startup/variables.rs", "-o", &object])
            .status();
        assert!(status.unwrap().success(), "variables.rs does not compile");
        // A C compiler would put a bare `-z` before the flags that it is to overrule.
        let is_bare = var("CARGO_ENCODED_RUSTFLAGS").unwrap().contains("linker-flavor=ld");
        for argument in link.iter().chain([&&*object]) {
            let prefix = if argument.starts_with("-z") && !is_bare { "-Wl," } else { "" };
            println!("cargo::rustc-link-arg-bin=startup-{name}={prefix}{argument}");
        }
    }
}

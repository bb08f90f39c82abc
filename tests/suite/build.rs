//! Links the suite as the examples are linked, and picks the file in `port/`.

#[path = "startup/build.rs"]
mod startup;

fn main() {
    bareclone_build::link_without_libc();
    // The suite executes itself thousands of times, and relocating it is slow in a guest. Guests run
    // the release build.
    if std::env::var("PROFILE").is_ok_and(|profile| profile == "release") {
        println!("cargo::rustc-link-arg-bin=suite=-static");
        println!("cargo::rustc-link-arg-bin=suite=-no-pie");
    }
    startup::main();
    let arch = std::env::var("CARGO_CFG_TARGET_ARCH").expect("cargo sets the architecture");
    println!("cargo::rustc-env=SUITE_PORT={arch}");
    println!("cargo::rustc-check-cfg=cfg(unstable_asm)");
    if arch.starts_with("mips") {
        println!("cargo::rustc-cfg=unstable_asm");
    }
}

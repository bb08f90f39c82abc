//! Links the suite as the examples are linked, and picks the file in `port/`.

#[path = "../../examples/build.rs"]
mod link;
#[path = "startup/build.rs"]
mod startup;

fn main() {
    link::main();
    startup::main();
    let arch = std::env::var("CARGO_CFG_TARGET_ARCH").expect("cargo sets the architecture");
    println!("cargo::rustc-env=SUITE_PORT={arch}");
    println!("cargo::rustc-check-cfg=cfg(unstable_asm)");
    if arch.starts_with("mips") {
        println!("cargo::rustc-cfg=unstable_asm");
    }
}

//! Links the package's programs as static position-independent executables, with no libc.

pub fn main() {
    // Rust asks for a PIE by itself. A C compiler needs telling again, and a bare linker does not.
    let flags = std::env::var("CARGO_ENCODED_RUSTFLAGS").unwrap_or_default();
    let kind = if flags.contains("linker-flavor=ld") { "-static" } else { "-static-pie" };
    for argument in ["-nostdlib", kind, "-zpack-relative-relocs"] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
}

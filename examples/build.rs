//! Links the package's programs as static position-independent executables, with no libc.

pub fn main() {
    // Rust asks for a PIE by itself. A C compiler needs telling again, and a bare linker does not.
    let flags = std::env::var("CARGO_ENCODED_RUSTFLAGS").unwrap_or_default();
    let kind = if flags.contains("linker-flavor=ld") { "-static" } else { "-static-pie" };
    for argument in ["-nostdlib", kind, "-zpack-relative-relocs"] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
    drop_unwind_tables_if_built_for_size();
}

/// A program that aborts on a panic needs them only for a debugger.
pub fn drop_unwind_tables_if_built_for_size() {
    if std::env::var("OPT_LEVEL").is_ok_and(|level| level == "z") {
        let path = std::env::var("OUT_DIR").expect("cargo gives a folder") + "/small.ld";
        let script = "SECTIONS { /DISCARD/ : { *(.eh_frame .eh_frame_hdr) } } INSERT AFTER .text;";
        std::fs::write(&path, script).expect("that folder is writable");
        println!("cargo::rustc-link-arg-bins=-T{path}");
    }
}

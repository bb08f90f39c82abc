//! Links the package's programs statically, at a fixed address, with no libc.

pub fn main() {
    for argument in ["-nostdlib", "-static", "-no-pie"] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
}

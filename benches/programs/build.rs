//! Links the programs statically, at a fixed address as their C peers are, with no libc.

#[path = "../../examples/build.rs"]
mod as_examples;

fn main() {
    println!("cargo::rerun-if-env-changed=BENCH_PIE");
    if std::env::var_os("BENCH_PIE").is_some() {
        return as_examples::main();
    }
    for argument in ["-nostdlib", "-static", "-no-pie"] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
    as_examples::drop_unwind_tables_if_built_for_size();
}

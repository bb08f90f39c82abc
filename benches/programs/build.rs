//! The programs are at a fixed address, as their C peers are.

fn main() {
    println!("cargo::rerun-if-env-changed=BENCH_PIE");
    bareclone_build::Link::new().fixed_address(std::env::var_os("BENCH_PIE").is_none()).apply();
}

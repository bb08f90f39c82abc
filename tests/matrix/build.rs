//! Builds `variables.c` in each TLS model with `MATRIX_CC`, and links at a fixed address with `MATRIX_FIXED`.

use std::env::var;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=variables.c");
    println!("cargo::rerun-if-env-changed=MATRIX_CC");
    println!("cargo::rerun-if-env-changed=MATRIX_FIXED");
    let is_fixed = var("MATRIX_FIXED").is_ok();
    bareclone_build::Link::new().fixed_address(is_fixed).apply();

    let arch = var("CARGO_CFG_TARGET_ARCH").unwrap();
    // Both linkers know descriptors on these ports. They are aarch64's default.
    let other_dialect = if arch.starts_with("x86") { "-mtls-dialect=gnu2" } else { "-O0" };
    for (name, option) in [
        ("global_dynamic", "-ftls-model=global-dynamic"),
        ("local_dynamic", "-ftls-model=local-dynamic"),
        ("initial_exec", "-ftls-model=initial-exec"),
        ("local_exec", "-ftls-model=local-exec"),
        ("other_dialect", other_dialect),
        // lld lacks powerpc64's relocations for this. In a PIE it would hide what GNU ld leaves of the others' PLT.
        ("no_plt", if arch == "powerpc64" || !is_fixed { "-Os" } else { "-fno-plt" }),
    ] {
        // The variable that one part defines is an `extern` to the other.
        for part in ["DEFINES", "USES"] {
            let object = format!("{}/{name}-{part}.o", var("OUT_DIR").unwrap());
            let status = Command::new(var("MATRIX_CC").unwrap_or("cc".into()))
                .args(
                    "-c -O2 -fPIC -ffreestanding -fstack-protector-all -Wall -Wextra -Werror"
                        .split(' '),
                )
                .args((arch == "powerpc64").then_some("-mabi=elfv2"))
                .args([
                    option,
                    &format!("-D{part}"),
                    &format!("-DMODEL={name}"),
                    "variables.c",
                    "-o",
                    &object,
                ])
                .status();
            assert!(status.unwrap().success(), "variables.c does not compile");
            println!("cargo::rustc-link-arg-bins={object}");
        }
    }
}

//! What the tests need of this machine: found on `PATH`, or else fetched into the cache.

mod cache;
pub mod debian;
pub mod kernels;
mod packages;
pub mod rust;
pub mod tools;

use anyhow::Result;

use crate::paths::{CACHE, ROOT};
use crate::process::{Run, cmd};

/// Runs before any job, since it changes the driver's environment.
pub fn prepare() -> Result<()> {
    // A relative path is the caller's.
    std::sync::LazyLock::force(&CACHE);
    std::env::set_current_dir(&*ROOT)?;
    for name in [
        "RUSTFLAGS",
        "CARGO_ENCODED_RUSTFLAGS",
        "RUSTC_BOOTSTRAP",
        "CARGO_BUILD_TARGET",
        "CARGO_TARGET_DIR",
    ] {
        // SAFETY: the only other thread waits for a signal.
        unsafe { std::env::remove_var(name) };
    }
    // Incremental compilation slows a first build, and most of these are first builds.
    for (name, value) in
        [("LC_ALL", "C"), ("CARGO_TERM_COLOR", "never"), ("CARGO_INCREMENTAL", "0")]
    {
        // SAFETY: as above.
        unsafe { std::env::set_var(name, value) };
    }
    packages::ensure()?;
    if let Some(path) = rust::choose()? {
        // SAFETY: as above.
        unsafe { std::env::set_var("PATH", path) };
    }
    cmd("cargo fetch").run()
}

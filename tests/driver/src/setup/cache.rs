//! The cache of tools, sysroots and kernels, which any number of runs may share.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::paths::CACHE;
use crate::report;

/// The entry `name`. If there is none, `fill` gets an empty folder, which takes the name only once that has
/// succeeded. So an entry that exists is whole.
pub fn cached(name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let (entry, part) = (CACHE.join(name), CACHE.join(format!("{name}.part")));
    if entry.is_dir() {
        return Ok(entry);
    }
    entry.parent().map(fs::create_dir_all).transpose()?;
    let lock = File::create(CACHE.join(format!("{name}.lock")))?;
    // SAFETY: the call takes integers.
    if unsafe { libc::flock(lock.as_raw_fd(), libc::LOCK_EX) } != 0 {
        return Err(std::io::Error::last_os_error()).context("cannot lock the cache");
    }
    if !entry.is_dir() {
        report::progress(&format!("setting up {name}"));
        let _ = fs::remove_dir_all(&part);
        fs::create_dir(&part)?;
        let filled = fill(&part).and_then(|()| Ok(fs::rename(&part, &entry)?));
        let _ = fs::remove_dir_all(&part);
        filled.with_context(|| format!("could not set up {name}"))?;
    }
    Ok(entry)
}

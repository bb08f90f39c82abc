//! Where the driver reads and writes.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, OnceLock};

use anyhow::{Context, Result};

/// The repository, which is also the driver's working directory.
pub static ROOT: LazyLock<PathBuf> = LazyLock::new(|| {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("tests/driver").into()
});

pub static CACHE: LazyLock<PathBuf> = LazyLock::new(|| {
    let var = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let caches = var("XDG_CACHE_HOME").or_else(|| Some(var("HOME")?.join(".cache")));
    let cache = var("BARECLONE_CACHE").or_else(|| Some(caches?.join("bareclone")));
    std::path::absolute(cache.unwrap_or_else(|| out("cache"))).expect("a working directory")
});

static SCRATCH: OnceLock<PathBuf> = OnceLock::new();

/// A place that outlasts the run, for builds and logs.
pub fn out(name: impl AsRef<Path>) -> PathBuf {
    ROOT.join("target/run").join(name)
}

/// A place that is removed when the run ends. Any user may pass through its parents.
pub fn scratch(name: impl AsRef<Path>) -> PathBuf {
    let make = || {
        let folder = tempfile::tempdir().expect("a temporary folder").keep();
        set_mode(&folder, 0o755).expect("the folder is ours");
        folder
    };
    SCRATCH.get_or_init(make).join(name)
}

/// A new, empty folder in the scratch folder.
pub fn new_folder() -> Result<PathBuf> {
    Ok(tempfile::tempdir_in(scratch(""))?.keep())
}

pub fn remove_scratch() {
    let _ = SCRATCH.get().map(fs::remove_dir_all);
}

pub fn read(path: impl AsRef<Path>) -> Result<String> {
    fs::read_to_string(&path).with_context(|| path.as_ref().display().to_string())
}

/// Makes the folders on the way, too.
pub fn write(path: impl AsRef<Path>, text: impl AsRef<[u8]>) -> Result<()> {
    let path = path.as_ref();
    path.parent().map(fs::create_dir_all).transpose()?;
    fs::write(path, text).with_context(|| path.display().to_string())
}

pub fn write_script(path: &Path, body: &str) -> Result<()> {
    // A child that another thread makes meanwhile would hold the file open for writing, and it could not be
    // executed. So a process of its own writes it.
    let text = tempfile::NamedTempFile::new_in(scratch(""))?;
    write(&text, format!("#!/bin/sh\n{body}\n"))?;
    install(text.path(), path)
}

/// Copies a program, for any user to run.
pub fn install(from: &Path, to: &Path) -> Result<()> {
    use crate::process::{Run, cmd};
    cmd("install -D -m 755").args([from, to]).run()
}

pub fn set_mode(path: &Path, mode: u32) -> Result<()> {
    Ok(fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(mode))?)
}

/// The files at or below `path`, in order, less those of git and cargo. Links are not followed.
pub fn files_below(path: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
    let path = path.as_ref();
    let kind = fs::symlink_metadata(path).with_context(|| path.display().to_string())?;
    if !kind.is_dir() {
        return Ok(Vec::from_iter(kind.is_file().then(|| path.into())));
    }
    let mut files = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        if entry.file_name() != ".git" && entry.file_name() != "target" {
            files.extend(files_below(entry.path())?);
        }
    }
    files.sort();
    Ok(files)
}

/// Copies [the files below](files_below) `from`.
pub fn copy_tree(from: &Path, to: &Path) -> Result<()> {
    for file in files_below(from)? {
        write(to.join(file.strip_prefix(from)?), fs::read(&file)?)?;
    }
    Ok(())
}

pub fn on_path(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    std::env::split_paths(&path).map(|folder| folder.join(program)).find(|file| file.is_file())
}

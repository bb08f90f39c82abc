//! A folder that any user can reach and write, for what must run as an ordinary one.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::paths;
use crate::process::{cmd, is_root};

pub struct Public(pub PathBuf);

/// The words that run a command as an ordinary user.
pub fn ordinary() -> &'static str {
    if is_root() { "setpriv --reuid 12345 --regid 12346 --clear-groups" } else { "env" }
}

pub fn lacks_root() -> Option<&'static str> {
    (!is_root()).then_some("needs root")
}

impl Public {
    /// With a copy of `program`.
    pub fn with(program: &Path) -> Result<Self> {
        let folder = paths::new_folder()?;
        paths::set_mode(&folder, 0o777)?;
        paths::install(program, &folder.join(program.file_name().context("a file")?))?;
        Ok(Self(folder))
    }

    pub fn has(&self, file: &str) -> bool {
        self.0.join(file).exists()
    }

    /// A command that runs in the folder.
    pub fn cmd(&self, words: &str) -> Command {
        let mut command = cmd(&format!("env {words}"));
        command.current_dir(&self.0);
        command
    }

    /// The same, as an ordinary user.
    pub fn ordinary(&self, words: &str) -> Command {
        self.cmd(&format!("{} {words}", ordinary()))
    }
}

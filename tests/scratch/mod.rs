//! A package of a test's own that depends on this crate, as a user's would.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

pub struct Package(PathBuf);

impl Package {
    /// `manifest` is added to the package's `Cargo.toml`.
    pub fn new(name: &str, manifest: &str) -> Self {
        let package = Self(Path::new(env!("CARGO_TARGET_TMPDIR")).join(name));
        let _ = fs::remove_dir_all(package.path("src"));
        let root = env!("CARGO_MANIFEST_DIR");
        let head = format!("[workspace]\n[package]\nname = {name:?}\nedition = \"2024\"\n");
        let dependency = format!("[dependencies]\nbareclone.path = {root:?}\n");
        package.write("Cargo.toml", &(head + &dependency + manifest));
        package.write("Cargo.lock", include_str!("../../Cargo.lock"));
        package
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.join(file)
    }

    pub fn write(&self, file: &str, text: &str) {
        fs::create_dir_all(self.path(file).parent().unwrap()).unwrap();
        fs::write(self.path(file), text).unwrap();
    }

    /// Runs cargo, which builds into `target`, and checks whether it succeeds.
    #[track_caller]
    pub fn cargo(&self, args: &[&str], succeeds: bool) -> String {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(&self.0).args(args).args(["--offline", "--color=never"]);
        let Output { status, stderr, .. } = cargo.arg("--target-dir=target").output().unwrap();
        let messages = String::from_utf8_lossy(&stderr).into_owned();
        assert_eq!(status.success(), succeeds, "{messages}");
        messages
    }
}

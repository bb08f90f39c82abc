//! Version 2 cgroups, which tests make in a guest only.

use alloc::format;
use alloc::string::String;
use core::fmt::Display;

use bareclone::{BorrowedFd, OwnedFd, process};
use linux_raw_sys::general as k;

use super::fs;
use crate::harness::need;

const ROOT: &str = "/sys/fs/cgroup";

/// A cgroup that is removed when dropped. It must be empty by then, or already removed.
pub struct Cgroup {
    name: String,
    folder: OwnedFd,
}

impl Cgroup {
    /// A new cgroup below the root, in which the `pids` controller works. Skips outside a guest.
    pub fn new() -> Self {
        need::guest();
        fs::write(&format!("{ROOT}/cgroup.subtree_control"), "+pids").unwrap();
        Self::make(format!("/test-{}-{}", process::id(), super::now().as_nanos()))
    }

    pub fn child(&self, name: &str) -> Self {
        Self::make(format!("{}/{name}", self.name))
    }

    fn make(name: String) -> Self {
        let path = format!("{ROOT}{name}");
        fs::make_dir(&path).unwrap();
        Self { name, folder: fs::open(&path, k::O_DIRECTORY | k::O_CLOEXEC).unwrap() }
    }

    /// Its path from the root cgroup, as [`of`] gives it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The path of one of its files; with "", of its folder.
    pub fn path(&self, file: &str) -> String {
        format!("{ROOT}{}/{file}", self.name)
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.folder.as_fd()
    }

    #[track_caller]
    pub fn read(&self, file: &str) -> String {
        fs::read(&self.path(file)).trim_end().into()
    }

    #[track_caller]
    pub fn write(&self, file: &str, value: &str) {
        fs::write(&self.path(file), value).unwrap();
    }

    #[track_caller]
    pub fn remove(&self) {
        fs::remove_dir(&self.path("")).unwrap();
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        if fs::exists(&self.path("")) {
            self.remove();
        }
    }
}

/// The cgroup of `process`, which is a PID, `self` or `thread-self`.
#[track_caller]
pub fn of(process: impl Display) -> String {
    let lines = fs::read(&format!("/proc/{process}/cgroup"));
    lines.lines().find_map(|line| line.strip_prefix("0::")).unwrap().into()
}

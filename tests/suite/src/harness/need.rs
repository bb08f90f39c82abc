//! What a test can need. Where that is lacking, the call ends the test as skipped, with a tag.
//!
//! Call these first, from the test's own process.

use alloc::format;

use bareclone::{Errno, nr, process};
use linux_raw_sys::general as k;

use super::{Host, context, host};
use crate::support::{self, Status, fs, sys};

/// Skips unless `is_met`. The tag is one word, and names what is lacking.
pub fn that(is_met: bool, tag: &str) {
    if !is_met {
        let mut bytes = [0; 32];
        bytes[..tag.len()].copy_from_slice(tag.as_bytes());
        context().skipped.set((bytes, tag.len()));
        process::exit(0);
    }
}

pub fn real_kernel() {
    that(host() != Host::Emulator, "real-kernel");
}

/// A machine that the test may exhaust, and whose cgroups it may write.
pub fn guest() {
    that(host() == Host::Guest, "guest");
}

pub fn clone3() {
    real_kernel();
    that(sys!(k::__NR_clone3, 0, 0) == Err(Errno::INVAL), "clone3");
}

/// Real root, with the right to make namespaces and to change ids.
pub fn root() {
    real_kernel();
    that(sys!(nr::GETEUID) == Ok(0) && can_unshare(k::CLONE_NEWNS), "root");
}

pub fn user_namespace() {
    real_kernel();
    that(can_unshare(k::CLONE_NEWUSER), "user-namespace");
}

pub fn time_namespace() {
    clone3();
    that(fs::exists("/proc/self/ns/time"), "time-namespace");
}

pub fn linux(major: u32, minor: u32) {
    real_kernel();
    that(support::kernel_version() >= (major, minor), &format!("linux-{major}.{minor}"));
}

/// No guest may lack the second tag, so one with Linux 7.1 or later must run the test.
pub fn newest_flags() {
    linux(7, 1);
    clone3();
    that(support::has_newest_flags(), "flags-of-linux-7.1");
}

fn can_unshare(flags: u32) -> bool {
    support::wait(support::fork(|| sys!(nr::UNSHARE, flags).is_err().into())) == Status::Exited(0)
}

//! The `oci` example beside crun and runc, for the container that `runc spec` describes.

use std::ffi::CStr;
use std::os::fd::{FromRawFd, OwnedFd};
use std::{env, fs, process, ptr};

use bareclone::{Command, FdMap};

use crate::contenders::ours;
use crate::measure::compare;
use crate::{borrow, c_path, program, state};

/// No runtime can write a cgroup, and so none spends time on one. Bundle and state are in memory.
const SETUP: &str = "set -e
    mount -n --make-rprivate /
    if mountpoint -q /sys/fs/cgroup; then umount -nR /sys/fs/cgroup; fi
    mount -nt cgroup2 -o ro cgroup2 /sys/fs/cgroup
    mkdir -p bundle; mount -nt tmpfs tmpfs bundle; cd bundle
    mkdir rootfs; cp ../exit rootfs; runc spec";

/// Times the whole of `run`, with a program that only exits.
pub fn runs(terminal: bool) {
    if !state::is_root() {
        return println!("  skipped: this needs root");
    }
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNS | libc::CLONE_NEWCGROUP) }, 0);
    env::set_current_dir(program("exit").parent().unwrap()).unwrap();
    assert!(process::Command::new("sh").args(["-c", SETUP]).status().unwrap().success());
    env::set_current_dir("bundle").unwrap();
    let config = fs::read_to_string("config.json").unwrap().replace("\"sh\"", "\"/exit\"");
    assert!(config.contains("\"terminal\": true"));
    let config = config.replace("\"terminal\": true", &format!("\"terminal\": {terminal}"));
    fs::write("config.json", config).unwrap();

    let (mut master, mut slave) = (0, 0);
    let opened = unsafe {
        libc::openpty(&mut master, &mut slave, ptr::null_mut(), ptr::null(), ptr::null())
    };
    assert_eq!(opened, 0);
    let slave = Box::leak(Box::new(unsafe { OwnedFd::from_raw_fd(slave) }));
    let fds = vec![FdMap::new(borrow(slave), 0), FdMap::new(borrow(slave), 1)].leak();
    let runtime = |name, program: &'static CStr, options: &[&'static str]| {
        let args = [options, &["--root", "state", "run", "box"]].concat().leak();
        ours(name, 1, Command::new(program).args(args).fds(fds))
    };
    let contenders = vec![
        runtime("oci", c_path("oci"), &[]),
        runtime("crun", c"crun", &["--cgroup-manager=disabled"]),
        runtime("runc", c"runc", &["--rootless=true"]),
    ];
    state::pin();
    compare(contenders, &["crun", "runc"], 30, 5);
}

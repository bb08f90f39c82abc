//! What the suite does as a guest's init.

use core::ffi::CStr;

use bareclone::{nr, process, rt};
use linux_raw_sys::{general as k, ioctl};

use crate::support::{fs, sys};

const AT_PAGESZ: usize = 6;

/// `page_kib` is the page size that the guest's row promises.
pub fn boot(page_kib: Option<&CStr>) {
    assert_eq!(process::id().as_raw(), 1, "--guest is only for a machine's init");
    // The firmware or the kernel may have left a line unfinished.
    rt::println!();
    let page_kib = page_kib.and_then(|text| text.to_str().ok()?.parse::<usize>().ok());
    assert_eq!(rt::aux_value(AT_PAGESZ), page_kib.map(|kib| kib << 10), "PAGE_KIB is wrong");
    for (kind, path) in [
        ("proc", "/proc"),
        ("devtmpfs", "/dev"),
        ("devpts", "/dev/pts"),
        ("tmpfs", "/tmp"),
        ("sysfs", "/sys"),
        ("cgroup2", "/sys/fs/cgroup"),
    ] {
        if !fs::exists(path) {
            fs::make_dir(path).unwrap();
        }
        fs::mount(kind, path, 0).unwrap_or_else(|errno| panic!("mount {path}: {errno}"));
    }
    // Debian's 5.10 executes a descriptor only if this exists.
    sys!(nr::SYMLINKAT, c"/proc/self/fd".as_ptr(), k::AT_FDCWD, c"/dev/fd".as_ptr()).unwrap();
    fs::chmod("/", 0o755);
}

/// Not every board can power off, but QEMU is told to end at a restart.
pub fn shut_down() {
    // Let the console drain.
    let _ = sys!(nr::IOCTL, 1, ioctl::TCSBRK, 1);
    sys!(nr::REBOOT, k::LINUX_REBOOT_MAGIC1, k::LINUX_REBOOT_MAGIC2, k::LINUX_REBOOT_CMD_RESTART)
        .unwrap();
}

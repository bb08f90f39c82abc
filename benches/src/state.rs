//! Putting the process into the state that a row is about.

use std::fs::File;
use std::os::fd::IntoRawFd;
use std::{mem, ptr};

pub const NOBODY: u32 = 65534;

/// Stays on the present CPU, with every later thread and child.
pub fn pin() {
    unsafe {
        let mut set = mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut set);
        assert_eq!(libc::sched_setaffinity(0, size_of_val(&set), &set), 0);
    }
}

pub fn is_root() -> bool {
    unsafe { libc::geteuid() == 0 }
}

fn set_soft_limit(resource: u32, soft: u64) {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    assert_eq!(unsafe { libc::getrlimit(resource, &mut limit) }, 0);
    limit.rlim_cur = soft.min(limit.rlim_max);
    assert_eq!(unsafe { libc::setrlimit(resource, &limit) }, 0);
}

pub fn allow_many_descriptors() {
    set_soft_limit(libc::RLIMIT_NOFILE, 16_384);
}

/// Caps the number of tasks. The cap does not bind root, so root becomes nobody.
pub fn cap_tasks(most: u64) {
    set_soft_limit(libc::RLIMIT_NPROC, most);
    if is_root() {
        assert_eq!(unsafe { libc::setuid(NOBODY) }, 0);
    }
}

pub fn open_descriptors(count: usize) {
    for _ in 0..count {
        let _ = File::open("/dev/null").unwrap().into_raw_fd();
    }
}

/// Makes `bytes` resident, in small pages as a heap has them.
pub fn touch_memory(bytes: usize) {
    if bytes > 0 {
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        unsafe {
            let memory = libc::mmap(ptr::null_mut(), bytes, access, kind, -1, 0);
            assert_ne!(memory, libc::MAP_FAILED);
            libc::madvise(memory, bytes, libc::MADV_NOHUGEPAGE);
            memory.cast::<u8>().write_bytes(1, bytes);
        }
    }
}

/// The process's resident anonymous memory, counted page by page.
pub fn anonymous_bytes(rollup: &File) -> usize {
    use std::os::unix::fs::FileExt;
    let mut text = [0; 2048];
    let len = rollup.read_at(&mut text, 0).unwrap();
    let mut words = str::from_utf8(&text[..len]).unwrap().split_whitespace();
    words.find(|&word| word == "Anonymous:").and(words.next()).unwrap().parse::<usize>().unwrap()
        << 10
}

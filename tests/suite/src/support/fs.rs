//! Files, folders and descriptors.

use alloc::ffi::CString;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::ffi::CStr;

use bareclone::{BorrowedFd, Errno, OwnedFd, nr};
use linux_raw_sys::{general as k, ioctl};

use super::sys;

/// `text` as a C string that is never freed.
pub fn c(text: &str) -> &'static CStr {
    alloc::boxed::Box::leak(CString::new(text).unwrap().into_boxed_c_str())
}

/// Opens `path` with exactly these flags, and mode 644.
pub fn open(path: &str, flags: u32) -> Result<OwnedFd, Errno> {
    let fd = sys!(nr::OPENAT, k::AT_FDCWD, c(path).as_ptr(), flags | k::O_LARGEFILE, 0o644)?;
    Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

pub fn exists(path: &str) -> bool {
    sys!(nr::FACCESSAT, k::AT_FDCWD, c(path).as_ptr(), 0).is_ok()
}

pub fn is_open(fd: i32) -> bool {
    sys!(nr::FCNTL, fd, k::F_GETFD).is_ok()
}

/// Whether `fd` has something to read within this many seconds.
pub fn polls_readable(fd: BorrowedFd<'_>, seconds: i64) -> bool {
    let mut entry = k::pollfd { fd: fd.as_raw_fd(), events: k::POLLIN as i16, revents: 0 };
    let mut timeout = [seconds, 0];
    sys!(nr::PPOLL, &raw mut entry, 1, &raw mut timeout).unwrap();
    entry.revents & k::POLLIN as i16 != 0
}

pub fn read_to_end(fd: BorrowedFd<'_>) -> Result<Vec<u8>, Errno> {
    let (mut all, mut chunk) = (Vec::new(), [0; 2048]);
    loop {
        match fd.read(&mut chunk)? {
            0 => return Ok(all),
            len => all.extend_from_slice(&chunk[..len]),
        }
    }
}

pub fn try_read(path: &str) -> Result<String, Errno> {
    let bytes = read_to_end(open(path, k::O_RDONLY | k::O_CLOEXEC)?.as_fd())?;
    Ok(String::from_utf8(bytes)
        .unwrap_or_else(|bad| String::from_utf8_lossy(bad.as_bytes()).into()))
}

#[track_caller]
pub fn read(path: &str) -> String {
    try_read(path).unwrap_or_else(|errno| panic!("read {path}: {errno}"))
}

/// Creates `path` if need be.
pub fn write(path: &str, bytes: impl AsRef<[u8]>) -> Result<(), Errno> {
    let flags = k::O_WRONLY | k::O_CLOEXEC | if exists(path) { 0 } else { k::O_CREAT };
    open(path, flags)?.as_fd().write_all(bytes.as_ref())
}

pub fn read_link(path: &str) -> Result<String, Errno> {
    let mut target = [0; 1024];
    let len =
        sys!(nr::READLINKAT, k::AT_FDCWD, c(path).as_ptr(), target.as_mut_ptr(), target.len())?;
    Ok(String::from_utf8_lossy(&target[..len]).into())
}

/// The names in a folder, without `.` and `..`.
#[track_caller]
pub fn list(path: &str) -> Vec<String> {
    try_list(path).unwrap()
}

pub fn try_list(path: &str) -> Result<Vec<String>, Errno> {
    let folder = open(path, k::O_DIRECTORY | k::O_CLOEXEC)?;
    let (mut names, mut buffer) = (Vec::new(), [0u64; 256]);
    loop {
        let len = sys!(nr::GETDENTS64, folder.as_raw_fd(), &raw mut buffer, size_of_val(&buffer))?;
        if len == 0 {
            names.retain(|name| name != "." && name != "..");
            return Ok(names);
        }
        let mut offset = 0;
        while offset < len {
            let entry = unsafe { &*buffer.as_ptr().byte_add(offset).cast::<k::linux_dirent64>() };
            names.push(unsafe { CStr::from_ptr(entry.d_name.as_ptr()) }.to_string_lossy().into());
            offset += usize::from(entry.d_reclen);
        }
    }
}

/// The calling thread's open descriptors, in order.
pub fn open_fds() -> Vec<i32> {
    let listed = list("/proc/thread-self/fd").into_iter().map(|name| name.parse().unwrap());
    listed.filter(|&fd| is_open(fd)).collect()
}

pub fn make_dir(path: &str) -> Result<(), Errno> {
    sys!(nr::MKDIRAT, k::AT_FDCWD, c(path).as_ptr(), 0o755).map(drop)
}

pub fn remove_dir(path: &str) -> Result<(), Errno> {
    sys!(nr::UNLINKAT, k::AT_FDCWD, c(path).as_ptr(), k::AT_REMOVEDIR).map(drop)
}

/// Does not follow symbolic links.
pub fn remove_all(path: &str) {
    if sys!(nr::UNLINKAT, k::AT_FDCWD, c(path).as_ptr(), 0) == Err(Errno::ISDIR) {
        // A mount point is EBUSY, and is not ours to empty.
        if remove_dir(path) == Err(Errno::NOTEMPTY) {
            chmod(path, 0o700);
            list(path).iter().for_each(|name| remove_all(&format!("{path}/{name}")));
            remove_dir(path).unwrap();
        }
    }
}

#[track_caller]
pub fn chmod(path: &str, mode: u32) {
    sys!(nr::FCHMODAT, k::AT_FDCWD, c(path).as_ptr(), mode).unwrap();
}

pub fn mount(kind: &str, path: &str, flags: u32) -> Result<(), Errno> {
    sys!(nr::MOUNT, c(kind).as_ptr(), c(path).as_ptr(), c(kind).as_ptr(), flags).map(drop)
}

/// The master and the slave of a new pseudo-terminal, which is nobody's controlling terminal.
pub fn terminal() -> (OwnedFd, OwnedFd) {
    let flags = k::O_RDWR | k::O_NOCTTY | k::O_CLOEXEC;
    let master = open("/dev/ptmx", flags).unwrap();
    sys!(nr::IOCTL, master.as_raw_fd(), ioctl::TIOCSPTLCK, core::ptr::from_ref(&0i32)).unwrap();
    let slave = sys!(nr::IOCTL, master.as_raw_fd(), ioctl::TIOCGPTPEER, flags).unwrap();
    (master, unsafe { OwnedFd::from_raw_fd(slave as i32) })
}

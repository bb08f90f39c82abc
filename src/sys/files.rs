//! Calls on descriptors and paths.

use core::ffi::{CStr, c_char};

use linux_raw_sys::general as k;
use linux_raw_sys::ioctl;

use super::fd::opened;
use super::{BorrowedFd, Errno, OwnedFd, Result, retry};

plain_calls! {
    fn fchdir(fd: BorrowedFd<'_>) = FCHDIR;
    fn fchmod(fd: BorrowedFd<'_>, mode: u32) = FCHMOD;
    fn umask(mask: u32) -> u32 = UMASK;
}

#[inline]
pub(crate) fn open(path: &CStr, flags: u32, mode: u32) -> Result<OwnedFd> {
    open_at(BorrowedFd::CWD, path, flags, mode)
}

#[inline(never)]
pub(crate) fn open_at(
    directory: BorrowedFd<'_>,
    path: &CStr,
    flags: u32,
    mode: u32,
) -> Result<OwnedFd> {
    let flags = flags | k::O_LARGEFILE;
    // SAFETY: the kernel reads a C string.
    retry(|| unsafe { opened(call!(OPENAT, directory.as_raw_fd(), path.as_ptr(), flags, mode)) })
}

/// openat2, from Linux 5.6. Unlike `openat` it refuses flags and modes that it would ignore.
pub(crate) fn open_resolving(
    directory: BorrowedFd<'_>,
    path: &CStr,
    flags: u32,
    mode: u32,
    resolve: u32,
) -> Result<OwnedFd> {
    let how = k::open_how { flags: flags.into(), mode: mode.into(), resolve: resolve.into() };
    let args = [
        directory.as_raw_fd() as usize,
        path.as_ptr() as usize,
        &raw const how as usize,
        size_of_val(&how),
    ];
    // SAFETY: the kernel reads a C string and one `open_how`.
    retry(|| unsafe { opened(super::shared_call(k::__NR_openat2, args)) })
}

pub(crate) fn is_procfs(fd: BorrowedFd<'_>) -> bool {
    has_magic(fd, k::PROC_SUPER_MAGIC)
}

pub(crate) fn is_sysfs(fd: BorrowedFd<'_>) -> bool {
    has_magic(fd, k::SYSFS_MAGIC)
}

fn has_magic(fd: BorrowedFd<'_>, magic: u32) -> bool {
    // `statfs` differs by port, but is smaller than this, and its type is within the first two words.
    let mut words = [[0u32; 2]; 32];
    // SAFETY: the kernel writes one `statfs`.
    let result = unsafe {
        super::shared_call(k::__NR_fstatfs, [fd.as_raw_fd() as usize, &raw mut words as usize])
    };
    result.is_ok() && words[0].contains(&magic)
}

/// Whether the real user may execute `path`.
pub(crate) fn may_execute(path: &CStr) -> bool {
    // SAFETY: the kernel reads a C string.
    unsafe { call!(FACCESSAT, k::AT_FDCWD, path.as_ptr(), k::X_OK) }.is_ok()
}

/// faccessat2, from Linux 5.8: it goes by the effective ids and capabilities. An empty `path` is `start` itself.
pub(crate) fn check_access(start: BorrowedFd<'_>, path: &CStr, mode: u32) -> Result {
    let flags = k::AT_EACCESS | k::AT_EMPTY_PATH;
    let args = [start.as_raw_fd() as usize, path.as_ptr() as usize, mode as usize, flags as usize];
    // SAFETY: the kernel reads a C string.
    unsafe { super::shared_call(k::__NR_faccessat2, args) }.map(drop)
}

/// The type and the permission bits of a file. An empty `path` is `start` itself.
pub(crate) fn file_mode(start: BorrowedFd<'_>, path: &CStr) -> Result<u32> {
    let wanted = k::STATX_TYPE | k::STATX_MODE;
    // SAFETY: the structure is plain integers, and the kernel reads a C string and writes one.
    unsafe {
        let mut status: k::statx = core::mem::zeroed();
        call!(STATX, start.as_raw_fd(), path.as_ptr(), k::AT_EMPTY_PATH, wanted, &raw mut status)?;
        Ok(status.stx_mode.into())
    }
}

pub(crate) fn read(fd: BorrowedFd<'_>, buffer: &mut [u8]) -> Result<usize> {
    // SAFETY: the kernel writes within the buffer.
    retry(|| unsafe { call!(READ, fd.as_raw_fd(), buffer.as_mut_ptr(), buffer.len()) })
}

/// Reads from the start of a file, and leaves its position alone.
pub(crate) fn read_start(fd: BorrowedFd<'_>, buffer: &mut [u8]) -> Result<usize> {
    // SAFETY: the kernel writes within the buffer. An offset of 0 is the same in any port's registers.
    unsafe {
        super::shared_call(
            k::__NR_pread64,
            [fd.as_raw_fd() as usize, buffer.as_mut_ptr() as usize, buffer.len()],
        )
    }
}

pub(crate) fn write(fd: BorrowedFd<'_>, bytes: &[u8]) -> Result<usize> {
    // SAFETY: the kernel reads within the slice.
    retry(|| unsafe { call!(WRITE, fd.as_raw_fd(), bytes.as_ptr(), bytes.len()) })
}

pub(crate) fn getdents(fd: BorrowedFd<'_>, buffer: &mut [u8]) -> Result<usize> {
    // SAFETY: the kernel writes within the buffer.
    unsafe { call!(GETDENTS64, fd.as_raw_fd(), buffer.as_mut_ptr(), buffer.len()) }
}

pub(crate) fn readlink(directory: BorrowedFd<'_>, path: &CStr, buffer: &mut [u8]) -> Result<usize> {
    // SAFETY: the kernel reads a C string and writes within the buffer.
    retry(|| unsafe {
        call!(READLINKAT, directory.as_raw_fd(), path.as_ptr(), buffer.as_mut_ptr(), buffer.len())
    })
}

pub(crate) fn set_blocking(fd: BorrowedFd<'_>, blocks: bool) -> Result {
    let value = i32::from(!blocks);
    // SAFETY: the kernel reads an integer.
    unsafe { call!(IOCTL, fd.as_raw_fd(), ioctl::FIONBIO, &raw const value) }.map(drop)
}

/// How many bytes a pipe holds.
#[cfg(feature = "alloc")]
pub(crate) fn unread_len(fd: BorrowedFd<'_>) -> Result<usize> {
    let mut len = 0i32;
    // SAFETY: the kernel writes an integer.
    unsafe { call!(IOCTL, fd.as_raw_fd(), ioctl::FIONREAD, &raw mut len) }.map(|_| len as usize)
}

/// Whether `fd` was opened with `O_PATH`, and so can be neither read nor written.
pub(crate) fn is_path_only(fd: BorrowedFd<'_>) -> Result<bool> {
    // SAFETY: the call changes nothing.
    unsafe { call!(FCNTL, fd.as_raw_fd(), k::F_GETFL) }.map(|flags| flags as u32 & k::O_PATH != 0)
}

pub(crate) fn is_readable(fd: BorrowedFd<'_>) -> Result<bool> {
    // SAFETY: the call changes nothing.
    unsafe { call!(FCNTL, fd.as_raw_fd(), k::F_GETFL) }
        .map(|flags| flags as u32 & (k::O_PATH | k::O_WRONLY) == 0)
}

/// Whether `fd` has no position, like a pipe, a socket or a terminal.
pub(crate) fn is_stream(fd: BorrowedFd<'_>) -> bool {
    let args = [fd.as_raw_fd() as usize, 0, k::SEEK_CUR as usize];
    // SAFETY: a move by 0 changes nothing.
    unsafe { super::syscall(k::__NR_lseek, args) == Err(Errno::SPIPE) }
}

/// Whether any process, the caller included, has a record lock on the file.
pub(crate) fn has_record_lock(fd: BorrowedFd<'_>) -> Result<bool> {
    #[cfg(target_pointer_width = "64")]
    use k::__NR_fcntl as FCNTL;
    #[cfg(target_pointer_width = "32")]
    use k::__NR_fcntl64 as FCNTL;
    // SAFETY: the structure is plain integers, and the kernel updates one.
    unsafe {
        let mut lock = k::flock64 { l_type: k::F_WRLCK as i16, ..core::mem::zeroed() };
        super::shared_call(
            FCNTL,
            [fd.as_raw_fd() as usize, k::F_OFD_GETLK as usize, &raw mut lock as usize],
        )?;
        Ok(lock.l_type != k::F_UNLCK as i16)
    }
}

pub(crate) fn chdir(path: &CStr) -> Result {
    // SAFETY: the kernel reads a C string.
    unsafe { call!(CHDIR, path.as_ptr()) }.map(drop)
}

pub(crate) fn chroot(path: &CStr) -> Result {
    // SAFETY: the kernel reads a C string.
    unsafe { call!(CHROOT, path.as_ptr()) }.map(drop)
}

/// A null-terminated array of C strings.
pub(crate) type Vector = *const *const c_char;

pub(crate) fn execve(path: &CStr, argv: Vector, envp: Vector) -> Result {
    // SAFETY: the kernel only reads, and checks the pointers.
    unsafe { call!(EXECVE, path.as_ptr(), argv, envp) }.map(drop)
}

pub(crate) fn fexecve(fd: BorrowedFd<'_>, argv: Vector, envp: Vector) -> Result {
    // SAFETY: the kernel only reads, and checks the pointers.
    unsafe { call!(EXECVEAT, fd.as_raw_fd(), c"".as_ptr(), argv, envp, k::AT_EMPTY_PATH) }.map(drop)
}

//! Calls that make mounts, and the files that they go on.

use core::ffi::CStr;
use core::{mem, ptr};

use linux_raw_sys::general as k;

use super::fd::opened;
use super::{BorrowedFd, Errno, OwnedFd, Result, expect_refusal};

const NO_PATH: *const core::ffi::c_char = c"".as_ptr();

plain_calls! {
    fn fsmount(context: BorrowedFd<'_>, flags: u32, attributes: u32) -> OwnedFd = FSMOUNT;
}

pub(crate) fn mount(kind: &CStr, target: &CStr, flags: u32) -> Result {
    // SAFETY: the kernel reads three C strings.
    unsafe { call!(MOUNT, kind.as_ptr(), target.as_ptr(), kind.as_ptr(), flags) }.map(drop)
}

/// mount(2) of a new file system. The kernel cuts `options` off at the size of a page.
pub(crate) fn mount_with_options(
    kind: &CStr,
    source: &CStr,
    target: &CStr,
    flags: u32,
    options: &CStr,
) -> Result {
    // SAFETY: the kernel reads four C strings.
    unsafe {
        call!(MOUNT, source.as_ptr(), target.as_ptr(), kind.as_ptr(), flags, options.as_ptr())
    }
    .map(drop)
}

/// A copy of the mount at `path`, which is attached nowhere. `flags` may have `AT_RECURSIVE` and `AT_EMPTY_PATH`.
pub(crate) fn clone_tree(directory: BorrowedFd<'_>, path: &CStr, flags: u32) -> Result<OwnedFd> {
    let flags = flags | k::OPEN_TREE_CLONE | k::OPEN_TREE_CLOEXEC;
    // SAFETY: the kernel reads a C string.
    unsafe { opened(call!(OPEN_TREE, directory.as_raw_fd(), path.as_ptr(), flags)) }
}

pub(crate) fn move_mount(mount: BorrowedFd<'_>, target: BorrowedFd<'_>) -> Result {
    let flags = k::MOVE_MOUNT_F_EMPTY_PATH | k::MOVE_MOUNT_T_EMPTY_PATH;
    // SAFETY: the kernel reads two C strings.
    unsafe { call!(MOVE_MOUNT, mount.as_raw_fd(), NO_PATH, target.as_raw_fd(), NO_PATH, flags) }
        .map(drop)
}

/// Fails if a filter only pretends to make that call.
pub(crate) fn check_mount() -> Result {
    expect_refusal(mount(c"none", c"", 0), Errno::NOENT)
}

/// The same for the call that attaches a mount.
pub(crate) fn check_move_mount() -> Result {
    // SAFETY: the kernel reads two C strings.
    expect_refusal(
        unsafe { call!(MOVE_MOUNT, k::AT_FDCWD, NO_PATH, k::AT_FDCWD, NO_PATH) },
        Errno::NOENT,
    )
}

/// `EPERM` if a filter only pretends to do it.
pub(crate) fn add_mount_attributes(mount: BorrowedFd<'_>, attributes: u32, flags: u32) -> Result {
    expect_refusal(mount_setattr(mount, u32::MAX, flags), Errno::INVAL)?;
    mount_setattr(mount, attributes, flags)
}

fn mount_setattr(mount: BorrowedFd<'_>, attributes: u32, flags: u32) -> Result {
    let change =
        k::mount_attr { attr_set: attributes.into(), attr_clr: 0, propagation: 0, userns_fd: 0 };
    let flags = flags | k::AT_EMPTY_PATH;
    // SAFETY: the kernel reads a C string and one `mount_attr`.
    unsafe {
        call!(
            MOUNT_SETATTR,
            mount.as_raw_fd(),
            NO_PATH,
            flags,
            &raw const change,
            size_of_val(&change)
        )
    }
    .map(drop)
}

pub(crate) fn fsopen(kind: &CStr) -> Result<OwnedFd> {
    // SAFETY: the kernel reads a C string.
    unsafe { opened(call!(FSOPEN, kind.as_ptr(), k::FSOPEN_CLOEXEC)) }
}

pub(crate) fn set_fs_option(context: BorrowedFd<'_>, key: &CStr, value: Option<&CStr>) -> Result {
    use k::fsconfig_command::{FSCONFIG_SET_FLAG, FSCONFIG_SET_STRING};
    let command = if value.is_some() { FSCONFIG_SET_STRING } else { FSCONFIG_SET_FLAG };
    let value = value.map_or(ptr::null(), CStr::as_ptr);
    // SAFETY: the kernel reads one or two C strings.
    unsafe { call!(FSCONFIG, context.as_raw_fd(), command, key.as_ptr(), value) }.map(drop)
}

pub(crate) fn create_fs(context: BorrowedFd<'_>) -> Result {
    // SAFETY: this command takes no pointer.
    unsafe { call!(FSCONFIG, context.as_raw_fd(), k::fsconfig_command::FSCONFIG_CMD_CREATE) }
        .map(drop)
}

/// Makes the file system of `mount` read-only, in every mount of it.
pub(crate) fn make_fs_read_only(mount: BorrowedFd<'_>) -> Result {
    use k::fsconfig_command::FSCONFIG_CMD_RECONFIGURE;
    let flags = k::FSPICK_CLOEXEC | k::FSPICK_EMPTY_PATH;
    let args = [mount.as_raw_fd() as usize, NO_PATH as usize, flags as usize];
    // SAFETY: the kernel reads a C string.
    let context = unsafe { opened(super::syscall(k::__NR_fspick, args)) }?;
    set_fs_option(context.as_fd(), c"ro", None)?;
    // SAFETY: this command takes no pointer.
    unsafe { call!(FSCONFIG, context.as_raw_fd(), FSCONFIG_CMD_RECONFIGURE) }.map(drop)
}

/// Makes `path` the root, and leaves the old root mounted on top of it.
pub(crate) fn pivot_root(path: &CStr) -> Result {
    // SAFETY: the kernel reads two C strings.
    unsafe { call!(PIVOT_ROOT, path.as_ptr(), path.as_ptr()) }.map(drop)
}

/// Detaches the topmost mount at `path`.
pub(crate) fn detach(path: &CStr) -> Result {
    // SAFETY: the kernel reads a C string.
    unsafe { call!(UMOUNT2, path.as_ptr(), k::MNT_DETACH) }.map(drop)
}

/// The type and the identity of an open file.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct FileInfo {
    pub(crate) is_directory: bool,
    pub(crate) is_mount_point: bool,
    /// This is 0 before Linux 5.8.
    pub(crate) mount_id: u64,
    pub(crate) inode: (u32, u32, u64),
    /// The numbers of a character device.
    pub(crate) device: Option<(u32, u32)>,
}

pub(crate) fn file_info(fd: BorrowedFd<'_>) -> Result<FileInfo> {
    let wanted = k::STATX_TYPE | k::STATX_INO | k::STATX_MNT_ID;
    // SAFETY: the structure is plain integers, and the kernel writes one.
    let status = unsafe {
        let mut status: k::statx = mem::zeroed();
        call!(STATX, fd.as_raw_fd(), NO_PATH, k::AT_EMPTY_PATH, wanted, &raw mut status)?;
        status
    };
    Ok(FileInfo {
        is_directory: u32::from(status.stx_mode) & k::S_IFMT == k::S_IFDIR,
        is_mount_point: status.stx_attributes & u64::from(k::STATX_ATTR_MOUNT_ROOT) != 0,
        mount_id: status.stx_mnt_id,
        inode: (status.stx_dev_major, status.stx_dev_minor, status.stx_ino),
        device: (u32::from(status.stx_mode) & k::S_IFMT == k::S_IFCHR)
            .then_some((status.stx_rdev_major, status.stx_rdev_minor)),
    })
}

pub(crate) fn make_directory(directory: BorrowedFd<'_>, name: &CStr, mode: u32) -> Result {
    // SAFETY: the kernel reads a C string.
    unsafe { call!(MKDIRAT, directory.as_raw_fd(), name.as_ptr(), mode) }.map(drop)
}

pub(crate) fn make_file(directory: BorrowedFd<'_>, name: &CStr, mode: u32) -> Result {
    // SAFETY: the kernel reads a C string.
    unsafe { call!(MKNODAT, directory.as_raw_fd(), name.as_ptr(), k::S_IFREG | mode) }.map(drop)
}

pub(crate) fn make_link(contents: &CStr, directory: BorrowedFd<'_>, name: &CStr) -> Result {
    // SAFETY: the kernel reads two C strings.
    unsafe { call!(SYMLINKAT, contents.as_ptr(), directory.as_raw_fd(), name.as_ptr()) }.map(drop)
}

pub(crate) fn getcwd(buffer: &mut [u8]) -> Result<&CStr> {
    // SAFETY: the kernel writes within the buffer.
    unsafe { call!(GETCWD, buffer.as_mut_ptr(), buffer.len()) }?;
    Ok(CStr::from_bytes_until_nul(buffer).unwrap_or_default())
}

/// Sets the ids with which files are made, where they are given. An id that is not mapped changes nothing.
pub(crate) fn set_file_ids([uid, gid]: [Option<u32>; 2]) {
    use linux_raw_sys::general;
    let calls =
        [id_call!(__NR_setfsuid, __NR_setfsuid32), id_call!(__NR_setfsgid, __NR_setfsgid32)];
    for (call, id) in calls.into_iter().zip([uid, gid]) {
        // SAFETY: the argument is no pointer. The result is the old id, whether or not it changes.
        let _ = id.map(|id| unsafe { super::syscall(call, [id as usize]) });
    }
}

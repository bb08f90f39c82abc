//! Opening a path without following a magic link of /proc: one such as /proc/1/root or /proc/self/fd/3, which
//! leads to a file whatever the root is.

use linux_raw_sys::general as k;

use crate::sys::{self, BorrowedFd, Errno, OwnedFd};
use crate::types::text::{Path, has};

/// The kernel follows no more in one path.
const MOST_LINKS: u32 = 40;

/// As `openat`, but a magic link on the way is `ELOOP`.
pub(crate) fn open_without_magic_links(
    start: BorrowedFd<'_>,
    path: &[u8],
    (flags, mode): (u32, u32),
    may_use_openat2: bool,
) -> Result<OwnedFd, Errno> {
    let mut text = Path::new();
    let whole = text.join(&[path])?;
    if may_use_openat2 {
        // Unlike `openat`, this call refuses what it would ignore.
        const WITH_PATH: u32 = k::O_PATH | k::O_DIRECTORY | k::O_NOFOLLOW | k::O_CLOEXEC;
        let flags = if flags & k::O_PATH == 0 { flags | k::O_LARGEFILE } else { flags & WITH_PATH };
        let mode = if flags & (k::O_CREAT | k::__O_TMPFILE) == 0 { 0 } else { mode & 0o7777 };
        match sys::open_resolving(start, whole, flags, mode, k::RESOLVE_NO_MAGICLINKS) {
            // If such an error is the file's own, the walk meets it too.
            Err(Errno::NOSYS | Errno::PERM | Errno::INVAL | Errno::TOOBIG) => {}
            result => return result,
        }
    }
    if path.is_empty() { Err(Errno::NOENT) } else { walk(start, &mut text, flags, mode) }
}

/// Opens one name at a time, and never lets the kernel follow a link. It reads each link and goes on with
/// its text, which like any path stays below the root.
#[cold]
fn walk(start: BorrowedFd<'_>, path: &mut Path, flags: u32, mode: u32) -> Result<OwnedFd, Errno> {
    const FOLDER: u32 = k::O_PATH | k::O_DIRECTORY | k::O_NOFOLLOW | k::O_CLOEXEC;
    const NEW_FILE: u32 = k::O_CREAT | k::O_EXCL;
    let follows_last = flags & k::O_NOFOLLOW == 0 && flags & NEW_FILE != NEW_FILE;
    let (mut folder, mut links, mut done) = (None::<OwnedFd>, 0, 0);
    let (mut scratch, mut buffer) = (Path::new(), [0; k::PATH_MAX as usize]);
    loop {
        // Without the NUL at its end.
        let rest =
            path.as_bytes().split_last().and_then(|(_, text)| text.get(done..)).unwrap_or_default();
        if done == 0 && rest.starts_with(b"/") {
            folder = Some(sys::open(c"/", FOLDER, 0)?);
        }
        let slashes = rest.iter().take_while(|&&byte| byte == b'/').count();
        let name = rest
            .get(slashes..)
            .and_then(|rest| rest.split(|&byte| byte == b'/').next())
            .unwrap_or_default();
        let after = rest.get(slashes + name.len()..).unwrap_or_default();
        done += slashes + name.len();
        let (at, name) = (
            folder.as_ref().map_or(start, OwnedFd::as_fd),
            scratch.join(&[if name.is_empty() { b"." } else { name }])?,
        );
        let is_followed = follows_last || !after.is_empty();
        match is_followed.then(|| sys::readlink(at, name, &mut buffer)) {
            Some(Ok(len)) => {
                let target = buffer.get(..len).unwrap_or_default();
                // The ordinary links of /proc, such as `self`, are relative paths.
                let is_magic =
                    (target.starts_with(b"/") || has(target, b':')) && sys::is_procfs(at);
                links += 1;
                if is_magic || links > MOST_LINKS {
                    return Err(Errno::LOOP);
                }
                // The kernel may refuse this user the link, by `nosymfollow` or `fs.protected_symlinks`.
                match sys::open_at(at, name, k::O_PATH | k::O_CLOEXEC, 0) {
                    Err(errno @ (Errno::LOOP | Errno::ACCES)) => return Err(errno),
                    _ => done = 0,
                }
                let spliced = scratch.join(&[target, after])?;
                path.join(&[spliced.to_bytes()])?;
            }
            // The open would give a link itself, so only the kernel's own word that this is none will do.
            Some(Err(errno))
                if after.is_empty()
                    && flags & k::O_PATH != 0
                    && (errno != Errno::INVAL
                        || sys::readlink(at, c"", &mut buffer) == Err(errno)) =>
            {
                return Err(errno);
            }
            _ if after.is_empty() => return sys::open_at(at, name, flags | k::O_NOFOLLOW, mode),
            _ => folder = Some(sys::open_at(at, name, FOLDER, 0)?),
        }
    }
}

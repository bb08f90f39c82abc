//! The program's tree while it is being built. No path that goes through here can leave it.

use core::ffi::CStr;

use linux_raw_sys::general as k;

use super::restrict::{Proc, has_parent};
use super::within::{open_resolving, open_within};
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno, FileInfo};
use crate::types::text::{Path, Text};
use crate::types::{BorrowedFd, OwnedFd};

/// What to make at a target that is missing.
#[derive(Clone, Copy)]
pub(super) enum Node {
    Directory { mode: u32 },
    File,
}

pub(super) const FOLDER: Node = Node::Directory { mode: 0o755 };

pub(super) struct Tree {
    pub root: OwnedFd,
    pub root_info: FileInfo,
    /// The root that the child started with, once another has taken its place.
    old_root: Option<OwnedFd>,
}

fn explain(errno: Errno) -> Error {
    let cause = match errno {
        Errno::NOENT | Errno::PERM => Cause::TargetIsKernels,
        Errno::NOTDIR => Cause::FolderOverFile,
        Errno::EXIST => Cause::TargetTaken,
        Errno::ROFS => Cause::TargetReadOnly,
        Errno::ACCES => Cause::TargetDenied,
        Errno::LOOP => Cause::TargetLoop,
        Errno::OVERFLOW => Cause::UnmappedOwner,
        _ => Cause::Unknown,
    };
    Error::new(Step::Mount, errno, cause)
}

/// The path of the directory that holds `path`, and the name in it.
fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let end = path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1);
    let path = path.get(..end).unwrap_or_default();
    let start = path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
    path.split_at_checked(start).unwrap_or_default()
}

/// Enters the working directory as the root, where `pivot_root` has refused.
///
/// The root of an initramfs cannot be moved or unmounted. The new root covers it whole, and the kernel
/// takes what is on top there for the namespace's root. Any other old root would stay within reach.
fn cover(old_root: &OwnedFd, new_root: FileInfo, proc: Proc<'_>) -> Result<(), Error> {
    let has_parent = match proc.and_then(|proc| has_parent(old_root.as_fd(), proc)) {
        // There is no /proc to ask.
        Err(Errno::NOENT) => false,
        result => result?,
    };
    sys::chroot(c".")?;
    let above = sys::open_at(old_root.as_fd(), c"..", k::O_PATH | k::O_CLOEXEC, 0)?;
    let is_top =
        [new_root, sys::file_info(old_root.as_fd())?].contains(&sys::file_info(above.as_fd())?);
    if is_top && !has_parent {
        Ok(())
    } else {
        Err(Error::invalid(Step::Mount, Cause::OldRootIsShared))
    }
}

impl Tree {
    /// The tree as the child has it.
    pub fn current() -> Result<Self, Errno> {
        Self::at(sys::open(c"/", k::O_PATH | k::O_CLOEXEC, 0)?)
    }

    pub fn at(root: OwnedFd) -> Result<Self, Errno> {
        Ok(Self { root_info: sys::file_info(root.as_fd())?, root, old_root: None })
    }

    pub fn open(&self, path: &[u8]) -> Result<OwnedFd, Errno> {
        open_within(self.root.as_fd(), path)
    }

    /// A symbolic link on the way is `ELOOP`, even if it points to nothing.
    pub fn open_without_links(&self, path: &[u8]) -> Result<OwnedFd, Errno> {
        open_resolving(self.root.as_fd(), path, k::RESOLVE_NO_SYMLINKS)
    }

    pub fn leads_to(&self, path: &[u8], file: FileInfo) -> bool {
        self.open(path).and_then(|found| sys::file_info(found.as_fd())) == Ok(file)
    }

    /// The path of the child's working directory in this tree, given that of the caller's.
    ///
    /// The caller's has no link in it. So any link is an entry's, and with the child's privileges it could lead
    /// past a folder that is closed to the program.
    pub fn start<'a>(&self, directory: &'a [u8]) -> &'a [u8] {
        let is_kept = self.old_root.is_none() && self.open_without_links(directory).is_ok();
        if is_kept { directory } else { b"/" }
    }

    /// What will be the program's root after a chroot to `root`, if that is there yet.
    pub fn home(&self, root: &[u8], directory: &[u8]) -> Result<Option<Self>, Errno> {
        let start = if root.starts_with(b"/") { b"" } else { self.start(directory) };
        self.open(Path::new().join(&[start, b"/", root])?.to_bytes()).ok().map(Self::at).transpose()
    }

    /// `None` if there is nothing at `path`.
    pub fn find(&self, path: &[u8]) -> Result<Option<(OwnedFd, FileInfo)>, Error> {
        match self.open(path) {
            Err(Errno::NOENT | Errno::NOTDIR) => Ok(None),
            found => Ok(Some(
                found
                    .and_then(|fd| sys::file_info(fd.as_fd()).map(|info| (fd, info)))
                    .map_err(explain)?,
            )),
        }
    }

    pub fn is_root(&self, path: &[u8]) -> Result<bool, Error> {
        match self.open(path) {
            Err(Errno::NOENT) => Ok(false),
            found => Ok(sys::file_info(found.map_err(explain)?.as_fd())? == self.root_info),
        }
    }

    /// Opens `path`, after making it and the directories above it where they are missing. For a link to nothing,
    /// that makes what it points to.
    pub fn make(&self, path: &[u8], node: Node) -> Result<(OwnedFd, FileInfo), Error> {
        let fd = match self.open(path) {
            Err(Errno::NOENT) => self.make_missing(path, node),
            result => result,
        };
        let fd = fd.map_err(explain)?;
        let info = sys::file_info(fd.as_fd())?;
        match (node, info.is_directory) {
            (Node::File, true) => Err(Error::new(Step::Mount, Errno::ISDIR, Cause::FileOverFolder)),
            (Node::Directory { .. }, false) => Err(explain(Errno::NOTDIR)),
            _ => Ok((fd, info)),
        }
    }

    /// A link that is there already, with these contents, is no error.
    pub fn make_link(&self, contents: &[u8], path: &[u8]) -> Result<(), Error> {
        let (above, name) = split(path);
        let made = (!above.is_empty()).then(|| self.make(above, FOLDER)).transpose()?;
        let parent = made.as_ref().map_or(&self.root, |(fd, _)| fd).as_fd();
        let (mut name_text, mut text) = (Path::new(), Path::new());
        let name = name_text.join(&[name])?;
        match sys::make_link(text.join(&[contents])?, parent, name) {
            Err(Errno::EXIST) => {
                let mut found = [0; k::PATH_MAX as usize];
                match sys::readlink(parent, name, &mut found) {
                    Ok(len) if found.get(..len) == Some(contents) => Ok(()),
                    _ => Err(explain(Errno::EXIST)),
                }
            }
            Err(Errno::NOENT) if contents.is_empty() || name.is_empty() => {
                Err(Error::new(Step::Mount, Errno::NOENT, Cause::EmptyLink))
            }
            result => result.map_err(explain),
        }
    }

    /// Mounts `mount` at `path`. If that is the root, the mount is the root from now on.
    pub fn attach(&mut self, mount: BorrowedFd<'_>, path: &[u8]) -> Result<(), Error> {
        let info = sys::file_info(mount)?;
        let (target, target_info) =
            self.make(path, if info.is_directory { FOLDER } else { Node::File })?;
        sys::move_mount(mount, target.as_fd())?;
        if target_info == self.root_info {
            let root = mount.try_clone_to_owned()?;
            let replaced = core::mem::replace(&mut self.root, root);
            self.old_root.get_or_insert(replaced);
            self.root_info = info;
        }
        Ok(())
    }

    /// Makes a new root the child's own.
    pub fn enter(&self, proc: Proc<'_>) -> Result<(), Error> {
        let Some(old_root) = &self.old_root else { return Ok(()) };
        // A filter's answer, be it success or `EINVAL`, must not be taken for the kernel's.
        sys::expect_refusal(sys::pivot_root(c""), Errno::NOENT)?;
        sys::fchdir(self.root.as_fd())?;
        match sys::pivot_root(c".") {
            Err(Errno::INVAL) => return cover(old_root, self.root_info, proc),
            result => result?,
        }
        sys::expect_refusal(sys::detach(c""), Errno::NOENT)?;
        // The old root is on top of the new one now, under any roots that came between the two.
        sys::fchdir(old_root.as_fd())?;
        sys::detach(c".")?;
        loop {
            match sys::detach(c".") {
                Err(Errno::INVAL) => return Ok(()),
                result => result?,
            }
        }
    }

    /// Goes back to the caller's working directory, which may be on another mount by now, or else to the root.
    pub fn return_to(&self, directory: &[u8]) -> Result<(), Errno> {
        let enter = |path| sys::fchdir(self.open_without_links(path)?.as_fd());
        match self.old_root {
            None if enter(directory).is_ok() => Ok(()),
            _ => sys::fchdir(self.root.as_fd()),
        }
    }

    #[inline(never)]
    fn make_missing(&self, path: &[u8], node: Node) -> Result<OwnedFd, Errno> {
        /// As many as the kernel follows.
        const MOST_LINKS: u32 = 40;
        let (mut current, mut next) = (&mut Path::new(), &mut Path::new());
        current.push(path)?;
        for _ in 0..MOST_LINKS {
            if let Some(made) = self.make_up_to_a_link(current.as_bytes(), node, next)? {
                return Ok(made);
            }
            core::mem::swap(&mut current, &mut next);
        }
        Err(Errno::LOOP)
    }

    /// At a link to nothing, this stops, and leaves the path with the link's contents in its place in `other`.
    ///
    /// No call here follows a link in a name, and each result is opened from the root again.
    fn make_up_to_a_link(
        &self,
        path: &[u8],
        node: Node,
        other: &mut Path,
    ) -> Result<Option<OwnedFd>, Errno> {
        let (mut here, mut text) = (None::<OwnedFd>, Text::<256>::new());
        let is_end_of_name = |&end: &usize| {
            path.get(end - 1) != Some(&b'/') && path.get(end).is_none_or(|&byte| byte == b'/')
        };
        for end in (1..=path.len()).filter(is_end_of_name) {
            let (prefix, rest) = path.split_at_checked(end).unwrap_or_default();
            let (parent, name) = split(prefix);
            let is_last = rest.iter().all(|&byte| byte == b'/');
            if !is_last {
                match self.open(prefix) {
                    Err(Errno::NOENT) => {}
                    found => {
                        here = Some(found?);
                        continue;
                    }
                }
            }
            let (folder, name) = (here.as_ref().unwrap_or(&self.root).as_fd(), text.join(&[name])?);
            let made = match if is_last { node } else { FOLDER } {
                Node::Directory { mode } => sys::make_directory(folder, name, mode),
                Node::File => sys::make_file(folder, name, 0o444),
            };
            here = Some(match (made, self.open(prefix)) {
                (_, Ok(found)) => found,
                (Err(_), Err(Errno::NOENT))
                    if replace_link((parent, name, rest), folder, other)? =>
                {
                    return Ok(None);
                }
                (Ok(()) | Err(Errno::EXIST), Err(errno)) => return Err(errno),
                // That is how sysfs refuses a file, whoever asks.
                (Err(Errno::ACCES), _) if sys::is_sysfs(folder) => return Err(Errno::PERM),
                (Err(errno), _) => return Err(errno),
            });
        }
        here.map_or_else(|| self.open(b""), Ok).map(Some)
    }
}

/// If `name` in `folder` is a link, leaves the path with its contents in its place in `other`, and says so.
#[inline(never)]
fn replace_link(
    (parent, name, rest): (&[u8], &CStr, &[u8]),
    folder: BorrowedFd<'_>,
    other: &mut Path,
) -> Result<bool, Errno> {
    let mut contents = [0; k::PATH_MAX as usize];
    let Ok(len) = sys::readlink(folder, name, &mut contents) else { return Ok(false) };
    let contents = contents.get(..len).unwrap_or_default();
    other.clear();
    let parts = [if contents.starts_with(b"/") { b"" } else { parent }, contents, rest];
    parts.into_iter().try_for_each(|part| other.push(part)).map(|()| true)
}

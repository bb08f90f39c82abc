//! The second pass: putting each entry in the tree.

use linux_raw_sys::general as k;

use super::entry::{Kind, Mount};
use super::restrict::{Family, Proc, restrict};
use super::sources::BAD_DESCRIPTOR;
use super::tree::{Node, Tree};
use super::{dev, filesystems, fs_options};
use crate::command::context::Context;
use crate::command::options::namespaces::stop_propagation;
use crate::command::request::after_descriptor_folder;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno, OwnedFd};

pub(super) struct Builder<'a, 'b> {
    pub context: &'b Context<'a>,
    pub tree: Tree,
    pub proc: Proc<'b>,
    /// The path of the caller's working directory.
    pub directory: &'b [u8],
    /// The terminal for a new /dev.
    pub console: Option<OwnedFd>,
    /// The first file that masks another. The others are binds of it.
    pub empty_file: Option<OwnedFd>,
    /// If the list may remount the root: the root's mount, and those that came with it.
    pub root_mounts: Option<Family<'b>>,
}

impl Builder<'_, '_> {
    pub fn note_root(&mut self) -> Result<(), Error> {
        let Some(family) = &mut self.root_mounts else { return Ok(()) };
        family.start_with(self.tree.root.as_fd(), true, self.proc)
    }

    /// Puts `entry` in the tree. Returns a mount that is yet to be made read-only, or to get its propagation.
    pub fn attach(
        &mut self,
        entry: &Mount<'_>,
        source: Option<OwnedFd>,
    ) -> Result<Option<OwnedFd>, Error> {
        match (entry.kind, source) {
            (Kind::Directory, _) => {
                _ = self
                    .tree
                    .make(entry.target, Node::Directory { mode: entry.mode.unwrap_or(0o755) })?
            }
            (Kind::Symlink, _) => self.tree.make_link(entry.source, entry.target)?,
            (Kind::Mask, _) => self.mask(entry)?,
            (Kind::Remount, _) => self.remount(entry)?,
            (Kind::File, _) => {
                self.bind(&filesystems::file(entry.source, entry.mode.unwrap_or(0o644))?, entry)?
            }
            (Kind::Tmpfs | Kind::Dev, callers_dev) => {
                let is_for_everyone =
                    entry.kind == Kind::Tmpfs && !self.tree.is_root(entry.target)?;
                let mount =
                    filesystems::tmpfs(entry, if is_for_everyone { 0o1777 } else { 0o755 })?;
                self.mount(&mount, entry)?;
                if let Some(devices) = callers_dev {
                    let is_foreign = self.context.request.joined.contains(CloneFlags::NEWNS);
                    dev::fill(
                        mount.as_fd(),
                        devices.as_fd(),
                        self.console.as_ref().map(OwnedFd::as_fd),
                        is_foreign,
                    )?;
                    dev::reopen_null(mount.as_fd(), self.context)?;
                }
                return Ok(Some(mount).filter(|_| entry.attributes & k::MOUNT_ATTR_RDONLY != 0));
            }
            (Kind::Bind, Some(mount)) => self.bind(&mount, entry)?,
            (Kind::Fd, Some(mount)) => {
                let explain = |error: Error| {
                    if error == Errno::INVAL.into() || error == Errno::NOENT.into() {
                        BAD_DESCRIPTOR
                    } else {
                        error
                    }
                };
                self.bind(&mount, entry).map_err(explain)?;
                // It was copied in the caller's namespace, so it may be a peer of a mount there.
                stop_propagation(self.context)?;
            }
            (_, Some(mount)) => {
                self.mount(&mount, entry)?;
                return Ok(Some(mount).filter(|_| fs_options::propagation(entry.options) != 0));
            }
            (_, None) => {}
        }
        Ok(None)
    }

    fn mount(&mut self, mount: &OwnedFd, entry: &Mount<'_>) -> Result<(), Error> {
        let old_root = self.tree.root_info;
        self.tree.attach(mount.as_fd(), entry.target)?;
        if self.tree.root_info == old_root { Ok(()) } else { self.note_root() }
    }

    /// For a mount that does not have the entry's flags yet.
    fn bind(&mut self, mount: &OwnedFd, entry: &Mount<'_>) -> Result<(), Error> {
        self.mount(mount, entry)?;
        if entry.attributes == 0 {
            Ok(())
        } else {
            restrict(mount.as_fd(), entry.attributes, true, self.proc)
        }
    }

    /// A relative path is taken from the root. If the program takes it from elsewhere, the guard would miss.
    fn check_relative(&self, entry: &Mount<'_>) -> Result<(), Error> {
        let request = self.context.request;
        let start = || if request.root.is_some() { b"/" } else { self.tree.start(self.directory) };
        match entry.target.starts_with(b"/") || request.directory.unwrap_or_else(start) == b"/" {
            true => Ok(()),
            false => Err(Error::invalid(Step::Mount, Cause::RelativeGuard)),
        }
    }

    /// With a chroot to come, the path may be meant from either root, and the program follows links from its own.
    fn mask(&mut self, entry: &Mount<'_>) -> Result<(), Error> {
        self.check_relative(entry)?;
        let (path, root) = (entry.target, self.context.request.root);
        if root.and_then(after_descriptor_folder).is_some() {
            return Err(Error::invalid(Step::Mount, Cause::MaskOutsideRoot));
        }
        let home = root.map_or(Ok(None), |root| self.tree.home(root, self.directory))?;
        let Some(mut home) = home.filter(|home| home.root_info != self.tree.root_info) else {
            return self.cover(None, path, entry);
        };
        let mut halves = (0..path.len()).filter_map(|index| path.split_at_checked(index));
        match halves.find(|(start, rest)| {
            rest.starts_with(b"/") && self.tree.leads_to(start, home.root_info)
        }) {
            Some((_, rest)) => self.cover(Some(&mut home), rest, entry)?,
            None => self.cover(None, path, entry)?,
        }
        self.cover(Some(&mut home), path, entry)
    }

    /// Puts something empty over `path`, which is within `home` or else the whole tree.
    fn cover(
        &mut self,
        home: Option<&mut Tree>,
        path: &[u8],
        mask: &Mount<'_>,
    ) -> Result<(), Error> {
        let Some((_, info)) = home.as_deref().unwrap_or(&self.tree).find(path)? else {
            return Ok(());
        };
        let empty = match &self.empty_file {
            _ if info.is_directory => filesystems::empty_folder(mask)?,
            Some(first) => sys::clone_tree(first.as_fd(), c"", k::AT_EMPTY_PATH)?,
            None => filesystems::file(b"", 0o444)?,
        };
        match home {
            Some(home) => home.attach(empty.as_fd(), path)?,
            None => self.mount(&empty, mask)?,
        }
        if !info.is_directory && self.empty_file.is_none() {
            restrict(self.empty_file.insert(empty).as_fd(), mask.attributes, true, self.proc)?;
        }
        Ok(())
    }

    fn remount(&mut self, entry: &Mount<'_>) -> Result<(), Error> {
        self.check_relative(entry)?;
        let Some((file, info)) = self.tree.find(entry.target)? else {
            return if entry.is_optional {
                Ok(())
            } else {
                Err(Error::new(Step::Mount, Errno::NOENT, Cause::NoTarget))
            };
        };
        if let (true, Some(family)) = (info == self.tree.root_info, &self.root_mounts) {
            return family.restrict(file.as_fd(), entry.attributes, self.proc);
        } else if info.is_mount_point {
            return restrict(file.as_fd(), entry.attributes, true, self.proc);
        }
        let copy = sys::clone_tree(file.as_fd(), c"", k::AT_EMPTY_PATH | k::AT_RECURSIVE)?;
        self.bind(&copy, entry)?;
        let Some(family) = &mut self.root_mounts else { return Ok(()) };
        family.add_copy(copy.as_fd(), file.as_fd(), self.proc)
    }

    /// After the last entry. A remount may have copied `mount`, so its file system becomes read-only too.
    pub fn seal(&self, mount: &OwnedFd) -> Result<(), Error> {
        sys::make_fs_read_only(mount.as_fd())?;
        restrict(mount.as_fd(), k::MOUNT_ATTR_RDONLY, false, self.proc)
    }

    /// Once the tree is entered: a shared mount cannot become the root, and a remount would leave an unbindable
    /// one out of its copy. This changes the working directory.
    pub fn set_propagation(&self, entry: &Mount<'_>, mount: &OwnedFd) -> Result<(), Error> {
        let (flags, inode) =
            (fs_options::propagation(entry.options), sys::file_info(mount.as_fd())?.inode);
        let set = |mount: &OwnedFd| {
            sys::fchdir(mount.as_fd()).and_then(|()| sys::mount(c"none", c".", flags))
        };
        match self.tree.find(entry.target) {
            // It is `mount`, or a remount's copy of that.
            Ok(Some((found, info))) if info.inode == inode => Ok(set(&found)?),
            // It is covered, and may have gone with an old root.
            _ => Ok(set(mount)
                .or_else(|errno| if errno == Errno::INVAL { Ok(()) } else { Err(errno) })?),
        }
    }
}

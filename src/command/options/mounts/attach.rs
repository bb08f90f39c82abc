//! The second pass: putting each entry in the tree.

use linux_raw_sys::general as k;

use super::entry::{Kind, Mount};
use super::hand_over::BAD_DESCRIPTOR;
use super::restrict::{Family, Proc, mount_id, restrict};
use super::tree::{Node, Tree};
use super::{dev, filesystems, fs_options};
use crate::command::context::Context;
use crate::command::options::namespaces::stop_propagation;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno, OwnedFd};

pub(super) struct Builder<'a, 'b> {
    pub context: &'b Context<'a>,
    pub tree: Tree,
    pub proc: Proc<'b>,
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
        family.clear();
        family.add(self.tree.root.as_fd(), u32::MAX, true, self.proc)
    }

    /// Puts `entry` in the tree. Returns a mount that is yet to be made read-only.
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
                if let flags @ 1.. = fs_options::flags(entry.options) & fs_options::PROPAGATION {
                    sys::fchdir(mount.as_fd()).and_then(|()| sys::mount(c"none", c".", flags))?;
                }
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

    fn mask(&mut self, entry: &Mount<'_>) -> Result<(), Error> {
        match (self.tree.find(entry.target)?, &self.empty_file) {
            (None, _) => Ok(()),
            (Some((_, info)), _) if info.is_directory => {
                self.mount(&filesystems::empty_folder(entry)?, entry)
            }
            (Some(_), Some(empty)) => {
                self.mount(&sys::clone_tree(empty.as_fd(), c"", k::AT_EMPTY_PATH)?, entry)
            }
            (Some(_), None) => {
                let empty = filesystems::file(b"", 0o444)?;
                self.bind(&empty, entry).map(|()| self.empty_file = Some(empty))
            }
        }
    }

    fn remount(&mut self, entry: &Mount<'_>) -> Result<(), Error> {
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
        match (&mut self.root_mounts, mount_id(file.as_fd())?) {
            // It shows the root's own files.
            (Some(family), parent) if family.parent_of(parent).is_some() => {
                family.add(copy.as_fd(), parent, true, self.proc)
            }
            _ => Ok(()),
        }
    }
}

//! The root, the working directory and the umask.

use super::paths::{distrusts_links, enter_foreign};
use crate::command::builder::Command;
use crate::command::order::Slot;
use crate::command::request::Kept;
use crate::error::{Error, Step};
use crate::sys;
use crate::types::text::Path;
use crate::types::{Arg, BorrowedFd};

impl<'a> Command<'a> {
    /// Sets the working directory. The child enters it within its new root, with the access that the
    /// program will have. With mounts, a new root or a joined mount namespace, a magic link of /proc on the
    /// way is an error, as for [`FdMap::open`](crate::FdMap::open).
    pub fn current_dir(&mut self, path: &'a (impl Arg + ?Sized)) -> &mut Self {
        self.forget_directory();
        self.request.directory = Some(path.arg_bytes());
        self.set(Slot::Chdir, (), |(), context| {
            let path = context.request.directory.unwrap_or_default();
            match distrusts_links(context) {
                true => enter_foreign(context, path),
                false => Ok(sys::chdir(Path::new().join(&[path])?)?),
            }
        })
    }

    /// Sets the working directory to one that is open. It may lie outside a new root, and stays in
    /// the mount namespace in which it was opened.
    pub fn current_dir_fd(&mut self, directory: impl Into<BorrowedFd<'a>>) -> &mut Self {
        self.forget_directory();
        self.lend(Kept::Directory, directory.into());
        self.set(Slot::Chdir, (), |(), context| {
            Ok(context.table()?.spend(Kept::Directory, sys::fchdir)?)
        })
    }

    /// The three setters for the working directory set one option.
    pub(super) fn forget_directory(&mut self) {
        self.request.directory = None;
        self.request.withdraw(Kept::Directory);
        #[cfg(feature = "alloc")]
        {
            self.owned.directory = None;
        }
    }

    /// chroot(2): sets the root, which is then the working directory too, unless another is given.
    ///
    /// The path is resolved after any mounts, with the caller's privileges. In a joined mount namespace it
    /// cannot be /proc/PID/root: map that folder with [`fds`](Self::fds), and give /proc/self/fd/N.
    pub fn chroot(&mut self, path: &'a (impl Arg + ?Sized)) -> &mut Self {
        self.request.root = Some(path.arg_bytes());
        self.link_resolver().set(Slot::Chroot, (), |(), context| {
            let mut path = context.request.root.unwrap_or_default();
            if context.request.changes_mounts() {
                enter_foreign(context, path)?;
                path = b".";
            }
            sys::chroot(Path::new().join(&[path])?)?;
            sys::chdir(c"/").map_err(Error::at(Step::Chdir))
        })
    }

    /// umask(2): sets the permission bits that new files do not get.
    pub fn umask(&mut self, mask: u32) -> &mut Self {
        self.set(Slot::Umask, mask, |mask, _| Ok(sys::umask(mask).map(drop)?))
    }
}

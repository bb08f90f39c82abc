//! The root, the working directory and the umask.

use super::Command;
use super::descriptors::Held;
use super::report::Fault;
use super::setup::{Optional, Setup};
use crate::text::Path;
use crate::{Arg, BorrowedFd, Step, sys};

#[derive(Clone, Default)]
pub(super) struct Options<'a> {
    root: &'a [u8],
    dir: Option<&'a [u8]>,
    pub(super) dir_fd: Option<BorrowedFd<'a>>,
    umask: Option<u32>,
    pub(super) change_root: Optional,
    pub(super) change_dir: Optional,
}

impl<'a> Command<'a> {
    /// Sets the working directory. The child enters it within its new root, and as its new user.
    pub fn current_dir(&mut self, path: &'a (impl Arg + ?Sized)) -> &mut Self {
        (self.files.dir, self.files.dir_fd) = (Some(path.arg_bytes()), None);
        self.files.change_dir = Some(change_dir);
        self
    }

    /// Sets the working directory to one that is open. It may lie outside a new root, and stays in
    /// the mount namespace in which it was opened.
    pub fn current_dir_fd(&mut self, directory: impl Into<BorrowedFd<'a>>) -> &mut Self {
        (self.files.dir, self.files.dir_fd) = (None, Some(self.lend(directory)));
        self.files.change_dir = Some(change_dir);
        self
    }

    /// chroot(2): sets the root, which is then the working directory too, unless another is given.
    pub fn chroot(&mut self, path: &'a (impl Arg + ?Sized)) -> &mut Self {
        self.files.root = path.arg_bytes();
        self.files.change_root = Some(change_root);
        self
    }

    /// umask(2): sets the permission bits that new files do not get.
    pub fn umask(&mut self, mask: u32) -> &mut Self {
        self.files.umask = Some(mask);
        self.files.change_dir = Some(change_dir);
        self
    }
}

fn change_root(setup: &Setup<'_>) -> Result<(), Fault> {
    setup.begin(Step::Chroot);
    sys::chroot(Path::new().join(&[setup.command.files.root])?)?;
    setup.begin(Step::Chdir);
    Ok(sys::chdir(c"/")?)
}

fn change_dir(setup: &Setup<'_>) -> Result<(), Fault> {
    let options = &setup.command.files;
    setup.begin(Step::Chdir);
    if let Some(path) = options.dir {
        sys::chdir(Path::new().join(&[path])?)?;
    }
    setup.held(Held::Directory).map_or(Ok(()), sys::fchdir)?;
    setup.begin(Step::Umask);
    Ok(options.umask.map_or(Ok(()), sys::umask)?)
}

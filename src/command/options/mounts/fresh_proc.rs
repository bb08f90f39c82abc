//! `mount_proc` beside a list of mounts. It goes under what the list puts at or below /proc, so that it
//! hides none of that.

use super::entry::{Kind, Mount};
use super::filesystems;
use super::restrict::{Proc, attributes_if_plain};
use super::tree::Tree;
use crate::command::context::Context;
use crate::command::request::after_descriptor_folder;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, FileInfo};
use crate::types::text::Path;

pub(super) struct FreshProc<'a, 'b> {
    context: &'b Context<'a>,
    /// The path of the working directory, from which that of a new root may start.
    directory: &'b [u8],
    /// The program's root, as it was when it last got its /proc.
    mounted_in: Option<FileInfo>,
}

impl<'a, 'b> FreshProc<'a, 'b> {
    /// `None` if the list has nothing to do for `mount_proc`.
    pub fn new(context: &'b Context<'a>, directory: &'b [u8]) -> Option<Self> {
        let is_in_the_tree = context.request.root.and_then(after_descriptor_folder).is_none();
        (context.request.mount_proc && is_in_the_tree).then_some(Self {
            context,
            directory,
            mounted_in: None,
        })
    }

    /// What will be the program's root, if that is there yet.
    fn home(&self, tree: &Tree) -> Result<Option<Tree>, Error> {
        let root = self.context.request.root.unwrap_or(b"/");
        let start =
            if root.starts_with(b"/") || tree.has_new_root() { b"" } else { self.directory };
        Ok(tree
            .open(Path::new().join(&[start, b"/", root])?.to_bytes())
            .ok()
            .map(Tree::at)
            .transpose()?)
    }

    /// Mounts it, unless it is in place.
    pub fn ensure(&mut self, tree: &Tree) -> Result<(), Error> {
        if let Some(mut home) = self.home(tree)?
            && self.mounted_in != Some(home.root_info)
        {
            self.mounted_in = Some(home.root_info);
            home.attach(filesystems::procfs(self.context)?.as_fd(), b"/proc")?;
            self.context.notes.has_proc.set(true);
        }
        Ok(())
    }

    /// It is mounted no sooner than need be, since a later entry may replace the root.
    pub fn before(&mut self, entry: &Mount<'_>, tree: &Tree) -> Result<(), Error> {
        if matches!(entry.kind, Kind::Directory | Kind::Symlink) {
            return Ok(());
        }
        let is_named = entry.target.split(|&byte| byte == b'/').any(|name| name == b"proc");
        let proc = self.home(tree)?.and_then(|home| home.open(b"/proc").ok());
        let is_reached =
            proc.map_or(Ok(false), |proc| tree.is_within(entry.target, proc.as_fd()))?;
        if is_named || is_reached { self.ensure(tree) } else { Ok(()) }
    }

    /// A bind of the caller's /proc onto the program's is replaced, with the same flags. That cannot be
    /// done to one that hides anything.
    pub fn after(
        &mut self,
        entry: &Mount<'_>,
        tree: &Tree,
        callers: Proc<'_>,
    ) -> Result<(), Error> {
        let Some(mut home) =
            self.home(tree)?.filter(|_| matches!(entry.kind, Kind::Bind | Kind::Fd))
        else {
            return Ok(());
        };
        if let (Ok(target), Ok(proc)) = (tree.open(entry.target), home.open(b"/proc"))
            && sys::is_procfs(proc.as_fd())
            && sys::file_info(target.as_fd())? == sys::file_info(proc.as_fd())?
        {
            let attributes = attributes_if_plain(proc.as_fd(), callers?)?;
            let attributes = attributes.filter(|_| home.open(b"/proc/version").is_ok());
            let fresh = Mount::proc("/proc")
                .with(attributes.ok_or(Error::invalid(Step::Mount, Cause::TwoProcs))?);
            home.attach(filesystems::of_any_type(&fresh, self.context)?.as_fd(), b"/proc")?;
        }
        Ok(())
    }
}

//! `mount_proc` beside a list of mounts. It goes under what the list puts at or below /proc, so that it
//! hides none of that.

use linux_raw_sys::general as k;

use super::entry::{Kind, Mount};
use super::filesystems;
use super::restrict::{Proc, attributes_if_plain};
use super::tree::{FOLDER, Tree};
use crate::command::context::Context;
use crate::command::request::after_descriptor_folder;
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno, FileInfo};

pub(super) struct FreshProc<'a, 'b> {
    context: &'b Context<'a>,
    /// The path of the working directory, from which that of a new root may start.
    directory: &'b [u8],
    /// The program's root, as it was when it last got its /proc.
    mounted_in: Option<FileInfo>,
    /// Whether the present entry is a remount that finds it in place. If that copies the root, it copies this too.
    is_carried: bool,
}

impl<'a, 'b> FreshProc<'a, 'b> {
    /// `None` if the list has nothing to do for `mount_proc`.
    pub fn new(context: &'b Context<'a>, directory: &'b [u8]) -> Option<Self> {
        let is_in_the_tree = context.request.root.and_then(after_descriptor_folder).is_none();
        (context.request.mount_proc && is_in_the_tree).then_some(Self {
            context,
            directory,
            mounted_in: None,
            is_carried: false,
        })
    }

    fn home(&self, tree: &Tree) -> Result<Option<Tree>, Errno> {
        tree.home(self.context.request.root.unwrap_or(b"/"), self.directory)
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
        let is_mount = !matches!(entry.kind, Kind::Directory | Kind::Symlink);
        let Some(home) = self.home(tree)?.filter(|_| is_mount) else { return Ok(()) };
        // Where a link leads can be told only once /proc is there. A mask is also looked up from the program's root.
        let has_link =
            |tree: &Tree, path| matches!(tree.open_without_links(path), Err(Errno::LOOP));
        let may_reach = entry.kind == Kind::Mask
            || entry.target.split(|&byte| byte == b'/').any(|name| matches!(name, b"proc" | b".."))
            || has_link(tree, entry.target)
            || has_link(&home, b"/proc");
        if may_reach && !tree.leads_to(entry.target, home.root_info) {
            self.ensure(tree)?;
        } else if entry.kind == Kind::Remount && entry.attributes & k::MOUNT_ATTR_RDONLY != 0 {
            // It may be too late for that afterwards. A failure counts only if this is still the root by then.
            let _ = home.make(b"/proc", FOLDER);
        }
        self.is_carried = entry.kind == Kind::Remount && self.mounted_in == Some(home.root_info);
        Ok(())
    }

    /// A bind of the caller's /proc onto the program's is replaced, with the same flags. That cannot be
    /// done to one that hides anything.
    pub fn after(
        &mut self,
        entry: &Mount<'_>,
        tree: &Tree,
        callers: Proc<'_>,
    ) -> Result<(), Error> {
        if core::mem::take(&mut self.is_carried) {
            self.mounted_in = self.home(tree)?.map(|home| home.root_info);
        }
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

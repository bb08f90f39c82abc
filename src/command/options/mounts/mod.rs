//! Building the program's tree from a list of mounts.
//!
//! It takes two passes. The first takes hold of every source and makes each file system, while the child still sees what the caller
//! does. The second attaches them in order, each at a target that is resolved within the new tree.

mod entry;
mod filesystems;
mod fresh_proc;
mod restrict;
mod sources;
mod tree;

use linux_raw_sys::general as k;

pub use self::entry::Mount;
use self::entry::{Kind, for_each};
use self::fresh_proc::FreshProc;
use self::restrict::{Proc, restrict};
use self::tree::{Node, Tree};
use super::proc;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys;
use crate::types::OwnedFd;
use crate::types::arena::Arena;

impl<'a> Command<'a> {
    /// Builds the program's tree of files from `entries`, in order. This needs `NEWNS` among the
    /// [`namespaces`](Self::namespaces), and Linux 5.8.
    ///
    /// ```no_run
    /// use bareclone::{CloneFlags, Command, Mount};
    ///
    /// let mounts = [
    ///     Mount::tmpfs("/"),
    ///     Mount::bind("/usr", "/usr").read_only(),
    ///     Mount::symlink("usr/lib", "/lib"),
    ///     Mount::symlink("usr/lib64", "/lib64"),
    ///     Mount::proc("/proc"),
    ///     Mount::dev("/dev"),
    /// ];
    /// let child = Command::new("ls")
    ///     .namespaces(CloneFlags::NEWUSER | CloneFlags::NEWNS | CloneFlags::NEWPID)
    ///     .map_root_user()
    ///     .mounts(&mounts)
    ///     // Otherwise the program, as root, could make /usr writable or type into the caller's terminal.
    ///     .bounding_capabilities(&[])
    ///     .no_new_privs(true)
    ///     .setsid(true)
    ///     .spawn()?;
    /// # Ok::<(), bareclone::Error>(())
    /// ```
    ///
    /// An entry whose target is `/` becomes the root and the working directory, and the old root is gone.
    /// Entries that come before any such one apply to the existing tree. If they cover the working
    /// directory, the program starts at the same path in the new tree, or at `/` if that has none.
    ///
    /// A missing target is made, with the directories above it. Within a bind or the existing tree that
    /// makes real files, which stay. A symbolic link in a target is followed as the program would follow
    /// it, and so never leads out of the new tree. No mount reaches the caller's namespace.
    ///
    /// [`Error::entry`] says which entry failed. Each entry holds a descriptor for a moment, so there can be
    /// as many as the hard `RLIMIT_NOFILE` allows.
    pub fn mounts(&mut self, entries: &'a [Mount<'a>]) -> &mut Self {
        self.request.has_mounts = !entries.is_empty();
        self.request.has_sources = sources::are_in(entries);
        self.link_resolver().keep_proc().set(
            Slot::TakeSources,
            entries,
            sources::take_before_the_join,
        );
        self.set(Slot::CheckMounts, entries, check).set(Slot::Mounts, entries, build);
        self.steps.reserve(
            Slot::Mounts,
            Arena::size_for::<(Option<OwnedFd>, u32, u32)>(entries.len() + 1),
        );
        self
    }
}

fn check(entries: &[Mount<'_>], context: &Context<'_>) -> Result<(), Error> {
    if !entries.is_empty() && !context.request.created.contains(CloneFlags::NEWNS) {
        return Err(Error::invalid(Step::Mount, Cause::MountsNeedNewNs));
    }
    for_each(entries, 0.., |entry, _| entry.check())
}

fn build(entries: &[Mount<'_>], context: &Context<'_>) -> Result<(), Error> {
    if entries.is_empty() {
        return Ok(());
    }
    let umask = sys::umask(0)?;
    sources::with_most_descriptors(|| build_tree(entries, context))?;
    Ok(sys::umask(umask).map(drop)?)
}

fn build_tree(entries: &[Mount<'_>], context: &Context<'_>) -> Result<(), Error> {
    let (proc, mut buffer) =
        (proc::open(context, [b".", b""], k::O_PATH), [0; k::PATH_MAX as usize]);
    let (proc, directory) = (
        proc.as_ref().map(OwnedFd::as_fd).map_err(|&errno| errno),
        sources::directory(&mut buffer)?,
    );
    let held = sources::take(entries, directory.is_some(), context)?;
    use_mapped_ids(context);
    for_each(entries, &mut *held, |entry, held| {
        if matches!(entry.kind, Kind::Filesystem | Kind::Proc) && held.is_none() {
            *held = Some(filesystems::of_any_type(entry, context)?);
        }
        Ok(())
    })?;
    let mut tree = Tree::current()?;
    let mut fresh_proc = FreshProc::new(context, directory.unwrap_or_default().to_bytes());
    for_each(entries, &mut *held, |entry, held| {
        fresh_proc.iter_mut().try_for_each(|fresh| fresh.before(entry, &tree))?;
        *held = attach(entry, held.take(), &mut tree, proc, context)?;
        fresh_proc.iter_mut().try_for_each(|fresh| fresh.after(entry, &tree, proc))
    })?;
    // A user namespace gets a procfs only while it can see another, which a new root puts an end to.
    fresh_proc.iter_mut().try_for_each(|fresh| fresh.ensure(&tree))?;
    for_each(entries, held, |_, held| {
        held.take()
            .map_or(Ok(()), |tmpfs| restrict(tmpfs.as_fd(), k::MOUNT_ATTR_RDONLY, false, proc))
    })?;
    tree.enter(directory)
}

/// Files cannot be made with ids that the user namespace does not map, as the caller's may be. Where the
/// child is going to change such an id anyway, it makes them as the namespace's root, or else as itself.
fn use_mapped_ids(context: &Context<'_>) {
    const UNMAPPED: u32 = 65534;
    let request = context.request;
    if request.enters(CloneFlags::NEWUSER) {
        let uid = request.uid.filter(|_| sys::geteuid() == Ok(UNMAPPED));
        let ids = [uid, request.gid.filter(|_| sys::getegid() == Ok(UNMAPPED))];
        sys::set_file_ids(ids);
        sys::set_file_ids(ids.map(|id| id.and(Some(0))));
    }
}

/// Puts `entry` in the tree. Returns a mount that is yet to be made read-only.
fn attach(
    entry: &Mount<'_>,
    source: Option<OwnedFd>,
    tree: &mut Tree,
    proc: Proc<'_>,
    context: &Context<'_>,
) -> Result<Option<OwnedFd>, Error> {
    match (entry.kind, source) {
        (Kind::Directory, _) => {
            _ = tree.make(entry.target, Node::Directory { mode: entry.mode.unwrap_or(0o755) })?
        }
        (Kind::Symlink, _) => tree.make_link(entry.source, entry.target)?,
        (Kind::Tmpfs | Kind::Dev, callers_dev) => {
            let is_for_everyone = entry.kind == Kind::Tmpfs && !tree.is_root(entry.target)?;
            let mount = filesystems::tmpfs(entry, if is_for_everyone { 0o1777 } else { 0o755 })?;
            tree.attach(mount.as_fd(), entry.target)?;
            callers_dev.map_or(Ok(()), |dev| {
                filesystems::fill_dev(
                    mount.as_fd(),
                    dev.as_fd(),
                    context.request.joined.contains(CloneFlags::NEWNS),
                )
            })?;
            return Ok(Some(mount).filter(|_| entry.attributes & k::MOUNT_ATTR_RDONLY != 0));
        }
        (kind, Some(mount)) => {
            tree.attach(mount.as_fd(), entry.target)?;
            if kind == Kind::Bind && entry.attributes != 0 {
                restrict(mount.as_fd(), entry.attributes, true, proc)?;
            }
        }
        (_, None) => {}
    }
    Ok(None)
}

//! Building the program's tree from a list of mounts.
//!
//! It takes two passes. The first takes hold of every source and makes each file system, while the child still sees what the caller
//! does. The second attaches them in order, each at a target that is resolved within the new tree.

mod entry;
mod filesystems;
mod restrict;
mod tree;

use linux_raw_sys::general as k;

use self::entry::Kind;
pub use self::entry::Mount;
use self::restrict::restrict;
use self::tree::{Node, Tree};
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::types::arena::Arena;
use crate::types::text::Path;
use crate::types::{BorrowedFd, OwnedFd};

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
        self.link_early_close().set(Slot::CheckMounts, entries, check).set(
            Slot::Mounts,
            entries,
            build,
        );
        self.steps.reserve(Slot::Mounts, Arena::size_for::<Option<OwnedFd>>(entries.len()));
        self
    }
}

/// Calls `apply` for each entry, and adds the entry's index to an error.
fn for_each<'a, T>(
    entries: &'a [Mount<'a>],
    companions: impl IntoIterator<Item = T>,
    mut apply: impl FnMut(&'a Mount<'a>, T) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut pairs = entries.iter().zip(companions).enumerate();
    pairs.try_for_each(|(index, (entry, companion))| {
        apply(entry, companion).map_err(|error| error.in_entry(index))
    })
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
    let held = context.arena.collect(entries.len(), core::iter::repeat_with(|| None::<OwnedFd>))?;
    let [soft, hard] = sys::limit(k::RLIMIT_NOFILE)?;
    sys::set_limit(k::RLIMIT_NOFILE, hard, hard)?;
    let (umask, mut buffer) = (sys::umask(0)?, [0; k::PATH_MAX as usize]);
    let directory = sys::getcwd(&mut buffer).ok().filter(|path| path.to_bytes().starts_with(b"/"));
    let proc = sys::open(c"/proc", k::O_PATH | k::O_CLOEXEC, 0);

    if directory.is_none() {
        // Only the mounts below the root are private. A copy of any other could pass mounts to the caller.
        sys::chdir(c"/")?;
    }

    for_each(entries, &mut *held, |entry, held| {
        take_source(entry, directory.is_some()).map(|source| *held = source)
    })?;
    use_mapped_ids(context);
    for_each(entries, &mut *held, |entry, held| {
        if matches!(entry.kind, Kind::Filesystem | Kind::Proc) {
            *held = Some(filesystems::of_any_type(entry, context)?);
        }
        Ok(())
    })?;
    let mut tree = Tree::current()?;
    for_each(entries, &mut *held, |entry, held| {
        *held = attach(entry, held.take(), &mut tree, &proc)?;
        Ok(())
    })?;
    // A user namespace gets a procfs only while it can see another, which a new root puts an end to.
    if context.request.mounts_proc_with_the_list() {
        tree.attach(filesystems::of_any_type(&Mount::proc("/proc"), context)?.as_fd(), b"/proc")?;
    }
    for_each(entries, held, |_, held| {
        held.take()
            .map_or(Ok(()), |tmpfs| restrict(tmpfs.as_fd(), k::MOUNT_ATTR_RDONLY, false, &proc))
    })?;
    tree.enter(directory)?;

    sys::umask(umask)?;
    Ok(sys::set_limit(k::RLIMIT_NOFILE, soft, hard)?)
}

/// Whatever `entry` needs from the caller's tree, which is opened with the caller's ids.
fn take_source(entry: &Mount<'_>, has_directory: bool) -> Result<Option<OwnedFd>, Error> {
    Ok(match entry.kind {
        Kind::Bind if !has_directory && !entry.source.starts_with(b"/") => {
            return Err(Error::invalid(Step::Mount, Cause::SourceOutsideRoot));
        }
        Kind::Bind => match sys::clone_tree(BorrowedFd::CWD, Path::new().join(&[entry.source])?) {
            Ok(tree) => Some(tree),
            Err(Errno::NOENT | Errno::NOTDIR) if entry.is_optional => None,
            Err(errno @ (Errno::NOENT | Errno::NOTDIR)) => {
                return Err(Error::new(Step::Mount, errno, Cause::NoSource));
            }
            Err(errno @ (Errno::ACCES | Errno::LOOP | Errno::INVAL)) => {
                return Err(Error::new(Step::Mount, errno, Cause::BadSource));
            }
            Err(errno) => return Err(errno.into()),
        },
        Kind::Dev => {
            Some(sys::open(c"/dev", k::O_PATH | k::O_CLOEXEC, 0).map_err(filesystems::no_devices)?)
        }
        _ => None,
    })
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
    proc: &Result<OwnedFd, Errno>,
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
            callers_dev.map_or(Ok(()), |dev| filesystems::fill_dev(mount.as_fd(), dev.as_fd()))?;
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

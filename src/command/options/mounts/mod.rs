//! Building the program's tree from a list of mounts.
//!
//! It takes two passes. The first takes hold of every source and makes each file system, while the child still sees what the caller
//! does. The second attaches them in order, each at a target that is resolved within the new tree.

mod attach;
mod dev;
mod entry;
mod filesystems;
mod fresh_proc;
mod fs_options;
mod hand_over;
mod restrict;
mod sources;
mod staging;
mod tree;
mod within;

use core::ffi::CStr;

use linux_raw_sys::general as k;

use self::attach::Builder;
pub use self::entry::Mount;
use self::entry::{Kind, for_each};
pub(super) use self::filesystems::procfs as fresh_procfs;
use self::fresh_proc::FreshProc;
use self::restrict::{Family, MOST_MOUNTS, Member};
use self::tree::Tree;
use super::proc;
use crate::command::builder::Command;
use crate::command::context::{Context, Found};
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
    /// directory, the program starts at the same path in the new tree, or at `/` if that has none, or has a
    /// symbolic link on the way. A [`chroot`](Self::chroot) comes after the list, so targets include its path.
    ///
    /// A missing target is made, with the directories above it, and so is what a dangling link points to. Within a bind
    /// or the existing tree that makes real files, which stay. A relative target starts at the root of the new tree,
    /// and a symbolic link never leads out of that. No mount reaches the caller's namespace.
    ///
    /// [`Error::entry`] says which entry failed. Each entry holds a descriptor for a moment, so there can be
    /// as many as the hard `RLIMIT_NOFILE` allows.
    pub fn mounts(&mut self, entries: &'a [Mount<'a>]) -> &mut Self {
        self.request.has_mounts = !entries.is_empty();
        self.request.has_sources = sources::are_in(entries);
        self.request.has_open_sources = entries.iter().any(|entry| entry.fd.is_some());
        self.link_handshake().set(Slot::SendSources, entries, hand_over::send);
        self.set(Slot::ReceiveSources, entries, hand_over::receive);
        self.link_resolver().keep_proc().set(
            Slot::TakeSources,
            entries,
            sources::take_before_the_join,
        );
        self.set(Slot::CheckMounts, entries, check).set(Slot::Mounts, entries, build);
        let by_entry = Arena::size_for::<(Option<OwnedFd>, u32, u32, Found)>(entries.len() + 1);
        self.steps.reserve(
            Slot::Mounts,
            by_entry + Arena::size_for::<Member>(room_for_root_mounts(entries)),
        );
        self
    }
}

fn check(entries: &[Mount<'_>], context: &Context<'_>) -> Result<(), Error> {
    if !entries.is_empty() && !context.request.created.contains(CloneFlags::NEWNS) {
        return Err(Error::invalid(Step::Mount, Cause::MountsNeedNewNs));
    }
    for_each(entries, 0.., |entry, _| {
        // A number that is closed could become that of a descriptor of our own.
        entry.fd.map(|fd| sys::is_close_on_exec(fd.as_raw_fd() as u32)).transpose()?;
        entry.check()
    })
}

/// Only a path that is plainly the root counts as that. Any other is remounted with all that is below it.
fn room_for_root_mounts(entries: &[Mount<'_>]) -> usize {
    let is_root =
        |path: &[u8]| path.split(|&byte| byte == b'/').all(|name| matches!(name, b"" | b"."));
    usize::from(entries.iter().any(|entry| entry.kind == Kind::Remount && is_root(entry.target)))
        * MOST_MOUNTS
}

fn build(entries: &[Mount<'_>], context: &Context<'_>) -> Result<(), Error> {
    if entries.is_empty() {
        return Ok(());
    }
    sys::check_move_mount()?;
    sources::make_all_bindable(context)?;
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
    let directory = directory.map_or(&b"/"[..], CStr::to_bytes);
    use_mapped_ids(context);
    for_each(entries, &mut *held, |entry, held| {
        if matches!(entry.kind, Kind::Filesystem | Kind::Proc) && held.is_none() {
            *held = Some(filesystems::of_any_type(entry, context)?);
        }
        Ok(())
    })?;
    let has_dev = entries.iter().any(|entry| entry.kind == Kind::Dev);
    let members = context
        .arena
        .collect(room_for_root_mounts(entries), core::iter::repeat(Member::default()))?;
    let mut builder = Builder {
        context,
        tree: Tree::current()?,
        proc,
        directory,
        console: proc.ok().filter(|_| has_dev).and_then(|proc| dev::find_console(context, proc)),
        empty_file: None,
        root_mounts: (!members.is_empty()).then(|| Family::new(members)),
    };
    // The first entry is usually a new root, and the old one's mounts are then of no interest.
    let is_replaced = |first: &Mount<'_>| {
        first.target == b"/" && !first.is_optional && matches!(first.kind, Kind::Bind | Kind::Tmpfs)
    };
    if !entries.first().is_some_and(is_replaced) {
        builder.note_root()?;
    }
    let mut fresh_proc = FreshProc::new(context, directory);
    for_each(entries, &mut *held, |entry, held| {
        fresh_proc.iter_mut().try_for_each(|fresh| fresh.before(entry, &builder.tree))?;
        *held = builder.attach(entry, held.take())?;
        fresh_proc.iter_mut().try_for_each(|fresh| fresh.after(entry, &builder.tree, proc))
    })?;
    // A user namespace gets a procfs only while it can see another, which a new root puts an end to.
    fresh_proc.iter_mut().try_for_each(|fresh| fresh.ensure(&builder.tree))?;
    for_each(entries, &mut *held, |entry, held| {
        held.take_if(|_| entry.kind != Kind::Filesystem)
            .map_or(Ok(()), |tmpfs| builder.seal(&tmpfs))
    })?;
    builder.tree.enter(proc)?;
    for_each(entries, held, |entry, held| {
        held.take().map_or(Ok(()), |mount| builder.set_propagation(entry, &mount))
    })?;
    Ok(builder.tree.return_to(directory)?)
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

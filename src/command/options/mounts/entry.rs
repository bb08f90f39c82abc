//! One entry of a list of mounts.

use core::fmt;

use linux_raw_sys::general as k;

use crate::command::request::after_descriptor_folder;
use crate::error::{Cause, Error, Step};
use crate::sys::{BorrowedFd, Errno};
use crate::types::Arg;
use crate::types::arena::{Arena, Relocate};
use crate::types::text::has_nul;

/// Something to mount or to make in the program's tree. [`Command::mounts`](crate::Command::mounts) takes a
/// list of them.
///
/// A source is a path as the caller sees it, and a target is a path as the program will. It prints as
/// both, for a message about the [entry that failed](Error::entry).
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Mount<'a> {
    pub(super) kind: Kind,
    /// For a link, what it points to; for a file, its contents.
    pub(super) source: &'a [u8],
    pub(super) fd: Option<BorrowedFd<'a>>,
    pub(super) target: &'a [u8],
    pub(super) fs_type: &'a [u8],
    pub(super) options: &'a [u8],
    /// `MOUNT_ATTR_` flags.
    pub(super) attributes: u32,
    pub(super) is_optional: bool,
    pub(super) size: Option<u64>,
    pub(super) mode: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Bind,
    Tmpfs,
    Proc,
    Dev,
    Filesystem,
    Directory,
    Symlink,
    Mask,
    Remount,
    File,
    Fd,
}

impl<'a> Mount<'a> {
    /// The directory or file `source`, with every mount below it. They keep their flags.
    ///
    /// `source` is looked up with the caller's privileges, even for a child in a user namespace. It cannot name a
    /// descriptor, as /proc/self/fd/3 does: see [`from_fd`](Self::from_fd). It is the caller's even if a mount
    /// namespace is joined. If a user namespace is then created too, the joined tree must have the same file
    /// at that path, with the same flags, and neither may have a mount below it.
    pub fn bind(source: &'a (impl Arg + ?Sized), target: &'a (impl Arg + ?Sized)) -> Self {
        Self { source: source.arg_bytes(), ..Self::new(Kind::Bind, target) }
    }

    /// A bind of the open file or directory `fd`, or a detached mount, such as an idmapped one from `open_tree`.
    ///
    /// Before Linux 6.15 a detached mount serves only one spawn. A new user namespace cannot lock its flags, so
    /// a program that has `CAP_SYS_ADMIN` there can change them. With a user namespace, a file must still have
    /// its path in the caller's tree.
    pub fn from_fd(fd: impl Into<BorrowedFd<'a>>, target: &'a (impl Arg + ?Sized)) -> Self {
        Self { fd: Some(fd.into()), ..Self::new(Kind::Fd, target) }
    }

    /// A file in memory with these bytes, with a [`mode`](Self::mode) of 0o644 by default. It covers the file at
    /// `target`, and nothing that the program writes to it goes there. If there is none, an empty one is made as
    /// the mount point, which in a bind or the existing tree stays.
    pub fn file(target: &'a (impl Arg + ?Sized), contents: &'a (impl Arg + ?Sized)) -> Self {
        Self { source: contents.arg_bytes(), ..Self::new(Kind::File, target) }
    }

    /// Covers a file with an empty one, or a directory with an empty one. Neither can be written to. If there is
    /// nothing at `target`, this does nothing.
    ///
    /// With a [`chroot`](crate::Command::chroot), `target` may be a path from either root, and that root cannot be
    /// given as a descriptor. A relative `target` is refused unless the program starts at its root.
    pub fn mask(target: &'a (impl Arg + ?Sized)) -> Self {
        Self::new(Kind::Mask, target).read_only().no_setuid().no_devices().no_exec()
    }

    /// Adds flags, such as [`read_only`](Self::read_only), to a path of the new tree and to all that is below it.
    ///
    /// For `/`, that leaves out what other entries have mounted. So as the last entry, this gives a read-only
    /// root whose mount points were made first, and whose /dev and /tmp can still be written. It needs the
    /// caller's /proc. A relative `target` is refused as for a [`mask`](Self::mask).
    pub fn remount(target: &'a (impl Arg + ?Sized)) -> Self {
        Self::new(Kind::Remount, target)
    }

    /// An empty file system in memory, `nosuid` and `nodev`. Its [`mode`](Self::mode) is 0o1777 by
    /// default, or 0o755 as the root.
    pub fn tmpfs(target: &'a (impl Arg + ?Sized)) -> Self {
        Self::new(Kind::Tmpfs, target).no_setuid().no_devices()
    }

    /// A fresh procfs, as [`Command::mount_proc`](crate::Command::mount_proc) makes it.
    pub fn proc(target: &'a (impl Arg + ?Sized)) -> Self {
        let proc = Self { fs_type: b"proc", source: b"proc", ..Self::new(Kind::Proc, target) };
        proc.no_setuid().no_devices().no_exec()
    }

    /// A minimal /dev. It has the caller's `null`, `zero`, `full`, `random`, `urandom` and `tty`,
    /// pseudo-terminals of its own in `pts` and `ptmx`, an empty `shm`, and the usual links into /proc. If one of
    /// the program's standard descriptors is a terminal of the caller's, that is `console`, so that `tty` finds it.
    ///
    /// The devices are bound read-only, so that the program can use them but not change the caller's files. So
    /// is the file of an [`FdMap::null`](crate::FdMap::null).
    /// Flags that you add apply to the tmpfs that holds these, and not to the devices.
    pub fn dev(target: &'a (impl Arg + ?Sized)) -> Self {
        Self::new(Kind::Dev, target).no_setuid().no_devices()
    }

    /// A file system of any type. `source` is a device, or for most types any name.
    ///
    /// `options` are as in `mount -o`: separated by commas, unless those are within double quotes. The ones that
    /// mount(8) knows for any file system do what they do there, except that of `X-mount.*` all but `mkdir` are
    /// refused. `shared` and `unbindable` take effect after the last entry.
    ///
    /// Paths among them are as the caller sees them. So a type that may take paths is refused if a mount namespace
    /// is joined and a user namespace is created. Unlike the source of a [`bind`](Self::bind), they are looked up
    /// with the child's privileges: in a user namespace, it must be able to reach each layer of an overlay.
    pub fn filesystem(
        fs_type: &'a (impl Arg + ?Sized),
        source: &'a (impl Arg + ?Sized),
        target: &'a (impl Arg + ?Sized),
        options: &'a (impl Arg + ?Sized),
    ) -> Self {
        let (fs_type, source, options) =
            (fs_type.arg_bytes(), source.arg_bytes(), options.arg_bytes());
        Self { fs_type, source, options, ..Self::new(Kind::Filesystem, target) }
    }

    /// A directory, with a [`mode`](Self::mode) of 0o755 by default. One that is there is left as it is.
    pub fn directory(target: &'a (impl Arg + ?Sized)) -> Self {
        Self::new(Kind::Directory, target)
    }

    /// A symbolic link at `target` that points to `contents`.
    pub fn symlink(contents: &'a (impl Arg + ?Sized), target: &'a (impl Arg + ?Sized)) -> Self {
        Self { source: contents.arg_bytes(), ..Self::new(Kind::Symlink, target) }
    }

    /// Makes the mount read-only, and for a bind every mount below it that the program can reach.
    ///
    /// A [`tmpfs`](Self::tmpfs) or a [`dev`](Self::dev) becomes so only after the last entry, so that
    /// later ones can fill it.
    pub const fn read_only(self) -> Self {
        self.with(k::MOUNT_ATTR_RDONLY)
    }

    /// Adds `nosuid`, in the same way: set-id bits and file capabilities have no effect.
    pub const fn no_setuid(self) -> Self {
        self.with(k::MOUNT_ATTR_NOSUID)
    }

    /// Adds `nodev`, in the same way: devices cannot be opened.
    pub const fn no_devices(self) -> Self {
        self.with(k::MOUNT_ATTR_NODEV)
    }

    /// Adds `noexec`, in the same way: programs cannot be executed.
    pub const fn no_exec(self) -> Self {
        self.with(k::MOUNT_ATTR_NOEXEC)
    }

    /// Skips a [`bind`](Self::bind) whose source does not exist, or a [`remount`](Self::remount) whose path does not.
    pub const fn optional(self) -> Self {
        Self { is_optional: true, ..self }
    }

    /// Limits a [`tmpfs`](Self::tmpfs) or a [`dev`](Self::dev) to `bytes`, rounded up to whole pages. The
    /// default is half of the machine's memory.
    pub const fn size(self, bytes: u64) -> Self {
        Self { size: Some(bytes), ..self }
    }

    /// Sets the permission bits of a [`tmpfs`](Self::tmpfs), a [`file`](Self::file) or a [`directory`](Self::directory). No umask
    /// applies. A directory cannot be given the set-id bits.
    pub const fn mode(self, mode: u32) -> Self {
        Self { mode: Some(mode), ..self }
    }

    fn new(kind: Kind, target: &'a (impl Arg + ?Sized)) -> Self {
        let (source, fs_type, options) = (&[][..], &[][..], &[][..]);
        let target = target.arg_bytes();
        Self {
            kind,
            source,
            fd: None,
            target,
            fs_type,
            options,
            attributes: 0,
            is_optional: false,
            size: None,
            mode: None,
        }
    }

    pub(super) const fn with(self, attribute: u32) -> Self {
        Self { attributes: self.attributes | attribute, ..self }
    }

    /// Refuses what is wrong with the entry itself, before anything is made for any entry.
    pub(super) fn check(&self) -> Result<(), Error> {
        let strings =
            [if self.kind == Kind::File { b"" } else { self.source }, self.target, self.fs_type];
        let is = |kinds: [Kind; 2]| kinds.contains(&self.kind);
        // To tmpfs, a size of 0 is no limit, and one within a page of the highest wraps around to that.
        let suits = self
            .size
            .is_none_or(|size| is([Kind::Tmpfs, Kind::Dev]) && (1..=1 << 63).contains(&size))
            && self.mode.is_none_or(|mode| match self.kind {
                Kind::Tmpfs | Kind::File => mode <= 0o7777,
                // mkdir would drop the set-id bits.
                Kind::Directory => mode <= 0o1777,
                _ => false,
            })
            && (self.attributes == 0 || !is([Kind::Directory, Kind::Symlink]))
            && (!self.is_optional || is([Kind::Bind, Kind::Remount]));
        if strings.into_iter().chain([self.options]).any(has_nul) {
            Err(Error::invalid(Step::Mount, Cause::InteriorNul))
        } else if strings.into_iter().any(|string| string.len() >= k::PATH_MAX as usize) {
            Err(Error::new(Step::Mount, Errno::NAMETOOLONG, Cause::PathTooLong))
        } else if !suits {
            Err(Error::invalid(Step::Mount, Cause::WrongModifier))
        } else if is([Kind::Bind, Kind::Filesystem])
            && after_descriptor_folder(self.source).is_some()
        {
            // By the time that it is opened, the number may be one of the child's own.
            Err(Error::invalid(Step::Mount, Cause::SourceIsDescriptor))
        } else if self.target.is_empty() {
            Err(Errno::NOENT.into())
        } else {
            Ok(())
        }
    }
}

// SAFETY: these four strings and the descriptor are all that an entry borrows.
unsafe impl Relocate for Mount<'_> {
    unsafe fn relocate(&mut self, arena: &Arena<'_>) {
        for string in [&mut self.source, &mut self.target, &mut self.fs_type, &mut self.options] {
            // SAFETY: the caller's contract.
            unsafe { string.relocate(arena) };
        }
        // SAFETY: as above.
        self.fd.iter_mut().for_each(|fd| unsafe { fd.relocate(arena) });
    }
}

impl fmt::Display for Mount<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (source, target) = (self.source.escape_ascii(), self.target.escape_ascii());
        match self.kind {
            Kind::Bind => write!(f, "bind of {source} at {target}"),
            Kind::Tmpfs => write!(f, "tmpfs at {target}"),
            Kind::Proc => write!(f, "proc at {target}"),
            Kind::Dev => write!(f, "dev at {target}"),
            Kind::Filesystem => {
                write!(f, "{} of {source} at {target}", self.fs_type.escape_ascii())
            }
            Kind::Fd => {
                write!(f, "descriptor {} at {target}", self.fd.map_or(-1, |fd| fd.as_raw_fd()))
            }
            Kind::File => write!(f, "file at {target}"),
            Kind::Mask => write!(f, "mask of {target}"),
            Kind::Remount => write!(f, "remount of {target}"),
            Kind::Directory => write!(f, "directory at {target}"),
            Kind::Symlink => write!(f, "link to {source} at {target}"),
        }
    }
}

/// Calls `apply` for each entry, and adds the entry's index to an error.
pub(super) fn for_each<'a, T>(
    entries: &'a [Mount<'a>],
    companions: impl IntoIterator<Item = T>,
    mut apply: impl FnMut(&'a Mount<'a>, T) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut pairs = entries.iter().zip(companions).enumerate();
    pairs.try_for_each(|(index, (entry, companion))| {
        apply(entry, companion).map_err(|error| error.in_entry(Step::Mount, index))
    })
}

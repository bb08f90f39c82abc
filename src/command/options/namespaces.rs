//! Creating namespaces, and setting up the new ones.

use linux_raw_sys::general as k;
use linux_raw_sys::net::{AF_INET, SOCK_DGRAM};

use super::paths::enter_foreign;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::types::{Arg, text};

/// Whether mounts pass from the caller's namespace into a new one, for [`Command::propagation`]. None passes out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Propagation {
    /// None does. This is the default.
    Private,
    /// What the caller later mounts or unmounts below a shared mount shows inside, with flags of its own: it is
    /// writable even below a read-only bind.
    Slave,
}

impl<'a> Command<'a> {
    /// Creates namespaces for the child: any of `NEWUSER`, `NEWNS`, `NEWPID`, `NEWNET`, `NEWIPC`,
    /// `NEWUTS`, `NEWCGROUP` and `NEWTIME`. `spawn` refuses other flags.
    ///
    /// ```no_run
    /// use bareclone::{CloneFlags, Command};
    ///
    /// let child = Command::new(c"hostname")
    ///     .namespaces(CloneFlags::NEWUSER | CloneFlags::NEWUTS)
    ///     .map_root_user()
    ///     .hostname(c"box")
    ///     .spawn()?;
    /// # Ok::<(), bareclone::Error>(())
    /// ```
    pub fn namespaces(&mut self, kinds: CloneFlags) -> &mut Self {
        Error::link_flag_causes();
        self.request.created = kinds;
        self.link_access().set_if(
            kinds.contains(CloneFlags::NEWNS),
            Slot::PrivateMounts,
            make_mounts_private,
        )
    }

    /// Sets the hostname, of at most 64 bytes. This needs `NEWUTS` among the
    /// [`namespaces`](Self::namespaces).
    pub fn hostname(&mut self, name: &'a (impl Arg + ?Sized)) -> &mut Self {
        self.set(Slot::Hostname, name.arg_bytes(), set_hostname)
    }

    /// Brings the loopback device up, so that the program can reach 127.0.0.1 and ::1. This needs a
    /// network namespace that is [created](Self::namespaces) or joined.
    pub fn loopback(&mut self, up: bool) -> &mut Self {
        self.set_if(up, Slot::Loopback, |(), context| {
            if !context.request.enters(CloneFlags::NEWNET) {
                return Err(Error::invalid(Step::Loopback, Cause::NeedsNewNet));
            }
            let socket = sys::socket(AF_INET, SOCK_DGRAM | k::O_CLOEXEC)?;
            Ok(sys::bring_loopback_up(socket.as_fd())?)
        })
    }

    /// Whether every mount in a new mount namespace is made private, so that no mount or unmount
    /// passes in or out. By default it is, and with [`mount_proc`](Self::mount_proc) or
    /// [`mounts`](Self::mounts) always.
    pub fn private_mounts(&mut self, private: bool) -> &mut Self {
        self.request.keep_propagation = !private;
        self
    }

    /// Sets the propagation of every mount in a new mount namespace, binds included. This takes precedence over
    /// [`private_mounts`](Self::private_mounts).
    pub fn propagation(&mut self, propagation: Propagation) -> &mut Self {
        self.request.propagation =
            Some(if propagation == Propagation::Slave { k::MS_SLAVE } else { k::MS_PRIVATE });
        self
    }

    /// Mounts a fresh procfs on the child's /proc, which shows the child's PID namespace. This needs
    /// `NEWNS` among the [`namespaces`](Self::namespaces), and with `NEWUSER` also `NEWPID`.
    ///
    /// It is mounted `nosuid`, `nodev` and `noexec`. In a user namespace it also takes on the atime mode of
    /// the caller's /proc, and is read-only if that is, as the kernel demands. What a list of
    /// [`mounts`](Self::mounts) puts at or below /proc goes on top of it.
    pub fn mount_proc(&mut self, mount: bool) -> &mut Self {
        self.request.mount_proc = mount;
        self.set_if(mount, Slot::MountProc, mount_proc)
    }
}

fn set_hostname(name: &[u8], context: &Context<'_>) -> Result<(), Error> {
    if !context.request.created.contains(CloneFlags::NEWUTS) {
        return Err(Error::invalid(Step::Hostname, Cause::NeedsNewUts));
    }
    if text::has_nul(name) {
        return Err(Error::invalid(Step::Hostname, Cause::InteriorNul));
    }
    Ok(sys::sethostname(name)?)
}

fn make_mounts_private((): (), context: &Context<'_>) -> Result<(), Error> {
    let request = context.request;
    if !request.keep_propagation
        || request.mount_proc
        || request.has_mounts
        || request.propagation.is_some()
    {
        stop_propagation(context)?;
    }
    Ok(())
}

/// Keeps any mount at or below the root from passing mounts to the caller's.
pub(super) fn stop_propagation(context: &Context<'_>) -> Result<(), Error> {
    sys::check_mount()?;
    sys::mount(c"none", c"/", k::MS_REC | context.request.propagation.unwrap_or(k::MS_PRIVATE))
        .map_err(|errno| match errno {
            Errno::INVAL => Error::invalid(Step::Mount, Cause::RootIsNoMount),
            _ => errno.into(),
        })
}

fn mount_proc((): (), context: &Context<'_>) -> Result<(), Error> {
    if !context.request.created.contains(CloneFlags::NEWNS) {
        return Err(Error::invalid(Step::Mount, Cause::NeedsNewNs));
    }
    if context.notes.has_proc.get() {
        return Ok(());
    }
    let (flags, is_foreign) =
        (k::MS_NOSUID | k::MS_NODEV | k::MS_NOEXEC, context.request.has_foreign_paths());
    if is_foreign {
        enter_foreign(context, b"/proc")?;
    }
    with_each_locked_mode(|mode| {
        sys::mount(c"proc", if is_foreign { c"." } else { c"/proc" }, flags | mode)
    })
    .map_err(|errno| explain_proc(errno, context))?;
    // A new root or a join has made that the working directory.
    Ok(if is_foreign { sys::chdir(c"/") } else { Ok(()) }?)
}

/// In a user namespace, a new procfs or sysfs has to match the visible one in how it keeps access times,
/// and has to be read-only if that is. The kernel does not say which mode it wants, so this tries each.
pub(super) fn with_each_locked_mode<T>(
    mount: impl Fn(u32) -> Result<T, Errno>,
) -> Result<T, Errno> {
    for access in [0, k::MS_RDONLY] {
        for directories in [0, k::MS_NODIRATIME] {
            for files in [0, k::MS_NOATIME, k::MS_STRICTATIME] {
                match mount(access | directories | files) {
                    Err(Errno::PERM) => {}
                    result => return result,
                }
            }
        }
    }
    Err(Errno::PERM)
}

pub(super) fn explain_proc(errno: Errno, context: &Context<'_>) -> Error {
    let enters = |kind| context.request.enters(kind);
    let cause = match errno {
        Errno::PERM if enters(CloneFlags::NEWUSER) && !enters(CloneFlags::NEWPID) => {
            Cause::ProcNeedsNewPid
        }
        Errno::PERM => Cause::ProcIsHidden,
        _ => Cause::Unknown,
    };
    Error::new(Step::Mount, errno, cause)
}

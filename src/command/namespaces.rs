//! Creating and joining namespaces, and setting up the new ones.

use linux_raw_sys::general::{MS_NODEV, MS_NOEXEC, MS_NOSUID, MS_PRIVATE, MS_REC};

use super::Command;
use super::report::Fault;
use super::setup::{Optional, Setup};
use super::stage::{self, Stager};
use crate::error::Cause;
use crate::{Arg, BorrowedFd, CloneFlags, Errno, Error, Step, sys, text};

/// The user namespace is first, for `join_all`.
const KINDS: [CloneFlags; 8] = [
    CloneFlags::NEWUSER,
    CloneFlags::NEWCGROUP,
    CloneFlags::NEWIPC,
    CloneFlags::NEWUTS,
    CloneFlags::NEWNET,
    CloneFlags::NEWPID,
    CloneFlags::NEWNS,
    CloneFlags::NEWTIME,
];

#[derive(Clone, Default)]
pub(super) struct Options<'a> {
    pub(super) create: CloneFlags,
    pub(super) joined: CloneFlags,
    /// By `KINDS`.
    pub(super) join_fds: [Option<BorrowedFd<'a>>; 8],
    hostname: Option<&'a [u8]>,
    keep_propagation: bool,
    pub(super) join: Optional,
    pub(super) prepare: Optional,
    pub(super) mount_proc: Optional,
    pub(super) stager: Option<Stager>,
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
        self.namespaces.create = kinds;
        self.namespaces.prepare = Some(prepare);
        self
    }

    /// setns(2): joins the namespace that is open as `fd`, whose flag is `kinds`. With a pidfd (Linux
    /// 5.8) it joins those kinds of that process.
    ///
    /// Call it once for each kind, in any order; `spawn` refuses empty `kinds`. The program itself is in a joined PID namespace.
    /// Namespaces that are created are created from within the joined ones, except that the kernel
    /// refuses `NEWPID` after a PID namespace is joined.
    pub fn join_namespaces(
        &mut self,
        fd: impl Into<BorrowedFd<'a>>,
        kinds: CloneFlags,
    ) -> &mut Self {
        let (fd, options) = (self.lend(fd), &mut self.namespaces);
        for (slot, kind) in options.join_fds.iter_mut().zip(KINDS) {
            if kinds.contains(kind) {
                *slot = Some(fd);
            }
        }
        // To setns, no kind means any. Here it would join nothing, so have it refused.
        options.joined |= if kinds.is_empty() { CloneFlags::from_bits_retain(1) } else { kinds };
        options.join = Some(join_unless_staged);
        options.stager = Some(stage::stage);
        self
    }

    /// Sets the hostname, of at most 64 bytes. This needs `NEWUTS` among the
    /// [`namespaces`](Self::namespaces).
    pub fn hostname(&mut self, name: &'a (impl Arg + ?Sized)) -> &mut Self {
        self.namespaces.hostname = Some(name.arg_bytes());
        self.namespaces.prepare = Some(prepare);
        self
    }

    /// Whether every mount in a new mount namespace is made private, so that no mount or unmount
    /// passes in or out. By default it is, and with [`mount_proc`](Self::mount_proc) always.
    pub fn private_mounts(&mut self, private: bool) -> &mut Self {
        self.namespaces.keep_propagation = !private;
        self
    }

    /// Mounts a fresh procfs on the child's /proc, which shows the child's PID namespace. This needs
    /// `NEWNS` among the [`namespaces`](Self::namespaces), and with `NEWUSER` also `NEWPID`.
    pub fn mount_proc(&mut self, mount: bool) -> &mut Self {
        self.namespaces.mount_proc = mount.then_some(mount_proc);
        self
    }

    /// How to start the child through a second process, if it needs one.
    #[inline]
    pub(super) fn stager(&self) -> Option<Stager> {
        let Options { create, joined, .. } = self.namespaces;
        let clones_after_joining =
            joined.contains(CloneFlags::NEWPID) || !joined.is_empty() && !create.is_empty();
        self.namespaces
            .stager
            .filter(|_| clones_after_joining || self.id_maps.need_outside_writer())
    }
}

impl Options<'_> {
    #[inline]
    pub(super) fn touches(&self, kinds: CloneFlags) -> bool {
        (self.create | self.joined).intersects(kinds)
    }

    #[inline]
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.touches(!CloneFlags::NAMESPACES) {
            return Err(Error::bad_flags(self.create | self.joined, Cause::NotANamespace));
        }
        Ok(())
    }

    /// Joining a user namespace gives the right to join those that it owns, and takes away the right
    /// to join others. So each of the rest is tried before it, and if need be after.
    pub(super) fn join_all(&self) -> Result<(), Errno> {
        let [user, mut others @ ..] = self.join_fds;
        let setns =
            |fd: BorrowedFd<'_>, kind: CloneFlags| sys::setns(fd.as_raw_fd(), kind.bits() as u32);
        if let Some(user) = user {
            for (fd, &kind) in others.iter_mut().zip(&KINDS[1..]) {
                fd.take_if(|fd| setns(*fd, kind).is_ok());
            }
            setns(user, CloneFlags::NEWUSER)?;
        }
        others
            .iter()
            .zip(&KINDS[1..])
            .try_for_each(|(fd, &kind)| fd.map_or(Ok(()), |fd| setns(fd, kind)))
    }
}

fn join_unless_staged(setup: &Setup<'_>) -> Result<(), Fault> {
    if setup.command.stager().is_none() {
        setup.begin(Step::Join);
        setup.command.namespaces.join_all()?;
    }
    Ok(())
}

fn prepare(setup: &Setup<'_>) -> Result<(), Fault> {
    let options = &setup.command.namespaces;
    if let Some(name) = options.hostname {
        setup.begin(Step::Hostname);
        if !options.create.contains(CloneFlags::NEWUTS) {
            return Err(Fault::invalid(Cause::NeedsNewUts));
        }
        if text::has_nul(name) {
            return Err(Fault::invalid(Cause::InteriorNul));
        }
        sys::sethostname(name)?;
    }
    let private = !options.keep_propagation || options.mount_proc.is_some();
    if private && options.create.contains(CloneFlags::NEWNS) {
        setup.begin(Step::Mount);
        sys::mount(c"none", c"/", MS_REC | MS_PRIVATE)?;
    }
    Ok(())
}

fn mount_proc(setup: &Setup<'_>) -> Result<(), Fault> {
    setup.begin(Step::Mount);
    if !setup.command.namespaces.create.contains(CloneFlags::NEWNS) {
        return Err(Fault::invalid(Cause::NeedsNewNs));
    }
    Ok(sys::mount(c"proc", c"/proc", MS_NOSUID | MS_NODEV | MS_NOEXEC)?)
}

//! Creating namespaces, and setting up the new ones.

use linux_raw_sys::general::{MS_NODEV, MS_NOEXEC, MS_NOSUID, MS_PRIVATE, MS_REC};

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys;
use crate::types::{Arg, text};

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
        self.request.created = kinds;
        self.set_if(kinds.contains(CloneFlags::NEWNS), Slot::PrivateMounts, make_mounts_private)
    }

    /// Sets the hostname, of at most 64 bytes. This needs `NEWUTS` among the
    /// [`namespaces`](Self::namespaces).
    pub fn hostname(&mut self, name: &'a (impl Arg + ?Sized)) -> &mut Self {
        self.set(Slot::Hostname, name.arg_bytes(), set_hostname)
    }

    /// Whether every mount in a new mount namespace is made private, so that no mount or unmount
    /// passes in or out. By default it is, and with [`mount_proc`](Self::mount_proc) always.
    pub fn private_mounts(&mut self, private: bool) -> &mut Self {
        self.request.keep_propagation = !private;
        self
    }

    /// Mounts a fresh procfs on the child's /proc, which shows the child's PID namespace. This needs
    /// `NEWNS` among the [`namespaces`](Self::namespaces), and with `NEWUSER` also `NEWPID`.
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
    if !request.keep_propagation || request.mount_proc {
        sys::mount(c"none", c"/", MS_REC | MS_PRIVATE)?;
    }
    Ok(())
}

fn mount_proc((): (), context: &Context<'_>) -> Result<(), Error> {
    if !context.request.created.contains(CloneFlags::NEWNS) {
        return Err(Error::invalid(Step::Mount, Cause::NeedsNewNs));
    }
    Ok(sys::mount(c"proc", c"/proc", MS_NOSUID | MS_NODEV | MS_NOEXEC)?)
}

//! User and group ids, and privileges.

use linux_raw_sys::prctl::PR_CAP_AMBIENT_RAISE;

use super::Command;
use super::report::Fault;
use super::setup::{Optional, Setup};
use crate::error::Cause;
use crate::sys::{self, Prctl};
use crate::{CloneFlags, Errno, Step};

/// What a process that has no uid in its user namespace is told that it has.
const OVERFLOW_UID: u32 = 65534;

#[derive(Clone, Default)]
pub(super) struct Options<'a> {
    uid: Option<u32>,
    gid: Option<u32>,
    groups: Option<&'a [u32]>,
    ambient: &'a [u32],
    no_new_privs: bool,
    share_memory: bool,
    pub(super) apply: Optional,
}

impl<'a> Command<'a> {
    /// Sets the real, effective and saved user id, as the child's user namespace numbers it.
    ///
    /// Supplementary groups are dropped unless [`groups`](Self::groups) gives them, and the spawn
    /// fails rather than carry them to another user. Nor does another user, other than root, get any
    /// capability but the [ambient](Self::ambient_capabilities) ones that are asked for. The group id
    /// stays unless it is given too.
    pub fn uid(&mut self, uid: u32) -> &mut Self {
        self.identity().uid = Some(uid);
        self
    }

    /// Sets the real, effective and saved group id.
    pub fn gid(&mut self, gid: u32) -> &mut Self {
        self.identity().gid = Some(gid);
        self
    }

    /// Sets the supplementary groups.
    pub fn groups(&mut self, groups: &'a [u32]) -> &mut Self {
        self.identity().groups = Some(groups);
        self
    }

    /// Adds capabilities, by their numbers in capabilities(7), to the ambient set, so that the program
    /// has them whatever its uid. The child must have them to begin with.
    pub fn ambient_capabilities(&mut self, capabilities: &'a [u32]) -> &mut Self {
        self.identity().ambient = capabilities;
        self
    }

    /// Sets `no_new_privs`, so that no exec, from this one on, grants privileges.
    pub fn no_new_privs(&mut self, set: bool) -> &mut Self {
        self.identity().no_new_privs = set;
        self
    }

    /// Keeps the fast path for a child that changes its ids or joins a user namespace.
    ///
    /// The price is that the kernel clears the **caller's** dumpable flag: it then dumps no core, its
    /// own user cannot trace it, and its files in /proc belong to root. By default such a child gets a
    /// copy of the caller's memory instead, which takes time in proportion to that memory.
    pub fn share_memory(&mut self, share: bool) -> &mut Self {
        self.identity.share_memory = share;
        self
    }

    fn identity(&mut self) -> &mut Options<'a> {
        self.identity.apply = Some(apply);
        &mut self.identity
    }

    /// Whether sharing memory would change the caller, or keep the child out of a time namespace.
    #[inline]
    pub(super) fn needs_own_memory(&self) -> bool {
        let options = &self.identity;
        let changes_ids = options.uid.or(options.gid).is_some()
            || self.namespaces.joined.contains(CloneFlags::NEWUSER);
        changes_ids && !options.share_memory || self.namespaces.touches(CloneFlags::NEWTIME)
    }
}

fn apply(setup: &Setup<'_>) -> Result<(), Fault> {
    let options = &setup.command.identity;
    // The kernel would take -1 to mean "no change", and succeed.
    for (id, step) in [(options.gid, Step::Gid), (options.uid, Step::Uid)] {
        if id == Some(u32::MAX) {
            setup.begin(step);
            return Err(Fault::invalid(Cause::ReservedId));
        }
    }
    // The kernel takes capabilities away only from a process that was root. One that has them by
    // inheritance, or from entering a user namespace, would open paths and exec with them.
    let entered_namespace = setup.command.namespaces.touches(CloneFlags::NEWUSER);
    let is_demoted =
        options.uid.is_some_and(|uid| uid != 0 && (entered_namespace || sys::geteuid() != Ok(uid)));
    // The uid goes last, since it takes away the right to change the others.
    setup.begin(Step::Groups);
    match (options.groups, options.uid) {
        (Some(groups), _) => sys::setgroups(groups)?,
        (None, Some(uid)) => drop_groups(setup.command, uid)?,
        (None, None) => {}
    }
    if let Some(gid) = options.gid {
        setup.begin(Step::Gid);
        sys::setresgid(gid, gid, gid)?;
    }
    if let Some(uid) = options.uid {
        if !options.ambient.is_empty() {
            setup.begin(Step::Capabilities);
            sys::prctl(Prctl::KeepCaps, 1, 0)?;
        }
        setup.begin(Step::Uid);
        sys::setresuid(uid, uid, uid)?;
    }
    if is_demoted || !options.ambient.is_empty() {
        setup.begin(Step::Capabilities);
        set_capabilities(options.ambient, is_demoted)?;
    }
    if options.no_new_privs {
        setup.begin(Step::NoNewPrivs);
        sys::prctl(Prctl::NoNewPrivs, 1, 0)?;
    }
    Ok(())
}

/// A refusal does no harm if there are no groups, or if the user stays the same.
fn drop_groups(command: &Command<'_>, uid: u32) -> Result<(), Errno> {
    let may_be_unmapped = command.id_maps.need_outside_writer()
        || command.namespaces.joined.contains(CloneFlags::NEWUSER);
    let is_same_user = || {
        !(may_be_unmapped && uid == OVERFLOW_UID)
            && sys::getuid() == Ok(uid)
            && sys::geteuid() == Ok(uid)
    };
    match sys::setgroups(&[]) {
        Err(_) if sys::group_count() == Ok(0) || is_same_user() => Ok(()),
        result => result,
    }
}

fn set_capabilities(ambient: &[u32], clear_others: bool) -> Result<(), Errno> {
    let mut sets = sys::capget()?;
    // A capability can be ambient only if it is inheritable.
    if clear_others {
        sets.iter_mut().for_each(|half| (half.effective, half.inheritable) = (0, 0));
    }
    for capability in ambient {
        let half = sets.get_mut(*capability as usize / 32).ok_or(Errno::INVAL)?;
        half.inheritable |= 1 << (capability % 32);
    }
    sys::capset(&sets)?;
    let raise =
        |&capability| sys::prctl(Prctl::Ambient, PR_CAP_AMBIENT_RAISE, capability).map(drop);
    ambient.iter().try_for_each(raise)
}

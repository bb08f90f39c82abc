//! User and group ids, and privileges.

use linux_raw_sys::prctl::PR_CAP_AMBIENT_RAISE;

use crate::command::builder::Command;
use crate::command::context::{Context, Request};
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno, Prctl};

/// What a process that has no uid in its user namespace is told that it has.
const OVERFLOW_UID: u32 = 65534;

impl<'a> Command<'a> {
    /// Sets the real, effective and saved user id, as the child's user namespace numbers it.
    ///
    /// Supplementary groups are dropped unless [`groups`](Self::groups) gives them, and the spawn
    /// fails rather than carry them to another user. Nor does another user, other than root, get any
    /// capability but the [ambient](Self::ambient_capabilities) ones that are asked for. The group id
    /// stays unless it is given too.
    pub fn uid(&mut self, uid: u32) -> &mut Self {
        self.request.uid = Some(uid);
        if !self.has(Slot::Groups) {
            self.set(Slot::Groups, (), drop_groups);
        }
        if !self.has(Slot::Capabilities) {
            self.set(Slot::Capabilities, &[][..], set_capabilities);
        }
        self.set(Slot::CheckIds, (), check_ids).set(Slot::Uid, uid, set_uid)
    }

    /// Sets the real, effective and saved group id.
    pub fn gid(&mut self, gid: u32) -> &mut Self {
        self.request.gid = Some(gid);
        self.set(Slot::CheckIds, (), check_ids);
        self.set(Slot::Gid, gid, |gid, _| Ok(sys::setresgid(gid, gid, gid)?))
    }

    /// Sets the supplementary groups.
    pub fn groups(&mut self, groups: &'a [u32]) -> &mut Self {
        self.set(Slot::Groups, groups, |groups, _| Ok(sys::setgroups(groups)?))
    }

    /// Adds capabilities, by their numbers in capabilities(7), to the ambient set, so that the program
    /// has them whatever its uid. The child must have them to begin with.
    pub fn ambient_capabilities(&mut self, capabilities: &'a [u32]) -> &mut Self {
        self.set_if(!capabilities.is_empty(), Slot::KeepCapabilities, keep_capabilities);
        self.set(Slot::Capabilities, capabilities, set_capabilities)
    }

    /// Sets `no_new_privs`, so that no exec, from this one on, grants privileges.
    pub fn no_new_privs(&mut self, set: bool) -> &mut Self {
        self.set_if(set, Slot::NoNewPrivs, |(), _| {
            Ok(sys::prctl(Prctl::NoNewPrivs, 1, 0).map(drop)?)
        })
    }

    /// Keeps the fast path for a child that changes its ids or joins a user namespace.
    ///
    /// The price is that the kernel clears the **caller's** dumpable flag: it then dumps no core, its
    /// own user cannot trace it, and its files in /proc belong to root. By default such a child gets a
    /// copy of the caller's memory instead, which takes time in proportion to that memory.
    pub fn share_memory(&mut self, share: bool) -> &mut Self {
        self.request.share_memory = share;
        self
    }
}

/// The kernel would take -1 to mean "no change", and succeed.
fn check_ids((): (), context: &Context<'_>) -> Result<(), Error> {
    for (id, step) in [(context.request.gid, Step::Gid), (context.request.uid, Step::Uid)] {
        if id == Some(u32::MAX) {
            return Err(Error::invalid(step, Cause::ReservedId));
        }
    }
    Ok(())
}

/// A refusal does no harm if there are no groups, or if the user stays the same.
fn drop_groups((): (), context: &Context<'_>) -> Result<(), Error> {
    match sys::setgroups(&[]) {
        Err(_) if sys::group_count() == Ok(0) || stays_the_same_user(context.request) => Ok(()),
        result => Ok(result?),
    }
}

fn stays_the_same_user(request: &Request<'_>) -> bool {
    let may_be_unmapped =
        request.maps_ids_from_outside() || request.joined.contains(CloneFlags::NEWUSER);
    request.uid.is_some_and(|uid| {
        !(may_be_unmapped && uid == OVERFLOW_UID)
            && sys::getuid() == Ok(uid)
            && sys::geteuid() == Ok(uid)
    })
}

fn keep_capabilities((): (), context: &Context<'_>) -> Result<(), Error> {
    if context.request.uid.is_some() {
        sys::prctl(Prctl::KeepCaps, 1, 0)?;
    }
    Ok(())
}

fn set_uid(uid: u32, context: &Context<'_>) -> Result<(), Error> {
    // The kernel takes capabilities away only from a process that was root. One that has them by
    // inheritance, or from entering a user namespace, would open paths and exec with them.
    let entered_namespace = context.request.enters(CloneFlags::NEWUSER);
    context.notes.is_demoted.set(uid != 0 && (entered_namespace || sys::geteuid() != Ok(uid)));
    Ok(sys::setresuid(uid, uid, uid)?)
}

fn set_capabilities(ambient: &[u32], context: &Context<'_>) -> Result<(), Error> {
    let is_demoted = context.notes.is_demoted.get();
    if !is_demoted && ambient.is_empty() {
        return Ok(());
    }
    let mut sets = sys::capget()?;
    if is_demoted {
        sets.iter_mut().for_each(|half| (half.effective, half.inheritable) = (0, 0));
    }
    // A capability can be ambient only if it is inheritable.
    for capability in ambient {
        let half = sets.get_mut(*capability as usize / 32).ok_or(Errno::INVAL)?;
        half.inheritable |= 1 << (capability % 32);
    }
    sys::capset(&sets)?;
    let raise =
        |&capability| sys::prctl(Prctl::Ambient, PR_CAP_AMBIENT_RAISE, capability).map(drop);
    Ok(ambient.iter().try_for_each(raise)?)
}

//! User and group ids.

use super::capabilities;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::request::{Mapping, Request};
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys;

/// What a process that has no uid in its user namespace is told that it has.
const OVERFLOW_UID: u32 = 65534;

impl<'a> Command<'a> {
    /// Sets the real, effective and saved user id, as the child's user namespace numbers it.
    ///
    /// Supplementary groups are dropped, unless they are [given](Self::groups) or
    /// [kept](Self::keep_groups), and the spawn fails rather than carry them to another user. Another user,
    /// other than root, has no capability but the [ambient](Self::ambient_capabilities) ones that are
    /// asked for. The group id stays unless it is given too.
    pub fn uid(&mut self, uid: u32) -> &mut Self {
        self.request.uid = Some(uid);
        self.set(Slot::DropGroups, (), drop_groups);
        self.set(Slot::CheckIds, (), check_ids).set(Slot::Uid, uid, set_uid);
        self.link_early_close().link_access().set(Slot::Demote, (), capabilities::demote)
    }

    /// Sets the real, effective and saved group id.
    pub fn gid(&mut self, gid: u32) -> &mut Self {
        self.request.gid = Some(gid);
        self.link_early_close().set(Slot::CheckIds, (), check_ids);
        self.set(Slot::Gid, gid, |gid, _| {
            sys::setresgid(gid, gid, gid)?;
            capabilities::confirm(sys::getegid(), gid)
        })
    }

    /// Sets the supplementary groups.
    pub fn groups(&mut self, groups: &'a [u32]) -> &mut Self {
        self.request.has_groups = true;
        self.set(Slot::Groups, groups, |groups, _| {
            sys::setgroups(groups)?;
            capabilities::confirm(sys::group_count(), groups.len() as u32)
        })
    }

    /// Keeps the caller's supplementary groups across a change of [`uid`](Self::uid), which otherwise
    /// drops them. [`groups`](Self::groups) takes precedence.
    pub fn keep_groups(&mut self, keep: bool) -> &mut Self {
        self.request.keep_groups = keep;
        self
    }

    /// Has the child share the caller's memory until its exec, even where that can affect the caller.
    /// By default such a child gets a copy, which takes time in proportion to that memory.
    ///
    /// | With | The price of sharing |
    /// |---|---|
    /// | A [`uid`](Self::uid), a [`gid`](Self::gid), a [`seccomp`](Self::seccomp) filter, or joining a user or PID namespace | The **caller's** dumpable flag is cleared. It then dumps no core, its own user cannot trace it, and its files in /proc belong to root |
    /// | A [`uid`](Self::uid), in a caller that lacks `CAP_KILL` | A child that the new user keeps stopped holds up `spawn` |
    /// | A [`cgroup`](Self::cgroup), or [`start_held`](Self::start_held) | If the cgroup runs out of memory before the exec, the kernel may kill the caller with the child |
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
    if context.request.keep_groups || context.request.has_groups {
        return Ok(());
    }
    match sys::setgroups(&[]) {
        Err(_) if sys::group_count() == Ok(0) || stays_the_same_user(context.request) => Ok(()),
        result => {
            result.map_err(Error::from).and_then(|()| capabilities::confirm(sys::group_count(), 0))
        }
    }
}

fn stays_the_same_user(request: &Request<'_>) -> bool {
    // Unless the map is of the caller's own uid, it may leave that out.
    let may_be_unmapped =
        request.enters(CloneFlags::NEWUSER) && !matches!(request.id_maps[0], Some(Mapping::Own(_)));
    request.uid.is_some_and(|uid| {
        !(may_be_unmapped && uid == OVERFLOW_UID)
            && sys::getuid() == Ok(uid)
            && sys::geteuid() == Ok(uid)
    })
}

fn set_uid(uid: u32, context: &Context<'_>) -> Result<(), Error> {
    let is_another = context.request.enters(CloneFlags::NEWUSER) || sys::getresuid()? != [uid; 3];
    context.notes.is_demoted.set(uid != 0 && is_another);
    sys::setresuid(uid, uid, uid)?;
    capabilities::confirm(sys::getresuid(), [uid; 3])
}

//! Capabilities, and `no_new_privs`.

use linux_raw_sys::general::{CAP_AUDIT_READ, CAP_SETPCAP, CAP_SYS_ADMIN};
use linux_raw_sys::prctl::PR_CAP_AMBIENT_RAISE;

use super::access::SECBIT_NOROOT;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::request::Request;
use crate::error::Error;
use crate::raw::CloneFlags;
use crate::sys::{self, Errno, Prctl, Sets};

impl<'a> Command<'a> {
    /// Adds capabilities, by their [numbers](crate::capability), to the ambient set, so that the program
    /// has them whatever its uid. The child must have them to begin with.
    pub fn ambient_capabilities(&mut self, capabilities: &'a [u32]) -> &mut Self {
        self.request.sets_capabilities = true;
        self.link_access().link_keep_capabilities();
        self.request.ambient = capabilities;
        self.set(Slot::AmbientCapabilities, (), raise_ambient)
    }

    /// Leaves only these capabilities in the bounding set, so that neither the program nor any of its
    /// descendants can have another in the program's user namespace, not even as root. The others leave the
    /// inheritable set too.
    ///
    /// A user namespace that the program makes starts with a full set, which counts only over what that
    /// namespace owns. To forbid that too, refuse `CLONE_NEWUSER` in a [`seccomp`](Self::seccomp) filter.
    pub fn bounding_capabilities(&mut self, capabilities: &'a [u32]) -> &mut Self {
        self.request.sets_capabilities = true;
        self.request.has_bounding_set = true;
        self.link_access()
            .set(Slot::BoundingSet, capabilities, |kept, _| shrink_bounding_set(bits_of(kept)?))
    }

    /// capset(2): leaves the child these three sets, and its [ambient](Self::ambient_capabilities) capabilities.
    ///
    /// The exec then goes by the rules of capabilities(7). A program of an ordinary user keeps only the ambient
    /// ones. One of root gets the whole bounding set, as far as [`no_new_privs`](Self::no_new_privs) allows. So
    /// for root without that, the bounding set is cut down to `permitted` and `inheritable`, unless
    /// [it is given](Self::bounding_capabilities).
    pub fn capability_sets(
        &mut self,
        effective: &[u32],
        permitted: &[u32],
        inheritable: &[u32],
    ) -> &mut Self {
        let sets = || {
            Ok(Sets {
                effective: bits_of(effective)?,
                permitted: bits_of(permitted)?,
                inheritable: bits_of(inheritable)?,
            })
        };
        (self.request.capability_sets, self.request.sets_capabilities) = (Some(sets()), true);
        self.link_access().link_keep_capabilities().set(Slot::BoundRoot, (), bound_root);
        self.set(Slot::CapabilitySets, (), set_sets)
    }

    pub(super) fn link_keep_capabilities(&mut self) -> &mut Self {
        self.set(Slot::KeepCapabilities, (), keep_across_the_uid)
    }

    /// Sets the securebits, as the `SECBIT_` masks of capabilities(7) number them. With 0x2f, for one,
    /// uid 0 is for good an ordinary user.
    pub fn securebits(&mut self, bits: u32) -> &mut Self {
        self.request.securebits = bits;
        self.request.sets_capabilities = true;
        self.link_access().link_keep_capabilities();
        self.set(Slot::Securebits, bits, |bits, _| {
            // A change of uid has left it permitted, but no longer effective.
            Sets::change(|sets| sets.effective |= 1 << CAP_SETPCAP)?;
            sys::prctl(Prctl::Securebits, bits, 0)?;
            confirm(sys::prctl(Prctl::GetSecurebits, 0, 0), bits as usize)
        })
    }

    /// Sets `no_new_privs`, so that no exec, from this one on, grants privileges.
    ///
    /// By default it is set only with a [`seccomp`](Self::seccomp) filter or a
    /// [`landlock`](Self::landlock) ruleset, which without it need `CAP_SYS_ADMIN`.
    pub fn no_new_privs(&mut self, set: bool) -> &mut Self {
        self.request.no_new_privs = Some(set);
        self.link_no_new_privs()
    }

    pub(super) fn link_no_new_privs(&mut self) -> &mut Self {
        self.set(Slot::DropUnusedCapabilities, (), drop_unused).set(
            Slot::NoNewPrivs,
            (),
            |(), context| {
                if context.request.sets_no_new_privs() {
                    sys::prctl(Prctl::NoNewPrivs, 1, 0)?;
                    confirm(sys::prctl(Prctl::GetNoNewPrivs, 0, 0), 1)?;
                }
                Ok(())
            },
        )
    }
}

fn bits_of(capabilities: &[u32]) -> Result<u64, Errno> {
    let add = |bits, &capability| Some(bits | 1u64.checked_shl(capability)?);
    capabilities.iter().try_fold(0, add).ok_or(Errno::INVAL)
}

/// A filter can answer a call with success, and not make it. So the state is read back, unless that is refused.
pub(super) fn confirm<T: PartialEq>(found: Result<T, Errno>, wanted: T) -> Result<(), Error> {
    if found.is_ok_and(|found| found != wanted) { Err(Errno::PERM.into()) } else { Ok(()) }
}

/// Whether the exec gives the program all of the bounding set.
fn gets_bounding_set(request: &Request<'_>) -> Result<bool, Errno> {
    let is_root = request
        .uid
        .map_or_else(|| sys::getresuid().map(|ids| ids[..2].contains(&0)), |uid| Ok(uid == 0))?;
    Ok(is_root && !request.sets_no_new_privs() && request.securebits & SECBIT_NOROOT == 0)
}

fn bound_root((): (), context: &Context<'_>) -> Result<(), Error> {
    let request = context.request;
    match request.capability_sets {
        Some(Ok(sets)) if !request.has_bounding_set && gets_bounding_set(request)? => {
            shrink_bounding_set(sets.permitted | sets.inheritable | bits_of(request.ambient)?)
        }
        _ => Ok(()),
    }
}

fn set_sets((): (), context: &Context<'_>) -> Result<(), Error> {
    let Some(wanted) = context.request.capability_sets.transpose()? else { return Ok(()) };
    if wanted.effective & !wanted.permitted != 0 {
        return Err(Errno::INVAL.into());
    }
    let ambient = bits_of(context.request.ambient)?;
    // Giving up what the exec gives back would only disarm the parent-death signal.
    let kept = match (Sets::get()?, gets_bounding_set(context.request)?) {
        (own, true) => own.permitted,
        (own, false) => kept_for_filter(context, own),
    };
    let permitted = wanted.permitted | ambient | kept;
    let wanted = Sets { permitted, inheritable: wanted.inheritable | ambient, ..wanted };
    // Raising an inheritable one that is not permitted takes this, and a change of uid has left it ineffective.
    Sets::change(|sets| sets.effective |= 1 << CAP_SETPCAP)?;
    Sets::change(|sets| *sets = wanted)?;
    // The kernel drops the bits of capabilities that it does not know.
    confirm(Sets::get(), wanted)
}

/// The exec takes it away again: without `no_new_privs`, what is permitted before it does not count.
fn kept_for_filter(context: &Context<'_>, sets: Sets) -> u64 {
    sets.permitted & u64::from(context.request.needs_privilege_for_filter()) << CAP_SYS_ADMIN
}

fn shrink_bounding_set(kept: u64) -> Result<(), Error> {
    let permitted = Sets::get()?.permitted;
    let read = |capability| sys::prctl(Prctl::BoundingRead, capability, 0);
    // Of a capability that cannot exist, only a filter says that it is absent.
    confirm(read(u32::MAX).map(|_| false), true)?;
    for capability in (0..u64::BITS).filter(|capability| kept & 1 << capability == 0) {
        match sys::prctl(Prctl::BoundingDrop, capability, 0) {
            Ok(_) => confirm(read(capability), 0)?,
            // It takes no privilege to leave out what is not there.
            Err(_) if read(capability) == Ok(0) => {}
            // A kernel says this of a capability that it does not have, and a filter of any. Every kernel
            // has those up to this one, and those that the child holds.
            Err(Errno::INVAL | Errno::PERM)
                if capability > CAP_AUDIT_READ
                    && permitted >> capability == 0
                    && read(capability).is_err() =>
            {
                break;
            }
            Err(errno) => return Err(errno.into()),
        }
    }
    // Exec grants inheritable capabilities whatever the bounding set is.
    Ok(Sets::change(|sets| sets.inheritable &= kept)?)
}

fn keep_across_the_uid((): (), context: &Context<'_>) -> Result<(), Error> {
    let is_needed =
        context.request.sets_capabilities || context.request.needs_privilege_for_filter();
    match context.request.uid.filter(|_| is_needed).map(|_| sys::prctl(Prctl::KeepCaps, 1, 0)) {
        // The bit is locked. If that loses a capability, the step that needs it says so.
        None | Some(Ok(_) | Err(Errno::PERM)) => Ok(()),
        Some(Err(errno)) => Err(errno.into()),
    }
}

fn raise_ambient((): (), context: &Context<'_>) -> Result<(), Error> {
    let capabilities = context.request.ambient;
    let bits = bits_of(capabilities)?;
    // A capability can be ambient only if it is inheritable.
    Sets::change(|sets| sets.inheritable |= bits)?;
    for &capability in capabilities {
        sys::prctl(Prctl::Ambient, PR_CAP_AMBIENT_RAISE, capability)?;
    }
    Ok(())
}

/// Leaves a child that has become another user only the ambient capabilities that were asked for.
///
/// The kernel takes capabilities away only from a process that was root, and that has not asked to keep
/// them. Any that stayed effective would open paths, and any that stayed permitted could come back from
/// the program's file, even with `no_new_privs`.
pub(super) fn demote((): (), context: &Context<'_>) -> Result<(), Error> {
    if context.notes.is_demoted.get() && context.request.capability_sets.is_none() {
        let ambient = bits_of(context.request.ambient)?;
        Sets::change(|sets| {
            *sets = Sets {
                effective: 0,
                permitted: ambient | kept_for_filter(context, *sets),
                inheritable: ambient,
            }
        })?;
    }
    Ok(())
}

/// `no_new_privs` lets an exec grant whatever is permitted before it. So a child gives up what it has only
/// from entering a user namespace, or only as a root whose uid is to count for nothing.
fn drop_unused((): (), context: &Context<'_>) -> Result<(), Error> {
    let request = context.request;
    if request.sets_no_new_privs()
        && (request.securebits & SECBIT_NOROOT != 0
            || request.enters(CloneFlags::NEWUSER) && !sys::getresuid()?[..2].contains(&0))
    {
        Sets::change(|sets| sets.permitted &= sets.inheritable)?;
    }
    Ok(())
}

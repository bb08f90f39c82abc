//! Capabilities, and `no_new_privs`.

use linux_raw_sys::general::{CAP_AUDIT_READ, CAP_SETPCAP};
use linux_raw_sys::prctl::PR_CAP_AMBIENT_RAISE;

use super::access::SECBIT_NOROOT;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::Error;
use crate::raw::CloneFlags;
use crate::sys::{self, Errno, Prctl, Sets};

impl<'a> Command<'a> {
    /// Adds capabilities, by their numbers in capabilities(7), to the ambient set, so that the program
    /// has them whatever its uid. The child must have them to begin with.
    pub fn ambient_capabilities(&mut self, capabilities: &'a [u32]) -> &mut Self {
        self.request.sets_capabilities = true;
        self.link_access().set(Slot::KeepCapabilities, (), keep_across_the_uid);
        self.set(Slot::AmbientCapabilities, capabilities, raise_ambient)
    }

    /// Leaves only these capabilities in the bounding set, so that neither the program nor any of its
    /// descendants can have another in the program's user namespace, not even as root. The others leave the
    /// inheritable set too.
    ///
    /// A user namespace that the program makes starts with a full set, which counts only over what that
    /// namespace owns. To forbid that too, refuse `CLONE_NEWUSER` in a [`seccomp`](Self::seccomp) filter.
    pub fn bounding_capabilities(&mut self, capabilities: &'a [u32]) -> &mut Self {
        self.request.sets_capabilities = true;
        self.link_access().set(Slot::BoundingSet, capabilities, shrink_bounding_set)
    }

    /// Sets the securebits, as the `SECBIT_` masks of capabilities(7) number them. With 0x2f, for one,
    /// uid 0 is for good an ordinary user.
    pub fn securebits(&mut self, bits: u32) -> &mut Self {
        self.request.securebits = bits;
        self.request.sets_capabilities = true;
        self.link_access().set(Slot::KeepCapabilities, (), keep_across_the_uid);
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

fn shrink_bounding_set(capabilities: &[u32], _: &Context<'_>) -> Result<(), Error> {
    let (kept, permitted) = (bits_of(capabilities)?, Sets::get()?.permitted);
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
    match context.request.uid.map(|_| sys::prctl(Prctl::KeepCaps, 1, 0)) {
        // The bit is locked. If that loses a capability, the step that needs it says so.
        None | Some(Ok(_) | Err(Errno::PERM)) => Ok(()),
        Some(Err(errno)) => Err(errno.into()),
    }
}

fn raise_ambient(capabilities: &[u32], context: &Context<'_>) -> Result<(), Error> {
    let bits = bits_of(capabilities)?;
    context.notes.ambient.set(bits);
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
    if context.notes.is_demoted.get() {
        let ambient = context.notes.ambient.get();
        Sets::change(|sets| {
            *sets = Sets { effective: 0, permitted: ambient, inheritable: ambient }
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

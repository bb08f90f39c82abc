//! Resolving paths with the capabilities that the program will have, and no others.
//!
//! Until its exec a child keeps what the bounding set and the securebits are going to take away, and all
//! that a user namespace has given it. And it lacks the ambient ones that a new user is going to get.

use linux_raw_sys::general::CAP_SYS_ADMIN;
use linux_raw_sys::prctl::PR_CAP_AMBIENT_IS_SET;

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::Error;
use crate::raw::CloneFlags;
use crate::sys::{self, Prctl, Sets};

pub(super) const SECBIT_NOROOT: u32 = 1;

impl Command<'_> {
    /// For each option that can change the program's capabilities.
    pub(super) fn link_access(&mut self) -> &mut Self {
        self.set(Slot::NarrowAccess, (), narrow);
        // A hook may use the child's own, and so may the steps after it.
        self.set(Slot::RestoreAccess, (), |(), context| switch(context, |[own, _]| own));
        // Installing a filter can need this one, which opens no folder.
        self.set(Slot::NarrowAccessForExec, (), |(), context| {
            switch(context, |[own, programs]| programs | own & 1 << CAP_SYS_ADMIN)
        })
    }
}

fn narrow((): (), context: &Context<'_>) -> Result<(), Error> {
    let request = context.request;
    let changes =
        request.uid.is_some() || request.sets_capabilities || request.enters(CloneFlags::NEWUSER);
    let has_paths = request.directory.is_some() || request.opened_paths().next().is_some();
    match (changes || request.has_foreign_paths()).then(|| narrow_now(context)) {
        // Only the caller's own choice of a program is left to resolve.
        Some(Err(_)) if !has_paths && !request.has_foreign_paths() => {
            context.notes.effective.set([0; 2])
        }
        result => result.unwrap_or(Ok(()))?,
    }
    Ok(())
}

fn narrow_now(context: &Context<'_>) -> Result<(), Error> {
    // Where a filter refuses a question, the answer that gives less is taken.
    let sets = Sets::get()?;
    let bits = sys::prctl(Prctl::GetSecurebits, 0, 0).map_or(SECBIT_NOROOT, |bits| bits as u32);
    let is_root = bits & SECBIT_NOROOT == 0 && sys::geteuid() == Ok(0);
    let survives_exec = |&capability: &u32| match (is_root, sets.inheritable >> capability & 1 != 0)
    {
        (true, is_inheritable) => {
            is_inheritable || sys::prctl(Prctl::BoundingRead, capability, 0) == Ok(1)
        }
        (false, is_inheritable) => {
            is_inheritable && sys::prctl(Prctl::Ambient, PR_CAP_AMBIENT_IS_SET, capability) == Ok(1)
        }
    };
    let permitted = (0..u64::BITS).filter(|capability| sets.permitted >> capability & 1 != 0);
    let programs = permitted.filter(survives_exec).fold(0, |all, capability| all | 1 << capability);
    context.notes.effective.set([sets.effective, programs]);
    switch(context, |[_, programs]| programs)
}

/// Makes a choice of the child's own capabilities and the program's effective.
fn switch(context: &Context<'_>, choose: fn([u64; 2]) -> u64) -> Result<(), Error> {
    let both = context.notes.effective.get();
    if both[0] != both[1] {
        Sets::change(|sets| sets.effective = choose(both))?;
    }
    Ok(())
}

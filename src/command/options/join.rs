//! Joining namespaces.

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::spawn::intermediate;
use crate::error::Error;
use crate::raw::CloneFlags;
use crate::sys;
use crate::types::BorrowedFd;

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

impl<'a> Command<'a> {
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
        let fd = self.lend(fd);
        for (place, kind) in self.request.namespace_fds.iter_mut().zip(KINDS) {
            if kinds.contains(kind) {
                *place = Some(fd);
            }
        }
        // To setns, no kind means any. Here it would join nothing, so have it refused.
        self.request.joined |=
            if kinds.is_empty() { CloneFlags::from_bits_retain(1) } else { kinds };
        self.intermediate = Some(intermediate::launch);
        self.set(Slot::Join, (), join_all)
    }
}

/// Joining a user namespace gives the right to join those that it owns, and takes away the right
/// to join others. So each of the rest is tried before it, and if need be after.
fn join_all((): (), context: &Context<'_>) -> Result<(), Error> {
    let [user, mut others @ ..] = context.request.namespace_fds;
    let setns =
        |fd: BorrowedFd<'_>, kind: CloneFlags| sys::setns(fd.as_raw_fd(), kind.bits() as u32);
    if let Some(user) = user {
        for (fd, &kind) in others.iter_mut().zip(&KINDS[1..]) {
            fd.take_if(|fd| setns(*fd, kind).is_ok());
        }
        setns(user, CloneFlags::NEWUSER)?;
    }
    Ok(others
        .iter()
        .zip(&KINDS[1..])
        .try_for_each(|(fd, &kind)| fd.map_or(Ok(()), |fd| setns(fd, kind)))?)
}

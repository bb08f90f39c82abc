//! Joining namespaces.

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::request::Kept;
use crate::error::Error;
use crate::raw::CloneFlags;
use crate::sys::{self, Errno, Prctl};
use crate::types::BorrowedFd;

/// The user namespace is first, for `join_all`.
const KINDS: [(CloneFlags, Kept); 8] = [
    (CloneFlags::NEWUSER, Kept::UserNamespace),
    (CloneFlags::NEWCGROUP, Kept::CgroupNamespace),
    (CloneFlags::NEWIPC, Kept::IpcNamespace),
    (CloneFlags::NEWUTS, Kept::UtsNamespace),
    (CloneFlags::NEWNET, Kept::NetNamespace),
    (CloneFlags::NEWPID, Kept::PidNamespace),
    (CloneFlags::NEWNS, Kept::MountNamespace),
    (CloneFlags::NEWTIME, Kept::TimeNamespace),
];

impl<'a> Command<'a> {
    /// setns(2): joins the namespace that is open as `fd`, whose flag is `kinds`. With a pidfd (Linux
    /// 5.8) it joins those kinds of that process.
    ///
    /// Call it once for each kind, in any order; `spawn` refuses empty `kinds`. The program itself is in
    /// a joined PID namespace. Namespaces that are created are created from within the joined ones,
    /// except that the kernel refuses `NEWPID` after a PID namespace is joined.
    ///
    /// **Joining a user namespace changes no id.** Without a [`uid`](Self::uid) and a
    /// [`gid`](Self::gid), the program keeps the caller's, and with them the caller's access to files,
    /// where that namespace's root can take it over.
    pub fn join_namespaces(
        &mut self,
        fd: impl Into<BorrowedFd<'a>>,
        kinds: CloneFlags,
    ) -> &mut Self {
        let fd = fd.into();
        for (_, kept) in KINDS.into_iter().filter(|&(kind, _)| kinds.contains(kind)) {
            self.lend(kept, fd);
        }
        // To setns, no kind means any. Here it would join nothing, so have it refused.
        self.request.joined |=
            if kinds.is_empty() { CloneFlags::from_bits_retain(1) } else { kinds };
        self.link_handshake().link_resolver();
        self.set(Slot::JoinMounts, (), |(), context| {
            Ok(context.table()?.spend(Kept::MountNamespace, |fd| setns(fd, CloneFlags::NEWNS))?)
        });
        self.set(Slot::HideMemory, (), hide_memory).set(Slot::Join, (), join_all)
    }
}

/// A process that is not dumpable can be read or traced only with a capability in the user namespace
/// where its memory was made, which is the caller's.
fn hide_memory((): (), context: &Context<'_>) -> Result<(), Error> {
    if context.request.hides_memory() {
        sys::prctl(Prctl::Dumpable, 0, 0)?;
    }
    Ok(())
}

/// Joining a user namespace gives the right to join those that it owns, and takes away the right to
/// join others. So each of the rest is tried before it, and if need be after.
fn join_all((): (), context: &Context<'_>) -> Result<(), Error> {
    let table = context.table()?;
    // A list of mounts first takes its sources from the caller's tree.
    let kinds = || {
        KINDS
            .into_iter()
            .filter(|&(kind, _)| kind != CloneFlags::NEWNS || !context.request.has_sources)
    };
    if table.kept(Kept::UserNamespace).is_some() {
        for (kind, kept) in kinds().skip(1) {
            if table.kept(kept).is_some_and(|fd| setns(fd, kind).is_ok()) {
                table.release(kept)?;
            }
        }
    }
    Ok(kinds().try_for_each(|(kind, kept)| table.spend(kept, |fd| setns(fd, kind)))?)
}

fn setns(fd: BorrowedFd<'_>, kind: CloneFlags) -> Result<(), Errno> {
    sys::setns(fd, kind.bits() as u32)
}

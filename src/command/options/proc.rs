//! The caller's /proc, which a step can still trust after a join or a new root.

use linux_raw_sys::general as k;

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::request::Kept;
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::types::text::Text;
use crate::types::{BorrowedFd, OwnedFd};

impl Command<'_> {
    /// For each option whose step calls [`open`].
    pub(super) fn keep_proc(&mut self) -> &mut Self {
        self.set(Slot::CloseProc, (), |(), context| Ok(context.table()?.release(Kept::Proc)?));
        self.set(Slot::OpenProc, (), |(), context| {
            // A list of mounts may leave no /proc for `write_proc`.
            match (!context.request.joined.is_empty() || context.request.proc_files.len() != 0)
                .then(|| sys::open(c"/proc", k::O_PATH | k::O_CLOEXEC, 0))
            {
                // A step that needs it will say so.
                None | Some(Err(Errno::NOENT)) => Ok(()),
                Some(proc) => Ok(context.table()?.adopt(Kept::Proc, proc?)?),
            }
        })
    }
}

/// Opens the path in /proc that `parts` make up.
pub(super) fn open(context: &Context<'_>, parts: [&[u8]; 2], flags: u32) -> Result<OwnedFd, Errno> {
    let proc = context.kept(Kept::Proc);
    let has_joined = context.request.joined.contains(CloneFlags::NEWNS)
        && context.kept(Kept::MountNamespace).is_none();
    if proc.is_none() && has_joined {
        return Err(Errno::NOENT);
    }
    let mut path = Text::<64>::new();
    let path = path.join(&[if proc.is_some() { b"" } else { b"/proc/" }, parts[0], parts[1]])?;
    sys::open_at(proc.unwrap_or(BorrowedFd::CWD), path, flags | k::O_CLOEXEC, 0)
}

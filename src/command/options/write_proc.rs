//! Values for files of /proc.

use linux_raw_sys::general as k;

use super::{mounts, proc};
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, BorrowedFd, Errno};
use crate::types::text::{Text, has_nul};
use crate::types::{Arg, List};

impl<'a> Command<'a> {
    /// Has the child write each value to its file, in order. A path is relative to /proc, such as
    /// `sys/net/ipv4/ip_forward` or `self/attr/exec`. It has no `..`, and no link but a first `self` or
    /// `thread-self`. [`Error::entry`] says which one failed.
    ///
    /// The child is in its namespaces by then, and has not yet given up its privileges. A sysctl that belongs to
    /// none of its namespaces is the whole machine's. It uses the caller's /proc, or a fresh one if that is
    /// covered or read-only, and never that of the program's tree.
    pub fn write_proc(&mut self, files: &'a [(impl Arg, impl Arg)]) -> &mut Self {
        self.request.proc_files = List::of_pairs(files);
        self.keep_proc().set(Slot::CheckProcFiles, (), check).set(Slot::WriteProc, (), write_all)
    }
}

fn for_each(
    context: &Context<'_>,
    mut apply: impl FnMut(&[u8], &[u8]) -> Result<(), Error>,
) -> Result<(), Error> {
    let files = &context.request.proc_files;
    let mut pairs = files.iter().step_by(2).zip(files.iter().skip(1).step_by(2)).enumerate();
    pairs.try_for_each(|(index, (path, value))| {
        apply(path, value).map_err(|error| error.in_entry(Step::WriteProc, index))
    })
}

const LEAVES_PROC: Error = Error::invalid(Step::WriteProc, Cause::LeavesProc);

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

fn check((): (), context: &Context<'_>) -> Result<(), Error> {
    for_each(context, |path, _| match path {
        _ if has_nul(path) => Err(Error::invalid(Step::WriteProc, Cause::InteriorNul)),
        [] | [b'/', ..] => Err(LEAVES_PROC),
        _ if names(path).any(|name| name == b"..") => Err(LEAVES_PROC),
        _ => Ok(()),
    })
}

fn write_all((): (), context: &Context<'_>) -> Result<(), Error> {
    let request = context.request;
    for_each(context, |path, value| {
        let write = || {
            let callers = proc::open(context, [b".", b""], k::O_PATH).map_err(Error::from);
            match callers.and_then(|proc| write(proc.as_fd(), path, value)) {
                Err(error) if matches!(error.errno(), Errno::XDEV | Errno::ROFS | Errno::NOENT) => {
                    write(mounts::fresh_procfs(context).map_err(|_| error)?.as_fd(), path, value)
                }
                result => result,
            }
        };
        match write() {
            // Some sysctls of a user namespace are its root's alone. The child is about to change its uid anyway.
            Err(error)
                if error.errno() == Errno::ACCES
                    && request.enters(CloneFlags::NEWUSER)
                    && request.uid.is_some()
                    && sys::setresuid(u32::MAX, 0, u32::MAX).is_ok() =>
            {
                write()
            }
            result => result,
        }
    })
}

/// Goes one name at a time, and never onto another mount.
fn write(proc: BorrowedFd<'_>, path: &[u8], value: &[u8]) -> Result<(), Error> {
    let mount_of = |fd: BorrowedFd<'_>| {
        sys::file_info(fd).map(|info| (info.mount_id, info.inode.0, info.inode.1))
    };
    let (mut here, mut text, mount) =
        (proc.try_clone_to_owned()?, Text::<256>::new(), mount_of(proc)?);
    if !sys::is_procfs(proc) {
        return Err(Errno::NOENT.into());
    }
    let mut names = names(path).enumerate().peekable();
    while let Some((index, name)) = names.next() {
        let follow =
            if index == 0 && matches!(name, b"self" | b"thread-self") { 0 } else { k::O_NOFOLLOW };
        let name = text.join(&[name])?;
        let next = sys::open_at(here.as_fd(), name, k::O_PATH | k::O_CLOEXEC | follow, 0)?;
        if mount_of(next.as_fd())? != mount {
            return Err(Errno::XDEV.into());
        } else if sys::readlink(next.as_fd(), c"", &mut [0]).is_ok() {
            return Err(LEAVES_PROC);
        } else if names.peek().is_none() {
            let file =
                sys::open_at(here.as_fd(), name, k::O_WRONLY | k::O_CLOEXEC | k::O_NOFOLLOW, 0)?;
            // Each of these files takes its value in one write.
            return if sys::write(file.as_fd(), value)? == value.len() {
                Ok(())
            } else {
                Err(Errno::INVAL.into())
            };
        }
        here = next;
    }
    Err(LEAVES_PROC)
}

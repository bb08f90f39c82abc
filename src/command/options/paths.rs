//! The one resolver for the paths of a tree that is not the caller's.
//!
//! Whoever owns that tree can plant a link to /proc/1/root or /proc/self/exe, and so lead the child out of
//! its root, or to the caller's files.

use linux_raw_sys::general as k;

use super::exec::try_each_path;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::plan::{Calls, Launch};
use crate::command::request::{Kept, after_descriptor_folder};
use crate::error::{Cause, Error, Step};
use crate::procfs::open_without_magic_links;
use crate::sys::{self, BorrowedFd, Errno, OwnedFd};
use crate::types::text::{Path, leading_number};

impl Command<'_> {
    /// For each option that can lead into another tree.
    pub(super) fn link_resolver(&mut self) -> &mut Self {
        self.request.resolver = Some(open_without_magic_links);
        self.link_early_close().link_access().set(Slot::CheckProgram, (), check_program)
    }
}

/// A caller that becomes the program itself keeps its close-on-exec descriptors, so that a link could lead
/// its new user to any of them.
pub(super) fn distrusts_links(context: &Context<'_>) -> bool {
    context.request.has_foreign_paths()
        || context.plan.launch == Launch::Exec
            && (context.request.changes_credentials() || !context.request.joined.is_empty())
}

fn resolve(
    context: &Context<'_>,
    start: BorrowedFd<'_>,
    path: &[u8],
    how: (u32, u32),
) -> Result<OwnedFd, Error> {
    let resolver = context.request.resolver.ok_or(Errno::NOSYS)?;
    resolver(start, path, how, context.plan.calls == Calls::Any).map_err(|errno| match errno {
        Errno::LOOP => Error::new(context.report.step(), errno, Cause::MagicLink),
        _ => errno.into(),
    })
}

pub(super) fn open(
    context: &Context<'_>,
    path: &[u8],
    flags: u32,
    mode: u32,
) -> Result<OwnedFd, Error> {
    match distrusts_links(context) {
        true => resolve(context, BorrowedFd::CWD, path, (flags, mode)),
        false => Ok(sys::open(Path::new().join(&[path])?, flags, mode)?),
    }
}

/// Changes the working directory within a tree that is not the caller's.
pub(super) fn enter_foreign(context: &Context<'_>, path: &[u8]) -> Result<(), Error> {
    let (table, mut start, mut rest) = (context.table()?, BorrowedFd::CWD, path);
    // The caller may name a descriptor outright, and then the tree's /proc has no say.
    if let Some(named) = after_descriptor_folder(path)
        && let Some(number) = leading_number(named)
    {
        let digits = named.iter().take_while(|byte| byte.is_ascii_digit()).count();
        rest = named
            .get(digits..)
            .filter(|rest| matches!(rest, [] | [b'/', ..]))
            .ok_or(Errno::NOENT)?;
        start = table.not_kept(number).ok_or(Errno::NOENT)?;
    }
    let here: &[u8] = if rest.len() < path.len() { b"./" } else { b"" };
    let how = (k::O_PATH | k::O_DIRECTORY | k::O_CLOEXEC, 0);
    let folder = resolve(context, start, Path::new().join(&[here, rest])?.to_bytes(), how)?;
    Ok(sys::fchdir(folder.as_fd())?)
}

/// Exec takes a path, so this can only look beforehand. It looks at each one that exec may come to.
fn check_program((): (), context: &Context<'_>) -> Result<(), Error> {
    if !distrusts_links(context) || context.kept(Kept::Program).is_some() {
        return Ok(());
    }
    let (how, mut verdict) = ((k::O_PATH | k::O_CLOEXEC, 0), None);
    try_each_path(context, |path| {
        let is_outright =
            path == c"/proc/self/exe" || after_descriptor_folder(path.to_bytes()).is_some();
        if verdict.is_none() && !is_outright {
            verdict = match resolve(context, BorrowedFd::CWD, path.to_bytes(), how).map(drop) {
                Ok(()) => None,
                // The exec passes over a path that it cannot follow either.
                Err(_)
                    if matches!(
                        sys::open(path, how.0, 0),
                        Err(Errno::NOENT
                            | Errno::NOTDIR
                            | Errno::ACCES
                            | Errno::LOOP
                            | Errno::NAMETOOLONG)
                    ) =>
                {
                    None
                }
                error => Some(error),
            };
        }
        Error::at(Step::Exec)(Errno::NOENT)
    });
    verdict.unwrap_or(Ok(()))
}

//! An error, with what it is about.

use core::fmt;

use super::mounts::Mount;
use crate::command::builder::Command;
use crate::command::order::Slot;
use crate::command::request::{Mapping, Source};
use crate::error::{Error, Step};

struct Explanation<'a>(&'a Command<'a>, Error);

impl Command<'_> {
    /// An error of this command, to print. It names the program, and the mount, map or path that has failed.
    ///
    /// ```
    /// let mut command = bareclone::Command::new("ls");
    /// let error = command.current_dir("/no/such").spawn().unwrap_err();
    /// assert_eq!(command.explain(error).to_string(), "ls: /no/such: chdir: no such file or directory (ENOENT)");
    /// ```
    pub fn explain(&self, error: Error) -> impl fmt::Display + '_ {
        Explanation(self, error)
    }
}

impl fmt::Display for Explanation<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(Command { request, steps, .. }, error) = *self;
        let (program, directory) = (request.program.path, request.directory);
        #[cfg(feature = "alloc")]
        let (program, directory) = (
            self.0.owned.program.as_deref().unwrap_or(program),
            self.0.owned.directory.as_deref().or(directory),
        );
        let mut name = |path: Option<&[u8]>| {
            path.map_or(Ok(()), |path| write!(f, "{}: ", path.escape_ascii()))
        };
        name(Some(program))?;
        match (error.step(), error.entry()) {
            (Step::Chdir, _) => name(directory)?,
            (Step::Chroot, _) => name(request.root)?,
            (Step::WriteProc, Some(index)) => {
                name(request.proc_files.iter().step_by(2).nth(index))?
            }
            (Step::Mount, Some(index)) => {
                // SAFETY: that is what `mounts` puts there.
                let mounts =
                    unsafe { steps.value::<&[Mount<'_>]>(Slot::Mounts) }.unwrap_or_default();
                mounts.get(index).map_or(Ok(()), |mount| write!(f, "{mount}: "))?
            }
            (_, Some(index)) => match request.maps.get(index).map(|map| (map.source, map.target)) {
                Some((Source::Path { path, .. }, target)) => {
                    write!(f, "{} as descriptor {target}: ", path.escape_ascii())?
                }
                Some((Source::Fd(fd), target)) => {
                    write!(f, "descriptor {} as {target}: ", fd.as_raw_fd())?
                }
                Some((_, target)) => write!(f, "descriptor {target}: ")?,
                None => {}
            },
            (Step::IdMap, _) => {
                for (kind, map) in ["uid", "gid"].into_iter().zip(request.id_maps) {
                    match map {
                        Some(Mapping::Own(id)) => write!(f, "own {kind} as {id}: ")?,
                        Some(Mapping::Ranges(ranges)) => write!(f, "{kind} map {ranges:?}: ")?,
                        None => {}
                    }
                }
            }
            _ => {}
        }
        error.fmt(f)
    }
}

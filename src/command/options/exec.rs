//! Finding the program, and executing it.

use linux_raw_sys::general::F_SETFD;

use crate::command::context::{Context, Kept};
use crate::error::Error;
use crate::sys::{self, Errno};
use crate::types::text::{Path, has};

const DEFAULT_PATH: &[u8] = b"/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

pub(super) fn exec((): (), context: &Context<'_>) -> Result<(), Error> {
    let (program, argv, envp) = (&context.request.program, context.argv, context.envp);
    let result = if let Some(fd) = context.descriptors.kept(Kept::Program) {
        // A script's interpreter opens /dev/fd/N, so the kernel refuses one that is close-on-exec.
        sys::fexecve(fd, argv, envp).or_else(|errno| match errno {
            Errno::NOENT => sys::fcntl(fd, F_SETFD, 0).and_then(|_| sys::fexecve(fd, argv, envp)),
            _ => Err(errno),
        })
    } else if program.path.is_empty() || has(program.path, b'/') {
        exec_path(context, &[program.path])
    } else {
        search(context)
    };
    // Only a filter can make exec return without an error.
    Err(result.err().unwrap_or(Errno::NOSYS).into())
}

fn exec_path(context: &Context<'_>, parts: &[&[u8]]) -> Result<(), Errno> {
    sys::execve(Path::new().join(parts)?, context.argv, context.envp)
}

fn search(context: &Context<'_>) -> Result<(), Errno> {
    let program = &context.request.program;
    let from_environ = || program.environ.iter().find_map(|entry| entry.strip_prefix(b"PATH="));
    let directories = program.search_path.or_else(from_environ).unwrap_or(DEFAULT_PATH);
    let mut most_telling = Errno::NOENT;
    for directory in directories.split(|&byte| byte == b':') {
        let slash: &[u8] = if directory.is_empty() { b"" } else { b"/" };
        match exec_path(context, &[directory, slash, program.path]) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::STALE | Errno::NODEV | Errno::TIMEDOUT) => {}
            Err(errno @ (Errno::ACCES | Errno::LOOP | Errno::NAMETOOLONG)) => {
                if most_telling != Errno::ACCES {
                    most_telling = errno;
                }
            }
            other => return other,
        }
    }
    Err(most_telling)
}

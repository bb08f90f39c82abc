//! The program, its arguments and its environment.

use core::convert::Infallible;
use core::ffi::c_char;
use core::ptr;

use linux_raw_sys::general::F_SETFD;

use super::Command;
use super::descriptors::Held;
use super::report::Fault;
use super::setup::Setup;
use crate::error::Cause;
use crate::strings::List;
use crate::sys::{self, Vector};
use crate::text::{Path, has, has_nul};
use crate::{Arg, BorrowedFd, Errno, Error, Step};

const DEFAULT_PATH: &[u8] = b"/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// Since Linux 4.13 exec takes at most 6 MiB. Far past that, do not copy the strings to find out.
const MOST_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub(super) struct Program<'a> {
    pub(super) path: &'a [u8],
    pub(super) fd: Option<BorrowedFd<'a>>,
    search_path: Option<&'a [u8]>,
    arg0: &'a [u8],
    pub(super) args: List<'a>,
    environ: List<'a>,
    #[cfg(feature = "std")]
    pub(super) inherits_environ: bool,
}

impl<'a> Command<'a> {
    /// Sets the arguments that follow `argv[0]`. An empty list needs a type, as in `&[c""; 0]`.
    pub fn args(&mut self, args: &'a [impl Arg]) -> &mut Self {
        self.program.args = List::new(args);
        self
    }

    /// Sets `argv[0]`, which by default is the program as it was given.
    pub fn arg0(&mut self, name: &'a (impl Arg + ?Sized)) -> &mut Self {
        self.program.arg0 = name.arg_bytes();
        self
    }

    /// Sets the whole environment, as `NAME=value` strings. It is empty by default.
    ///
    /// To pass on the caller's, give [`as_slice`](crate::CStrs::as_slice) of
    /// [`Start::environ`](crate::rt::Start::environ), or of another runtime's array.
    pub fn environ(&mut self, variables: &'a [impl Arg]) -> &mut Self {
        self.program.environ = List::new(variables);
        #[cfg(feature = "std")]
        {
            self.program.inherits_environ = false;
        }
        self
    }

    /// Passes on the caller's environment, as [`std::env::vars_os`] gives it at each spawn.
    #[cfg(feature = "std")]
    pub fn inherit_environ(&mut self) -> &mut Self {
        self.program.inherits_environ = true;
        self
    }

    /// Sets the directories, separated by colons, in which a name with no slash is looked for.
    ///
    /// The default is `PATH` from the child's [environment](Self::environ), or else
    /// `/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin`. An empty entry is the working
    /// directory. A file that may not be executed is passed over, and reported if no other is found.
    pub fn search_path(&mut self, directories: &'a (impl Arg + ?Sized)) -> &mut Self {
        self.program.search_path = Some(directories.arg_bytes());
        self
    }
}

impl<'a> Program<'a> {
    #[inline]
    pub(super) fn new(path: &'a [u8]) -> Self {
        Self {
            path,
            fd: None,
            search_path: None,
            arg0: path,
            args: List::EMPTY,
            environ: List::EMPTY,
            #[cfg(feature = "std")]
            inherits_environ: false,
        }
    }

    /// `argv[0]`, the two lists, and the null pointer after each.
    fn pointer_count(&self) -> usize {
        self.args.len().saturating_add(self.environ.len()).saturating_add(3)
    }

    /// The bytes that [`Self::lay_out`] needs.
    pub(super) fn measure(&self) -> Result<usize, Error> {
        let mut size = self.pointer_count().saturating_mul(size_of::<usize>());
        let mut add = |string: &[u8]| {
            size = size.saturating_add(string.len() + 1);
            if size > MOST_BYTES {
                Err(Error::at(Step::Arguments)(Errno::TOOBIG))
            } else if has_nul(string) {
                Err(Error::invalid(Step::Arguments, Cause::InteriorNul))
            } else {
                Ok(())
            }
        };
        add(self.arg0)?;
        for list in [&self.args, &self.environ] {
            if !list.is_terminated() {
                list.iter().try_for_each(&mut add)?;
            }
        }
        Ok(size)
    }

    /// Writes `argv`, `envp`, and a copy of each string that has no NUL after it.
    ///
    /// # Safety
    /// `room` is aligned for pointers, and has as many bytes as [`Self::measure`] gave.
    pub(super) unsafe fn lay_out(&self, room: *mut u8) -> (Vector, Vector) {
        let argv = room.cast::<*const c_char>();
        // SAFETY: this writes what `measure` counted. The strings are of types that cannot change.
        unsafe {
            let mut text = argv.add(self.pointer_count()).cast::<u8>();
            let mut copy = |string: &[u8]| {
                let start = text;
                ptr::copy_nonoverlapping(string.as_ptr(), start, string.len());
                start.add(string.len()).write(0);
                text = start.add(string.len() + 1);
                start.cast_const()
            };
            argv.write(copy(self.arg0).cast());
            let mut next = argv.add(1);
            for list in [&self.args, &self.environ] {
                for string in list.iter() {
                    next.write(
                        if list.is_terminated() { string.as_ptr() } else { copy(string) }.cast(),
                    );
                    next = next.add(1);
                }
                next.write(ptr::null());
                next = next.add(1);
            }
            (argv, argv.add(self.args.len() + 2))
        }
    }
}

pub(super) fn exec(setup: &Setup<'_>) -> Result<Infallible, Fault> {
    setup.begin(Step::Exec);
    let (program, argv, envp) = (&setup.command.program, setup.argv, setup.envp);
    let result = if let Some(fd) = setup.held(Held::Program) {
        // A script's interpreter opens /dev/fd/N, so the kernel refuses one that is close-on-exec.
        sys::fexecve(fd, argv, envp).or_else(|errno| match errno {
            Errno::NOENT => sys::fcntl(fd, F_SETFD, 0).and_then(|_| sys::fexecve(fd, argv, envp)),
            _ => Err(errno),
        })
    } else if program.path.is_empty() || has(program.path, b'/') {
        exec_path(setup, &[program.path])
    } else {
        search(setup)
    };
    // Only a filter can make exec return without an error.
    Err(result.err().unwrap_or(Errno::NOSYS).into())
}

fn exec_path(setup: &Setup<'_>, parts: &[&[u8]]) -> Result<(), Errno> {
    sys::execve(Path::new().join(parts)?, setup.argv, setup.envp)
}

fn search(setup: &Setup<'_>) -> Result<(), Errno> {
    let program = &setup.command.program;
    let from_environ = || program.environ.iter().find_map(|entry| entry.strip_prefix(b"PATH="));
    let directories = program.search_path.or_else(from_environ).unwrap_or(DEFAULT_PATH);
    let mut most_telling = Errno::NOENT;
    for directory in directories.split(|&byte| byte == b':') {
        let slash: &[u8] = if directory.is_empty() { b"" } else { b"/" };
        match exec_path(setup, &[directory, slash, program.path]) {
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

//! The program, its arguments and its environment.

use super::{exec, signals};
use crate::command::builder::Command;
use crate::command::order::Slot;
use crate::command::request::{Kept, Request};
use crate::types::{Arg, BorrowedFd, List};

impl<'a> Command<'a> {
    /// Runs the program at the path `program`. A name with no slash is looked for in the
    /// [search path](Self::search_path).
    ///
    /// The child resolves the path, in its own root and working directory and as its own user. No
    /// shell is ever involved: a script needs a `#!` line.
    #[inline]
    pub fn new(program: &'a (impl Arg + ?Sized)) -> Self {
        let mut command = Self::with_no_steps(Request::new(program.arg_bytes()));
        // The steps that every spawn takes.
        command.set(Slot::CloseDescriptors, (), |(), context| match context.request.inherit_fds {
            true => Ok(()),
            false => Ok(context.table()?.close_the_rest(context.plan.calls)?),
        });
        command.set(Slot::Signals, (), signals::reset);
        command.set(Slot::Exec, (), exec::exec);
        command
    }

    /// Runs the program that is open as `fd`, with `arg0` as its name.
    ///
    /// A script gets one more descriptor than it otherwise would, from which its interpreter reads it.
    /// That needs /dev/fd, as any program does on some 5.10 kernels.
    pub fn from_fd(fd: impl Into<BorrowedFd<'a>>, arg0: &'a (impl Arg + ?Sized)) -> Self {
        let mut command = Self::new(arg0);
        command.lend(Kept::Program, fd.into()).set(Slot::Exec, (), exec::exec_open_file);
        command
    }

    /// Sets the arguments that follow `argv[0]`. An empty list needs a type, as in `&[c""; 0]`.
    pub fn args(&mut self, args: &'a [impl Arg]) -> &mut Self {
        self.request.program.args = List::new(args);
        #[cfg(feature = "alloc")]
        self.owned.args.clear();
        self
    }

    /// Sets `argv[0]`, which by default is the program as it was given.
    pub fn arg0(&mut self, name: &'a (impl Arg + ?Sized)) -> &mut Self {
        self.request.program.arg0 = Some(name.arg_bytes());
        self
    }

    /// Sets the whole environment, as `NAME=value` strings. It is empty by default.
    ///
    /// To pass on the caller's, give [`as_slice`](crate::CStrs::as_slice) of
    /// [`Start::environ`](crate::rt::Start::environ), or of another runtime's array.
    pub fn environ(&mut self, variables: &'a [impl Arg]) -> &mut Self {
        self.request.program.environ = List::new(variables);
        #[cfg(feature = "alloc")]
        {
            self.owned.environment = None;
        }
        self
    }

    /// Sets the directories, separated by colons, in which a name with no slash is looked for.
    ///
    /// The default is `PATH` from the child's [environment](Self::environ), or else
    /// `/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin`. An empty entry is the working
    /// directory. A file that may not be executed is passed over, and reported if no other is found. A
    /// directory that cannot be entered is passed over too.
    pub fn search_path(&mut self, directories: &'a (impl Arg + ?Sized)) -> &mut Self {
        self.request.program.search_path = Some(directories.arg_bytes());
        self
    }
}

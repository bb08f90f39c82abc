//! Starting a program.
//!
//! The child usually runs in the caller's memory until it execs. That has three hazards:
//! - A handler of the caller's could run in the child. So every signal is blocked from before the
//!   clone until the child's handlers are reset.
//! - Other threads hold locks, and the child has no thread pointer of its own. So the child neither
//!   allocates, locks nor panics, and works only on a stack and tables that were laid out for it.
//! - The child could outlive that memory. So `spawn` does not return until the child has execed or
//!   been reaped.
//!
//! `spawn.rs` is the caller's side and `setup.rs` the child's. Each other file has a group of options
//! together with the step that applies them. A setter stores a pointer to its step, so a program
//! links only the steps that it can ask for.

mod descriptors;
mod exec;
mod fd_map;
mod files;
mod id_map;
mod identity;
mod namespaces;
mod report;
mod resources;
mod session;
mod setup;
mod signals;
mod spawn;
mod stage;
mod way;

use core::ffi::c_void;
use core::fmt;

use static_assertions::assert_impl_all;

pub use self::fd_map::FdMap;
pub use self::id_map::IdMap;
pub use self::resources::{Limit, Resource, Scheduler};
use crate::arch::Entry;
use crate::{Arg, BorrowedFd, Child, CloneArgs, Errno, Error};

type Checked = Result<(), Error>;
type Launcher = unsafe fn(CloneArgs, Entry, *mut c_void) -> Result<Child, Error>;

/// Starts a program, with no libc and no allocator. It is safe in any program, threaded or not.
///
/// ```
/// use bareclone::{Command, FdMap};
///
/// let (reader, writer) = bareclone::pipe()?;
/// let mut child = Command::new(c"sh")
///     .args(&[c"-c", c"echo $GREETING"])
///     .environ(&[c"GREETING=hello"])
///     .fds(&[FdMap::new(&writer, 1)])
///     .spawn()?;
/// let mut output = [0; 16];
/// let len = reader.as_fd().read(&mut output)?;
/// assert_eq!(&output[..len], b"hello\n");
/// assert!(child.wait()?.success());
/// # Ok::<(), bareclone::Error>(())
/// ```
///
/// A `Command` borrows all that it is given, and can be spawned many times. Unlike std's, a setter
/// replaces what an earlier call of it set.
///
/// # Defaults
///
/// The program gets descriptors 0, 1 and 2 and no others, an empty environment, and an empty signal
/// mask. Handled signals and `SIGPIPE` have their default actions; other ignored signals stay ignored.
///
/// # Order
///
/// The child takes these steps, and a step that fails ends it.
///
/// 1. Join namespaces, then create namespaces, in the cgroup and with the PIDs asked for.
/// 2. Give up the terminal, start a session, enter a process group, take the terminal and its
///    foreground.
/// 3. Write id maps. Map descriptors, open /dev/null onto them, and close the rest.
/// 4. Set the hostname, and make mounts private.
/// 5. Set limits, the nice value and the scheduling policy.
/// 6. Change the root, and mount /proc.
/// 7. Set groups, the gid, the uid, ambient capabilities and `no_new_privs`.
/// 8. Change the working directory, set the umask, and open paths onto descriptors.
/// 9. Arm the parent-death signal, reset signal actions, and set the mask.
/// 10. Run the hook, ask to be traced, and exec.
///
/// # Cost
///
/// By default a spawn takes the same time however much memory the caller has and however many
/// descriptors are open. These cases cost more:
///
/// | Case | Cost |
/// |---|---|
/// | [`uid`](Self::uid), [`gid`](Self::gid) or joining a user namespace, without [`share_memory`](Self::share_memory); creating or joining a time namespace | Page tables are copied, as by `fork` |
/// | [`inherit_fds`](Self::inherit_fds); no `close_range` | The descriptor table is copied |
/// | [`uid_map`](Self::uid_map), [`gid_map`](Self::gid_map), allowing [`setgroups`](Self::setgroups); joining a PID namespace; both joining and creating namespaces | A short-lived second process, and the descriptor table is copied |
/// | A program or a directory by descriptor; [`parent_death_signal`](Self::parent_death_signal); [`fds`](Self::fds), where `pidfd_getfd` is not to be had | The descriptor table is copied up to the highest one needed |
/// | No clone3 | A call for each signal, to reset handlers; and a pipe, until the host has shown that `VFORK` works |
///
/// The options that take a second process fail with `EOPNOTSUPP` in a caller that has itself unshared
/// or joined a PID namespace for its children. That process takes the next free PID, which
/// [`set_tid`](Self::set_tid) then cannot have.
#[derive(Clone)]
pub struct Command<'a> {
    program: exec::Program<'a>,
    descriptors: descriptors::Options<'a>,
    files: files::Options<'a>,
    session: session::Options<'a>,
    signals: signals::Options,
    identity: identity::Options<'a>,
    resources: resources::Options<'a>,
    namespaces: namespaces::Options<'a>,
    id_maps: id_map::Options<'a>,
    set_tid: &'a [i32],
    /// The way to make a child with a pidfd, if one is wanted.
    pidfd: Option<Launcher>,
    hook: Option<&'a (dyn Fn() -> Result<(), Errno> + Sync)>,
}

assert_impl_all!(Command<'_>: Send, Sync);

impl<'a> Command<'a> {
    /// Runs the program at the path `program`. A name with no slash is looked for in the
    /// [search path](Self::search_path).
    ///
    /// The child resolves the path, in its own root and working directory and as its own user. No
    /// shell is ever involved: a script needs a `#!` line.
    #[inline]
    pub fn new(program: &'a (impl Arg + ?Sized)) -> Self {
        Self {
            program: exec::Program::new(program.arg_bytes()),
            descriptors: Default::default(),
            files: Default::default(),
            session: Default::default(),
            signals: Default::default(),
            identity: Default::default(),
            resources: Default::default(),
            namespaces: Default::default(),
            id_maps: Default::default(),
            set_tid: &[],
            pidfd: None,
            hook: None,
        }
    }

    /// Runs the program that is open as `fd`, with `arg0` as its name.
    ///
    /// A script gets one more descriptor than it otherwise would, from which its interpreter reads it.
    /// That needs /dev/fd, as any program does on some 5.10 kernels.
    pub fn from_fd(fd: impl Into<BorrowedFd<'a>>, arg0: &'a (impl Arg + ?Sized)) -> Self {
        let mut command = Self::new(arg0);
        command.program.fd = Some(command.lend(fd));
        command
    }

    /// Chooses the child's PID in each of its innermost PID namespaces, from the inside out. This
    /// needs clone3, and `CAP_CHECKPOINT_RESTORE` or `CAP_SYS_ADMIN`.
    pub fn set_tid(&mut self, pids: &'a [i32]) -> &mut Self {
        self.set_tid = pids;
        self
    }

    /// Gives the [`Child`] its pidfd from the start, so that the handle stays true even if something
    /// else reaps the child. Otherwise [`Child::pidfd`] opens one when it is first needed.
    ///
    /// With the options that take [a second process](Self#cost), and under an emulator, it is opened
    /// right after the exec instead. `spawn` checks beforehand that this can work.
    pub fn pidfd(&mut self, create: bool) -> &mut Self {
        self.pidfd = create.then_some(Child::launch);
        self
    }

    /// Runs `hook` in the child, just before exec, on a guarded stack of 1 MiB.
    ///
    /// `spawn` returns its error, with [`Step::Hook`](crate::Step::Hook).
    ///
    /// # Safety
    ///
    /// The hook keeps the [rules for a raw child](crate#a-raw-child), both with `VM` and without: it
    /// may or may not share the caller's memory. It does not panic, leaves no child of its own on that
    /// memory, and neither closes nor replaces a close-on-exec descriptor that it did not open.
    pub unsafe fn pre_exec(
        &mut self,
        hook: &'a (dyn Fn() -> Result<(), Errno> + Sync),
    ) -> &mut Self {
        self.hook = Some(hook);
        self
    }

    /// Starts the program, and returns once it has been executed.
    ///
    /// Until then the calling thread waits with its signals blocked, even if the child starts in a
    /// frozen cgroup or opens a FIFO.
    ///
    /// # Errors
    ///
    /// The step that failed and its cause, whether in the caller or in the child; `ECANCELED` if the
    /// child was killed on the way. No child, descriptor or mapping is left behind.
    #[inline]
    pub fn spawn(&self) -> Result<Child, Error> {
        #[cfg(feature = "std")]
        if self.program.inherits_environ {
            return self.clone().environ(&crate::std_interop::environment()).spawn();
        }
        spawn::spawn(self)
    }
}

impl fmt::Debug for Command<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Command(")?;
        write!(f, "\"{}\"", self.program.path.escape_ascii())?;
        self.program.args.iter().try_for_each(|arg| write!(f, " \"{}\"", arg.escape_ascii()))?;
        f.write_str(")")
    }
}

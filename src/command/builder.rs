//! `Command`: a request, and a slot for each step.

use core::fmt;

use static_assertions::assert_impl_all;

use super::context::Context;
use super::engine::{self, Maker, handshake};
use super::order::Slot;
use super::plan::Launch;
#[cfg(feature = "alloc")]
use super::request::Owned;
use super::request::{Kept, Request};
use super::steps::{StepFn, Steps, Value};
use crate::error::{Cause, Error, Step};
use crate::sys;
use crate::types::BorrowedFd;
#[cfg(feature = "alloc")]
use crate::types::OwnedFd;

/// Spawns or starts the command that it is given.
#[cfg(feature = "alloc")]
pub(super) type Launcher<'a> = dyn FnMut(&Command<'_>) -> Result<(), Error> + 'a;
#[cfg(feature = "alloc")]
type Lend = fn(&Command<'_>, Launch, &mut Launcher<'_>) -> Result<[Option<OwnedFd>; 3], Error>;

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
/// replaces what an earlier call of it set. The feature `alloc` adds setters that own what they are
/// given. [`spawn`](Self::spawn) waits for the exec, and [`start`](Self::start) does not.
///
/// # Defaults
///
/// The program gets an empty environment and an empty signal mask. Of the caller's descriptors it gets
/// only 0, 1 and 2, and of those only the ones that are not close-on-exec. Handled signals and `SIGPIPE`
/// have their default actions, and other ignored signals stay ignored.
///
/// # Order
///
/// The child takes these steps, and a step that fails ends it.
///
/// 1. Map descriptors, open /dev/null onto them, and close the rest. Set `oom_score_adj`.
/// 2. Join namespaces. The namespaces that are created are created within those.
/// 3. Wait, if it is [held](Self::start_held). Write id maps.
/// 4. Give up the terminal, start a session, enter a process group, take the terminal and its
///    foreground.
/// 5. Set the hostname, bring loopback up, make mounts private, apply the [mounts](Self::mounts), write
///    files of /proc, change the root, and mount /proc.
/// 6. Set limits, the nice value, the scheduling policy, the CPU affinity, the I/O priority and the
///    personality.
/// 7. Set the bounding set, groups, the gid, the uid, ambient capabilities, securebits, the other
///    sets of capabilities, and `no_new_privs`.
/// 8. Arm the parent-death signal, reset signal actions, and set the mask.
/// 9. Change the working directory, set the umask, make a terminal, and open paths onto descriptors, with the
///    capabilities that the program will have.
/// 10. Lower `RLIMIT_NOFILE`, run the hook, enforce the Landlock ruleset, ask to be traced, park, lower the
///     limits on processes and memory if there is a listener, install the seccomp filters, and exec.
///
/// # Cost
///
/// By default a spawn takes the same time however much memory the caller has and however many
/// descriptors are open. These cases cost more:
///
/// | Case | Cost |
/// |---|---|
/// | The options that [`share_memory`](Self::share_memory) lists, unless it is set | Page tables are copied, as by `fork` |
/// | A time namespace; [`oom_score_adj`](Self::oom_score_adj); [`FdMap::open`](crate::FdMap::open) with mounts, a new root or a joined mount namespace; `start` with a hook; [`write_proc`](Self::write_proc); a listener; [`park_on`](Self::park_on); a build with a sanitizer | The same, always |
/// | Either of those two rows; [`start_held`](Self::start_held); [`start`](Self::start), with fewer than 256 descriptors open; [`inherit_fds`](Self::inherit_fds); a new session; a hook; a user namespace with binds, limits or priorities; [`Mount::from_fd`](crate::Mount::from_fd); [`uid_map`](Self::uid_map), [`gid_map`](Self::gid_map) or allowing [`setgroups`](Self::setgroups); no `close_range` | The descriptor table is copied |
/// | Joining a PID namespace; both joining and creating namespaces; a [`cgroup`](Self::cgroup) | The same, and a short-lived intermediate process |
/// | Any other option that takes a descriptor; `start` with no `pidfd_getfd`; [`fds`](Self::fds), with neither `pidfd_getfd` nor [reserved numbers](crate::FdMap::reserve_low_numbers) | The descriptor table is copied up to the highest one needed |
/// | No /proc, and either no `close_range`, or `inherit_fds` with `start` or a change of ids, root or namespaces | A call for each place in the descriptor table |
/// | No clone3 | A call for each signal, to reset handlers |
///
/// A join that needs an intermediate process fails with `EOPNOTSUPP` in a caller that has itself unshared or joined a PID
/// namespace for its children.
#[derive(Clone)]
pub struct Command<'a> {
    pub(super) request: Request<'a>,
    pub(super) steps: Steps<'a>,
    /// An option that may need more than the plain one puts that here, so that others do not link it.
    pub(super) maker: Maker,
    #[cfg(feature = "alloc")]
    pub(super) owned: Owned,
    /// Launches a copy that borrows what this command owns, and returns the caller's ends of its pipes.
    #[cfg(feature = "alloc")]
    pub(super) lend_owned: Option<Lend>,
}

assert_impl_all!(Command<'_>: Send, Sync);

impl<'a> Command<'a> {
    #[inline]
    pub(super) fn with_no_steps(request: Request<'a>) -> Self {
        Self {
            request,
            steps: Steps::new(),
            maker: engine::make_plainly,
            #[cfg(feature = "alloc")]
            owned: Owned::default(),
            #[cfg(feature = "alloc")]
            lend_owned: None,
        }
    }

    /// A copy with only what this command borrows.
    pub(super) fn without_owned(&self) -> Self {
        Self { steps: self.steps, maker: self.maker, ..Self::with_no_steps(self.request.clone()) }
    }

    /// Has each spawn call `step` with `value`, at the place that `slot` has in the order.
    #[inline(always)]
    pub(super) fn set<T: Value + 'a>(
        &mut self,
        slot: Slot,
        value: T,
        step: impl StepFn<T>,
    ) -> &mut Self {
        self.steps.set(slot, Some(value), step);
        self
    }

    /// Fills `slot` with a step that takes no value, or empties it.
    #[inline(always)]
    pub(super) fn set_if(&mut self, wanted: bool, slot: Slot, step: impl StepFn<()>) -> &mut Self {
        self.steps.set(slot, wanted.then_some(()), step);
        self
    }

    /// Has the child keep a descriptor of the caller's, for a step to use.
    pub(super) fn lend(&mut self, which: Kept, fd: BorrowedFd<'a>) -> &mut Self {
        self.request.lent[which as usize] = Some(fd);
        self.link_setting_aside().set(Slot::CheckLentDescriptors, (), |(), context| {
            for (index, fd) in context.request.lent.iter().enumerate() {
                // A number that is closed could become that of a descriptor of our own.
                let check = |fd: BorrowedFd<'_>| sys::is_close_on_exec(fd.as_raw_fd() as u32);
                fd.map(check).transpose().map_err(Error::at(Kept::step_of(index)))?;
            }
            context.layout.keep_lent(&context.request.lent);
            Ok(())
        })
    }

    // Each of these links steps that do nothing unless the final command calls for them.

    /// For each option that lends a descriptor, or that maps one to a number which the child may be keeping.
    pub(super) fn link_setting_aside(&mut self) -> &mut Self {
        self.set(Slot::SetKeptAside, (), |(), context| Ok(context.table()?.set_kept_aside()?))
    }

    /// For whatever may have the child fetch descriptors from the caller. Those can land at any number.
    pub(super) fn link_fetching(&mut self) -> &mut Self {
        self.link_setting_aside().set(Slot::FetchDescriptors, (), |(), context| {
            context
                .table()?
                .fetch()
                .map_err(|errno| Error::new(Step::Descriptors, errno, Cause::NoFetch))
        })
    }

    /// For each option that may need a handshake or a pidfd.
    pub(super) fn link_handshake(&mut self) -> &mut Self {
        Error::link_flag_causes();
        self.maker = handshake::make_in_any_way;
        self.set(Slot::CloseCallersEnd, (), handshake::close_callers_end);
        self.set(Slot::Handshake, (), handshake::await_go)
    }

    /// For each option whose child makes a descriptor for its handle.
    pub(super) fn link_descriptors_for_handle(&mut self) -> &mut Self {
        self.link_handshake().set(Slot::ReceiveDescriptors, (), handshake::receive_descriptors)
    }

    /// For each option that may need close-on-exec descriptors closed before the exec.
    pub(super) fn link_early_close(&mut self) -> &mut Self {
        self.set(Slot::CloseCloseOnExec, (), close_early)
    }
}

/// Closes what exec would, so that neither a link of /proc nor a child that is held up keeps it in reach.
fn close_early((): (), context: &Context<'_>) -> Result<(), Error> {
    let request = context.request;
    let is_exposed = request.changes_credentials()
        || request.has_foreign_paths()
        || !request.joined.is_empty()
        || request.cgroup.is_some();
    let is_held_up = context.plan.launch.has_handle() || request.may_return_before_exec();
    // A hook may rely on any of them, and so may a caller whose `exec` fails.
    if !is_held_up && (!is_exposed || request.has_hook || context.plan.launch == Launch::Exec) {
        return Ok(());
    }
    // After a join, /proc and /dev/fd may be anything.
    let is_needed = |fd| request.joined.is_empty() && request.names_descriptor(fd);
    Ok(context.table()?.close_close_on_exec(request.inherit_fds, is_needed)?)
}

impl fmt::Debug for Command<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let program = &self.request.program;
        let (path, args) = (program.path, program.args.iter());
        #[cfg(feature = "alloc")]
        let (path, args) = (
            self.owned.program.as_deref().unwrap_or(path),
            args.chain(self.owned.args.iter().map(|arg| &arg[..])),
        );
        write!(f, "Command(\"{}\"", path.escape_ascii())?;
        { args }.try_for_each(|arg| write!(f, " \"{}\"", arg.escape_ascii()))?;
        f.write_str(")")
    }
}

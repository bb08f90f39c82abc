//! `Command`: a request, and a slot for each step.

use core::ffi::c_void;
use core::fmt;

use static_assertions::assert_impl_all;

use super::action::{Action, StepFn};
use super::context::{Context, Report, Request};
use super::order::{Phase, SLOTS, Slot};
use crate::error::Error;
use crate::raw::CloneArgs;
use crate::sys::arch::Entry;
use crate::task::Child;

type Launch = unsafe fn(CloneArgs, Entry, *mut c_void) -> Result<Child, Error>;
type Intermediate = unsafe fn(&Command<'_>, &Context<'_>, CloneArgs) -> Result<Child, Error>;
#[cfg(feature = "std")]
type Spawn = fn(&Command<'_>) -> Result<Child, Error>;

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
    pub(super) request: Request<'a>,
    actions: [Option<Action<'a>>; SLOTS],
    /// The way to make a child with a pidfd, if one is wanted.
    pub(super) launch_with_pidfd: Option<Launch>,
    /// The way to make the child from an intermediate process, if an option may need that.
    pub(super) intermediate: Option<Intermediate>,
    /// Takes the place of `spawn`, for a feature that has to complete the command first.
    #[cfg(feature = "std")]
    pub(crate) complete_and_spawn: Option<Spawn>,
}

assert_impl_all!(Command<'_>: Send, Sync);

impl<'a> Command<'a> {
    #[inline]
    pub(super) fn with_no_steps(request: Request<'a>) -> Self {
        Self {
            request,
            actions: [None; SLOTS],
            launch_with_pidfd: None,
            intermediate: None,
            #[cfg(feature = "std")]
            complete_and_spawn: None,
        }
    }

    /// Has each spawn call `step` with `value`, at the place that `slot` has in the order.
    #[inline]
    pub(super) fn set<T: Copy + Send + Sync + 'a>(
        &mut self,
        slot: Slot,
        value: T,
        step: impl StepFn<T>,
    ) -> &mut Self {
        self.actions[slot as usize] = Some(Action::new(value, step));
        self
    }

    /// Fills `slot` with a step that takes no value, or empties it.
    #[inline]
    pub(super) fn set_if(&mut self, wanted: bool, slot: Slot, step: impl StepFn<()>) -> &mut Self {
        self.actions[slot as usize] = wanted.then(|| Action::new((), step));
        self
    }

    #[inline]
    pub(super) fn has(&self, slot: Slot) -> bool {
        self.actions[slot as usize].is_some()
    }

    /// Takes the steps of `phase`, up to the first that fails. A child notes each in its `report`.
    pub(super) fn run(
        &self,
        phase: Phase,
        context: &Context<'_>,
        report: Option<&Report>,
    ) -> Result<(), Error> {
        for &(slot, step) in phase {
            if let Some(action) = &self.actions[slot as usize] {
                report.inspect(|report| report.step.set(step));
                action.run(context).map_err(|error| error.or_at(step))?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Command<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Command(")?;
        write!(f, "\"{}\"", self.request.program.path.escape_ascii())?;
        self.request
            .program
            .args
            .iter()
            .try_for_each(|arg| write!(f, " \"{}\"", arg.escape_ascii()))?;
        f.write_str(")")
    }
}

//! `Command`: a request, and a slot for each step.

use core::ffi::c_void;
use core::fmt;

use static_assertions::assert_impl_all;

use super::action::{Action, StepFn, Value};
#[cfg(feature = "alloc")]
use super::context::Owned;
use super::context::{Context, Kept, Report, Request, Room, check_open, close_close_on_exec};
use super::order::{Phase, SLOTS, Slot};
use crate::error::Error;
use crate::raw::CloneArgs;
#[cfg(feature = "alloc")]
use crate::sys::Errno;
use crate::sys::arch::Entry;
use crate::task::Child;
use crate::types::BorrowedFd;
#[cfg(feature = "alloc")]
use crate::types::OwnedFd;

type Launch = unsafe fn(CloneArgs, Entry, *mut c_void) -> Result<Child, Error>;
type LaunchAtGate = unsafe fn(&Command<'_>, &Context<'_>, CloneArgs) -> Result<Child, Error>;
/// Spawns or starts the command that it is given.
#[cfg(feature = "alloc")]
pub(super) type Launcher<'a> = dyn FnMut(&Command<'_>) -> Result<(), Error> + 'a;
#[cfg(feature = "alloc")]
type Lend = fn(&Command<'_>, &mut Launcher<'_>) -> Result<[Option<OwnedFd>; 3], Error>;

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
/// 5. Set the hostname, bring loopback up, make mounts private, apply the [mounts](Self::mounts), change
///    the root, and mount /proc.
/// 6. Set limits, the nice value, the scheduling policy, the CPU affinity and the I/O priority.
/// 7. Set the bounding set, groups, the gid, the uid, ambient capabilities, securebits and `no_new_privs`.
/// 8. Arm the parent-death signal, reset signal actions, and set the mask.
/// 9. Change the working directory, set the umask, and open paths onto descriptors.
/// 10. Run the hook, enforce the Landlock ruleset, ask to be traced, install the seccomp filter, and exec.
///
/// # Cost
///
/// By default a spawn takes the same time however much memory the caller has and however many
/// descriptors are open. These cases cost more:
///
/// | Case | Cost |
/// |---|---|
/// | The options that [`share_memory`](Self::share_memory) lists, unless it is set | Page tables are copied, as by `fork` |
/// | A time namespace; [`oom_score_adj`](Self::oom_score_adj); [`FdMap::open`](crate::FdMap::open) with mounts, a new root or a joined mount namespace; `start` with a hook; a build with a sanitizer | The same, always |
/// | [`start`](Self::start); [`inherit_fds`](Self::inherit_fds); [`uid_map`](Self::uid_map), [`gid_map`](Self::gid_map) or allowing [`setgroups`](Self::setgroups); no `close_range` | The descriptor table is copied |
/// | Joining a PID namespace; both joining and creating namespaces; `start` with a [`cgroup`](Self::cgroup) | The same, and a short-lived intermediate process |
/// | Any other option that takes a descriptor; [`fds`](Self::fds), with neither `pidfd_getfd` nor [reserved numbers](crate::FdMap::reserve_low_numbers) | The descriptor table is copied up to the highest one needed |
/// | No /proc, and either no `close_range`, or `inherit_fds` with `start` or a change of ids, root or namespaces | A call for each number below the hard `RLIMIT_NOFILE` |
/// | No clone3 | A call for each signal, to reset handlers |
///
/// The intermediate process takes the next free PID, which [`set_tid`](Self::set_tid) then cannot have.
/// A join that needs one fails with `EOPNOTSUPP` in a caller that has itself unshared or joined a PID
/// namespace for its children.
#[derive(Clone)]
pub struct Command<'a> {
    pub(super) request: Request<'a>,
    actions: [Option<Action<'a>>; SLOTS],
    // Two other ways to make the child. The options that may need one put it here.
    pub(super) launch_with_pidfd: Option<Launch>,
    pub(super) launch_at_gate: Option<LaunchAtGate>,
    #[cfg(feature = "alloc")]
    pub(super) owned: Owned<'a>,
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
            actions: [None; SLOTS],
            launch_with_pidfd: None,
            launch_at_gate: None,
            #[cfg(feature = "alloc")]
            owned: Owned::default(),
            #[cfg(feature = "alloc")]
            lend_owned: None,
        }
    }

    /// A copy with only what this command borrows.
    pub(super) fn without_owned(&self) -> Self {
        Self {
            actions: self.actions,
            launch_with_pidfd: self.launch_with_pidfd,
            launch_at_gate: self.launch_at_gate,
            ..Self::with_no_steps(self.request.clone())
        }
    }

    /// Has each spawn call `step` with `value`, at the place that `slot` has in the order.
    #[inline(always)]
    pub(super) fn set<T: Value + 'a>(
        &mut self,
        slot: Slot,
        value: T,
        step: impl StepFn<T>,
    ) -> &mut Self {
        slot.step().link_texts();
        self.actions[slot as usize] = Some(Action::new(value, step));
        self
    }

    /// Fills `slot` with a step that takes no value, or empties it.
    #[inline(always)]
    pub(super) fn set_if(&mut self, wanted: bool, slot: Slot, step: impl StepFn<()>) -> &mut Self {
        slot.step().link_texts();
        self.actions[slot as usize] = wanted.then(|| Action::new((), step));
        self
    }

    #[inline]
    pub(super) fn has(&self, slot: Slot) -> bool {
        self.actions[slot as usize].is_some()
    }

    /// Sets aside `size` bytes of the context's room for the step in `slot`.
    #[inline]
    pub(super) fn reserve(&mut self, slot: Slot, size: usize) -> &mut Self {
        self.actions[slot as usize].iter_mut().for_each(|action| action.room_size = size);
        self
    }

    /// Has the child keep a descriptor of the caller's, for a step to use.
    pub(super) fn lend(&mut self, which: Kept, fd: BorrowedFd<'a>) -> &mut Self {
        self.request.lent[which as usize] = Some(fd);
        self.set(Slot::CheckLentDescriptors, (), |(), context| {
            for (index, fd) in context.request.lent.iter().enumerate() {
                if let Some(fd) = fd.map(|fd| fd.as_raw_fd()) {
                    // A number that is closed could become that of a descriptor of our own.
                    check_open(fd).map_err(Error::at(Kept::step_of(index)))?;
                    context.descriptors.kept[index].set(fd);
                }
            }
            Ok(())
        })
    }

    /// For each option after which others could reach the descriptors that exec has yet to close.
    pub(super) fn close_early(&mut self) -> &mut Self {
        self.set(Slot::CloseCloseOnExec, (), |(), context| {
            let request = context.request;
            if request.uses_close_on_exec() {
                return Ok(());
            }
            Ok(close_close_on_exec(&context.descriptors, request.inherit_fds)?)
        })
    }

    /// The bytes that a context's room needs.
    pub(super) fn room_size(&self) -> Result<usize, Error> {
        let sizes = self.actions.iter().flatten().map(|action| action.room_size);
        let room = Room::for_measuring();
        self.request.program.lay_out(&room)?;
        Ok(sizes.fold(room.used(), usize::saturating_add))
    }

    /// Copies all that the command borrows into `room`, and points the command there.
    ///
    /// # Safety
    /// The command is not used once the room's memory is gone.
    pub(super) unsafe fn relocate(&mut self, room: &Room) {
        // SAFETY: the caller's contract.
        unsafe {
            self.request.relocate(room);
            self.actions.iter_mut().flatten().for_each(|action| action.relocate(room));
        }
    }

    /// Calls `launch` with this command, or with a copy that borrows what this one owns. `child_of` finds
    /// the handle that gets the caller's ends of any pipes.
    #[inline]
    pub(super) fn launch_with<T>(
        &self,
        launch: impl Fn(&Command<'_>) -> Result<T, Error>,
        #[cfg_attr(not(feature = "alloc"), expect(unused_variables))] child_of: fn(
            &mut T,
        )
            -> Option<
            &mut Child,
        >,
    ) -> Result<T, Error> {
        #[cfg(feature = "alloc")]
        if let Some(lend_owned) = self.lend_owned {
            let mut launched = None;
            let pipes = lend_owned(self, &mut |copy| launch(copy).map(|new| launched = Some(new)))?;
            let mut launched = launched.ok_or(Errno::CHILD)?;
            if let Some(child) = child_of(&mut launched) {
                [child.stdin, child.stdout, child.stderr] = pipes;
            }
            return Ok(launched);
        }
        launch(self)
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
                report.inspect(|report| report.begin(step));
                action.run(context).map_err(|error| error.or_at(step))?;
            }
        }
        Ok(())
    }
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

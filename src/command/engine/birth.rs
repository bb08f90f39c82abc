//! Making the child: its memory, the clone, and its first function.

use core::ffi::{c_int, c_void};
use core::ptr;

use crate::command::context::{Attempt, Context, OwnTable};
use crate::command::order::{BECOME_THE_PROGRAM, BEFORE_CLONE, BEFORE_UNSHARE, ENTER, Phase};
use crate::command::plan::{
    Birth, ExitSignal, Handlers, Handshake, Mask, Memory, Plan, Table, Wake,
};
use crate::command::request::Kept;
use crate::command::steps::Steps;
use crate::error::{Cause, Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys::{Errno, arch::Entry};
use crate::task::stack::DEFAULT_SIZE;
use crate::task::{self, Child};
use crate::types::{AllBlocked, Pid, Signal};

/// The stack for the crate's own steps. It is small, because a caller that locks its memory pays for
/// every byte. A debug build's frames are larger, and a sanitizer's many times so.
pub(super) const STACK_SIZE: usize = match (cfg!(sanitized), cfg!(debug_assertions)) {
    (true, _) => DEFAULT_SIZE,
    (false, true) => 160 << 10,
    (false, false) => 96 << 10,
};

pub(super) const NO_UNSHARE: Error = Error::new(Step::Descriptors, Errno::NOSYS, Cause::NoUnshare);

/// What a new process works from. It lives in the arena.
#[repr(C)]
pub(super) struct Job<'a> {
    pub steps: &'a Steps<'a>,
    /// The lowest byte and the size of the child's stack.
    pub stack: (*mut u8, usize),
    pub attempt: Attempt<'a>,
}

impl<'a> Job<'a> {
    #[inline(never)]
    pub fn run(
        &'a self,
        phase: Phase,
        table: Option<OwnTable<'a>>,
        child: Option<&Child>,
    ) -> Result<(), Error> {
        // SAFETY: an attempt has no cell in which a step could leave a reference to the child.
        let child = child.map(|child| unsafe { &*ptr::from_ref(child) });
        self.steps.run(phase, &Context { attempt: &self.attempt, table, child })
    }

    /// What the plan says of the clone that the caller makes.
    #[inline]
    pub fn args(&self) -> CloneArgs {
        let (plan, mut flags) = (&self.attempt.plan, CloneFlags::empty());
        flags.set(CloneFlags::VM, plan.memory == Memory::Shared);
        flags.set(CloneFlags::FILES, plan.table != Table::Copied);
        flags.set(CloneFlags::CLEAR_SIGHAND, plan.handlers == Handlers::ResetByClone);
        CloneArgs::new(flags)
            .exit_signal((plan.exit_signal == ExitSignal::Sigchld).then_some(Signal::CHLD))
    }

    /// Makes the child, with `args` and what only a clone can give it. An intermediate process has a `table`.
    ///
    /// # Safety
    /// This is called once. The job, its stack and all that it borrows stay until the child has left them.
    pub unsafe fn make_child(
        &'a self,
        mut args: CloneArgs,
        table: Option<OwnTable<'a>>,
    ) -> Result<Pid, Error> {
        let Attempt { request, plan, report, notes, .. } = &self.attempt;
        self.run(BEFORE_CLONE, table, None)?;
        report.begin(Step::Clone);
        let mut unshared = CloneFlags::empty();
        // A namespace's offsets are fixed once a process is in it, as a cloned child would be.
        unshared.set(CloneFlags::NEWTIME, request.has_time_offsets);
        unshared.set(CloneFlags::NEWUSER, notes.has_user_namespace.get());
        let cgroup = table.as_ref().map_or(request.cgroup, |table| table.kept(Kept::Cgroup));
        args = args.with(request.created - unshared).placed(request.set_tid, cgroup);
        if plan.memory == Memory::Shared {
            args = args.with(CloneFlags::CHILD_CLEARTID).child_tid(report.in_memory.as_ptr());
        }
        // SAFETY: the caller's contract.
        unsafe { self.clone(&args.stack(self.stack.0, self.stack.1), become_the_program) }
    }

    /// Makes a process that starts in `entry`, and has the job as its argument.
    ///
    /// # Safety
    /// `args` has a free stack. That, the job and all that it borrows stay until the process has left them.
    pub unsafe fn clone(&self, args: &CloneArgs, entry: Entry) -> Result<Pid, Error> {
        let blocked = (self.attempt.plan.mask == Mask::Full).then(AllBlocked::new);
        let _blocked = blocked.transpose().map_err(Error::at(Step::Signals))?;
        // SAFETY: the caller's contract.
        unsafe { task::launch::launch(args, entry, ptr::from_ref(self).cast_mut().cast()) }
    }

    /// Gets a descriptor table of its own, and takes the first steps.
    ///
    /// # Safety
    /// This is the process that the caller has made.
    pub unsafe fn enter(&'a self) -> Result<OwnTable<'a>, Error> {
        // SAFETY: the caller's contract, and the plan says how the process was cloned.
        let table = unsafe {
            match self.attempt.plan.table {
                Table::Copied => OwnTable::new(&self.attempt.layout),
                Table::Fetched | Table::Trimmed => {
                    self.run(BEFORE_UNSHARE, None, None)?;
                    OwnTable::unshare(&self.attempt.layout).map_err(|_| NO_UNSHARE)?
                }
            }
        };
        let Plan { wake, handshake, .. } = self.attempt.plan;
        self.run(ENTER, Some(table), None).map(|()| table).map_err(|error| {
            match (error.errno(), wake, handshake) {
                // Without the pipe there may be enough numbers.
                (Errno::MFILE, Wake::Hangup, Handshake::None) => {
                    Error::new(error.step(), Errno::MFILE, Cause::NoPipe)
                }
                _ => error,
            }
        })
    }
}

unsafe extern "C" fn become_the_program(job: *mut c_void) -> c_int {
    // SAFETY: `Job::clone` passed the job, which outlives this child's use of it. An intermediate process
    // has taken the first steps, and has given the child a copy of its table.
    let (job, table) = unsafe {
        let job = &*job.cast::<Job<'_>>();
        let is_direct = job.attempt.plan.birth == Birth::Direct;
        (job, if is_direct { job.enter() } else { Ok(OwnTable::new(&job.attempt.layout)) })
    };
    if let Err(error) = table.and_then(|table| job.run(BECOME_THE_PROGRAM, Some(table), None)) {
        job.attempt.report.error.set(error);
    }
    127
}

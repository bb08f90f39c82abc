//! What a step may touch.

mod closing;
mod descriptors;
mod in_place;
mod placing;
mod report;

use core::cell::{Cell, OnceCell};
use core::ops::Deref;

pub(super) use self::descriptors::{Layout, OwnTable, Placement};
pub(super) use self::report::{Report, SharedReport};
use super::plan::{Plan, Table};
use super::request::{Kept, Request};
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno, Prctl, Vector};
use crate::task::low_numbers::LowNumbers;
use crate::task::{Child, Extras};
use crate::types::arena::Arena;
use crate::types::{AllBlocked, BorrowedFd, OwnedFd};

/// The state of one attempt at a spawn. It lives in the arena.
///
/// A child that shares memory works on this very value while the caller runs. So from the clone on,
/// each cell belongs to one side: the arena and the layout to the child, and each note as it says.
#[repr(C)] // What every spawn uses comes first, where it takes less code to reach.
pub(super) struct Attempt<'a> {
    pub request: &'a Request<'a>,
    pub plan: Plan,
    pub report: &'a Report,
    pub arena: Arena<'a>,
    pub argv: Vector,
    pub envp: Vector,
    pub layout: Layout<'a>,
    pub notes: Notes<'a>,
}

impl Attempt<'_> {
    /// In the caller: has the child fetch high descriptors, if it may.
    pub fn allow_fetching(&self) {
        // A filter may kill for `pidfd_getfd`.
        if self.plan.table == Table::Fetched && sys::prctl(Prctl::GetSeccomp, 0, 0) == Ok(0) {
            self.layout.fetch_from.set(sys::getpid().ok().zip(sys::gettid().ok()));
        }
    }

    #[inline]
    pub fn is_in_hook(&self) -> bool {
        self.request.has_hook && self.report.step() == Step::Hook
    }

    /// The error of a child that has ended with no word.
    pub fn killed(&self) -> Error {
        let (step, cause) = match self.report.step() {
            Step::Exec if self.request.has_filter() => (Step::Exec, Cause::KilledByFilter),
            Step::Clone if self.request.cgroup.is_some() => (Step::Clone3, Cause::KilledAtBirth),
            step => (step, Cause::Killed),
        };
        Error::new(step, Errno::CANCELED, cause)
    }
}

/// An attempt, as one of its processes has it.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub attempt: &'a Attempt<'a>,
    /// The caller has none, so that no step can close a descriptor of its.
    pub table: Option<OwnTable<'a>>,
    /// In the process that made the child, once there is one.
    pub child: Option<&'a Child>,
}

impl<'a> Deref for Context<'a> {
    type Target = Attempt<'a>;

    #[inline]
    fn deref(&self) -> &Attempt<'a> {
        self.attempt
    }
}

impl<'a> Context<'a> {
    #[inline]
    pub fn table(&self) -> Result<OwnTable<'a>, Errno> {
        self.table.ok_or(Errno::BADF)
    }

    #[inline]
    pub fn child(&self) -> Result<&Child, Errno> {
        self.child.ok_or(Errno::CHILD)
    }

    #[inline]
    pub fn kept(&self, which: Kept) -> Option<BorrowedFd<'_>> {
        self.table.as_ref()?.kept(which)
    }
}

type Sources<'a> = (&'a mut [Option<OwnedFd>], &'a [u32]);

/// The source of a mount, as the caller has looked it up for the child.
#[derive(Default)]
pub(super) enum Found {
    #[default]
    Unknown,
    Absent,
    /// A file in the child's own tree.
    File(OwnedFd),
    /// A mount that is attached nowhere.
    Mount(OwnedFd),
}

/// What one step leaves for a later one.
#[derive(Default)]
pub(super) struct Notes<'a> {
    // Written before the clone, and then only read.
    /// The caller's PID, and why there is no pidfd for it.
    pub caller: Cell<(i32, Option<Errno>)>,
    /// The effective uid and gid of the process that made the child.
    pub own_ids: Cell<[u32; 2]>,
    /// Whether the intermediate process has made the new user namespace itself.
    pub has_user_namespace: Cell<bool>,
    /// Where the child is to write its PID.
    pub pid_digits: Cell<&'a [*mut u8]>,

    // The caller's.
    /// Its end of the sync socket.
    pub socket: Cell<Option<BorrowedFd<'a>>>,
    /// The process group that had the terminal's foreground.
    pub foreground: Cell<Option<i32>>,
    held: OnceCell<Held>,
    /// Set by whatever reaches `held`, so that a program with no such code does not link it.
    release: Cell<Option<fn(&Held)>>,

    // The child's.
    /// Whether the child has become another user, other than root.
    pub is_demoted: Cell<bool>,
    /// Whether the parent-death signal is armed already.
    pub is_armed: Cell<bool>,
    /// The child's own effective capabilities, and those that the program will have.
    pub effective: Cell<[u64; 2]>,
    /// By entry, the sources of mounts that were taken before a join, and their attributes.
    pub sources: Cell<Option<Sources<'a>>>,
    /// By entry, what the caller has found for the list of mounts.
    pub found: Cell<&'a mut [Found]>,
    /// Whether the list of mounts has taken care of `mount_proc`.
    pub has_proc: Cell<bool>,
    /// A `NOFILE` limit that is yet to be set.
    pub last_limit: Cell<Option<[u64; 2]>>,
}

/// What the caller holds until the spawn is over.
#[derive(Default)]
pub(super) struct Held {
    pub low_numbers: Cell<Option<LowNumbers>>,
    /// Of the sync socket.
    pub childs_end: Cell<Option<OwnedFd>>,
    pub caller_pidfd: Cell<Option<OwnedFd>>,
    /// Our own descriptor for the terminal whose foreground the child takes.
    pub terminal: Cell<Option<OwnedFd>>,
    pub devices: Cell<Option<OwnedFd>>,
    /// For the child's handle.
    pub extras: Cell<Extras>,
    /// Keeps `SIGCHLD` blocked while a traced child is spawned.
    pub blocked: Cell<Option<AllBlocked>>,
}

impl Notes<'_> {
    /// Only for the caller.
    pub fn held(&self) -> &Held {
        self.release.set(Some(|held| {
            held.low_numbers.set(None);
            [&held.childs_end, &held.caller_pidfd, &held.terminal, &held.devices]
                .into_iter()
                .for_each(|fd| fd.set(None));
            held.extras.take();
            held.blocked.set(None);
        }));
        self.held.get_or_init(Held::default)
    }

    #[inline]
    pub fn release(&self) {
        self.release.get().zip(self.held.get()).inspect(|(release, held)| release(held));
    }
}

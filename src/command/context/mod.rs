//! What a step may touch.

mod closing;
mod descriptors;
mod fd_map;
mod low_numbers;
#[cfg(feature = "alloc")]
mod owned;
mod program;
mod report;
mod request;
mod room;
mod strategy;

use core::cell::Cell;

pub(super) use self::closing::{close_close_on_exec, close_the_rest};
pub(super) use self::descriptors::{FIRST_EXTRA, Kept, Placement, Table, check_open, close};
pub use self::fd_map::FdMap;
pub(super) use self::fd_map::Source;
use self::low_numbers::LowNumbers;
#[cfg(feature = "alloc")]
pub use self::owned::Stdio;
#[cfg(feature = "alloc")]
pub(super) use self::owned::{Owned, Stream};
pub(super) use self::program::Program;
pub(super) use self::report::{Report, SharedReport};
pub(super) use self::request::{Mapping, Request, names_descriptor};
pub(super) use self::room::{Relocate, Room, borrows_no_memory};
pub(super) use self::strategy::{SHORTCUT_FAILED, SpawnStrategy};
use crate::error::Error;
use crate::raw::CloneFlags;
use crate::sys::{Errno, Vector};
use crate::types::{AllBlocked, OwnedFd};

/// The state of one attempt at a spawn.
///
/// A child that shares memory works on this very value while the caller runs. So from the clone on,
/// each cell belongs to one side: the table to the child, and each note to the side that it names.
pub(super) struct Context<'a> {
    pub(super) request: &'a Request<'a>,
    pub(super) strategy: SpawnStrategy,
    pub(super) report: &'a Report,
    pub(super) room: Room,
    pub(super) argv: Vector,
    pub(super) envp: Vector,
    pub(super) descriptors: Table<'a>,
    pub(super) notes: Notes,
}

/// What one step leaves for a later one.
#[derive(Default)]
pub(super) struct Notes {
    // Written before the clone, and then only read.
    /// The caller's PID, and why there is no pidfd for it.
    pub(super) caller: Cell<(i32, Option<Errno>)>,
    /// The caller's end of the gate.
    pub(super) callers_end: Cell<Option<i32>>,
    /// The effective uid and gid of the process that made the child.
    pub(super) own_ids: Cell<[u32; 2]>,
    /// The namespaces that come from `unshare`, and so are left out of the clone.
    pub(super) unshared: Cell<CloneFlags>,
    /// Where the child is to write its PID.
    pub(super) pid_digits: Cell<Option<*mut u8>>,

    // The caller's.
    pub(super) low_numbers: LowNumbers,
    pub(super) caller_pidfd: Cell<Option<OwnedFd>>,
    /// Keeps `SIGCHLD` blocked while a traced child is spawned.
    pub(super) blocked: Cell<Option<AllBlocked>>,
    /// The process group that had the terminal's foreground, and our own descriptor for the terminal.
    pub(super) foreground: Cell<Option<i32>>,
    pub(super) terminal: Cell<Option<OwnedFd>>,
    /// The child's PID and its pidfd. The intermediate process writes this first, if there is one.
    pub(super) child: Cell<(i32, Option<i32>)>,

    // The child's.
    /// Whether the child has become another user, other than root.
    pub(super) is_demoted: Cell<bool>,
    /// The ambient capabilities that were asked for.
    pub(super) ambient: Cell<u64>,
    /// Whether the parent-death signal is armed already.
    pub(super) is_armed: Cell<bool>,
    /// A `NOFILE` limit that is yet to be set.
    pub(super) last_limit: Cell<Option<[u64; 2]>>,
}

impl<'a> Context<'a> {
    /// Lays out the program's arguments and environment in `room`.
    #[inline]
    pub(super) fn new(
        request: &'a Request<'a>,
        strategy: SpawnStrategy,
        report: &'a Report,
        room: Room,
    ) -> Result<Self, Error> {
        let (argv, envp) = request.program.lay_out(&room)?;
        let (descriptors, notes) = (Table::new(), Notes::default());
        Ok(Self { request, strategy, report, room, argv, envp, descriptors, notes })
    }
}

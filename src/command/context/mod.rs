//! What a step may touch.

mod descriptors;
mod report;
mod request;
mod strategy;

use core::cell::{Cell, OnceCell};

pub(super) use self::descriptors::{FIRST_EXTRA, Placement, Table, check_open, close};
pub(super) use self::report::{Report, SharedReport, killed};
pub(super) use self::request::{Kept, Mapping, Program, Request};
pub(super) use self::strategy::{HostFeature, SHORTCUT_FAILED, SpawnStrategy};
use crate::sys::{Errno, Vector};
use crate::types::OwnedFd;
use crate::types::text::Text;

/// The state of one attempt at a spawn. The caller does not touch it while the child can.
pub(super) struct Context<'a> {
    pub(super) request: &'a Request<'a>,
    pub(super) strategy: SpawnStrategy,
    pub(super) report: &'a Report,
    pub(super) argv: Vector,
    pub(super) envp: Vector,
    pub(super) descriptors: Table<'a>,
    pub(super) notes: Notes,
}

/// What one step leaves for a later one.
#[derive(Default)]
pub(super) struct Notes {
    /// The caller's PID and a pidfd for it, by which the child can tell whether it is alive.
    pub(super) caller: OnceCell<(Result<i32, Errno>, Result<OwnedFd, Errno>)>,
    /// The process group that had the terminal's foreground.
    pub(super) foreground: Cell<Option<i32>>,
    /// The effective uid and gid of the process that made the child.
    pub(super) own_ids: Cell<[u32; 2]>,
    /// Whether the child has become another user, other than root.
    pub(super) is_demoted: Cell<bool>,
    /// The child's PID, once it has execed.
    pub(super) child: Cell<i32>,
    /// The child's name in /proc.
    pub(super) child_name: OnceCell<Text<16>>,
    /// The pipes at which the child waits for its id maps: to the intermediate process, from it, and
    /// that process's end of the second.
    pub(super) gate: Cell<Option<[i32; 3]>>,
}

//! The parts of a command that the choice of a strategy, or more than one step, depends on.

use super::descriptors::Kept;
use super::program::Program;
use super::room::{Relocate, Room};
use crate::raw::CloneFlags;
use crate::types::{BorrowedFd, SignalSet};

#[derive(Clone, Default)]
pub(in crate::command) struct Request<'a> {
    // These three borrow memory, and `relocate` must cover any more that do.
    pub program: Program<'a>,
    pub set_tid: &'a [i32],
    /// For uids, and for gids.
    pub id_maps: [Option<Mapping<'a>>; 2],

    /// The caller's descriptors that steps use, by `Kept`.
    pub lent: [Option<BorrowedFd<'a>>; Kept::LENT],
    pub cgroup: Option<BorrowedFd<'a>>,
    pub wants_pidfd: bool,
    pub inherit_fds: bool,
    pub opens_paths: bool,
    /// Whether a path of the caller's names a descriptor outright, as `/proc/self/fd/7` does.
    pub names_descriptor: bool,
    pub created: CloneFlags,
    pub joined: CloneFlags,
    pub keep_propagation: bool,
    pub mount_proc: bool,
    pub chroots: bool,
    pub has_mounts: bool,
    pub sets_oom_score: bool,
    pub setgroups: Option<bool>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub keep_groups: bool,
    pub securebits: u32,
    /// What the caller has said of `no_new_privs`, if anything.
    pub no_new_privs: Option<bool>,
    pub has_filter: bool,
    pub share_memory: bool,
    pub setsid: bool,
    /// The existing process group that the child enters, or 0.
    pub joined_group: i32,
    pub signal_mask: SignalSet,
    pub default_signals: SignalSet,
    pub keep_sigpipe: bool,
    pub watches_caller: bool,
    pub traced: bool,
    pub has_hook: bool,
    /// Whether this is for `start` or `start_held`, and whether for the second.
    pub is_started: bool,
    pub is_held: bool,
    /// Whether the child must be born with only its own descriptors, because it may be born frozen.
    pub sheds_descriptors_first: bool,
}

#[derive(Clone, Copy)]
pub(in crate::command) enum Mapping<'a> {
    /// The caller's effective id, as this id. The child may write such a map itself.
    Own(u32),
    /// The first id inside, the first outside, and the count, of each range.
    Ranges(&'a [[u32; 3]]),
}

impl Request<'_> {
    /// Whether the child creates or joins a namespace of any of these kinds.
    #[inline]
    pub fn enters(&self, kinds: CloneFlags) -> bool {
        (self.created | self.joined).intersects(kinds)
    }

    /// Whether the child joins a namespace whose processes could otherwise read its memory.
    #[inline]
    pub fn hides_memory(&self) -> bool {
        self.joined.intersects(flags!(NEWUSER | NEWPID))
    }

    #[inline]
    pub fn changes_credentials(&self) -> bool {
        self.uid.is_some() || self.gid.is_some() || self.joined.contains(CloneFlags::NEWUSER)
    }

    /// Whether the child resolves paths in a tree that is not the caller's.
    #[inline]
    pub fn has_foreign_paths(&self) -> bool {
        self.chroots || self.has_mounts || self.joined.contains(CloneFlags::NEWNS)
    }

    /// Whether the list of mounts takes care of `mount_proc` too.
    pub fn mounts_proc_with_the_list(&self) -> bool {
        self.mount_proc && self.has_mounts && !self.chroots
    }

    /// For each setter that takes a path which the child resolves.
    pub fn note_path(&mut self, path: &[u8]) {
        self.names_descriptor |= names_descriptor(path);
    }

    /// Whether the caller may be relying on close-on-exec descriptors that the child inherits.
    pub fn uses_close_on_exec(&self) -> bool {
        let by_path = self.names_descriptor || names_descriptor(self.program.path);
        self.has_hook && !self.is_started || by_path && self.joined.is_empty() && !self.is_held
    }

    /// Whether the child gets a copy of the caller's memory, rather than share it.
    #[inline]
    pub fn needs_own_memory(&self) -> bool {
        // The first three would clear the caller's dumpable flag. In a cgroup, where a held child may be
        // put too, the OOM killer would take the caller along with the child.
        let could_harm_caller = self.changes_credentials()
            || self.hides_memory()
            || self.has_filter
            || self.cgroup.is_some()
            || self.is_held;
        could_harm_caller && !self.share_memory
            || self.enters(CloneFlags::NEWTIME)
            // The kernel gives the score to every process that shares the memory.
            || self.sets_oom_score
            // A link to /proc/self/mem would hand the program the caller's memory.
            || self.opens_paths && self.has_foreign_paths()
            // What a hook borrows cannot be copied piece by piece.
            || self.has_hook && self.is_started
            // A sanitizer's records of the stack and the thread would be shared too.
            || cfg!(sanitized)
    }

    /// The child has no capabilities in the parent namespace, and so cannot write these id maps.
    #[inline]
    pub fn maps_ids_from_outside(&self) -> bool {
        self.setgroups == Some(true)
            || self.id_maps.iter().any(|map| matches!(map, Some(Mapping::Ranges(_))))
    }

    /// Whether the child has to be made by a process that has taken the first steps for it.
    #[inline]
    pub fn needs_intermediate(&self) -> bool {
        self.joined.contains(CloneFlags::NEWPID)
            || !self.joined.is_empty() && !self.created.is_empty()
            || self.sheds_descriptors_first
    }

    /// Whether the caller waits for the child to reach the gate. An intermediate process has taken the
    /// steps of `ENTER` already, and a child in a cgroup may be frozen.
    pub fn reports_arrival(&self) -> bool {
        self.is_held && !self.needs_intermediate() && self.cgroup.is_none()
    }

    /// Whether the child waits at a gate on any host. See `spawn/gate.rs`.
    #[inline]
    pub fn always_has_gate(&self) -> bool {
        self.is_started || self.needs_intermediate() || self.maps_ids_from_outside()
    }

    /// As [`Relocate::relocate`].
    ///
    /// # Safety
    /// The request is not used once the room's memory is gone.
    pub unsafe fn relocate(&mut self, room: &Room) {
        let Program {
            path,
            search_path,
            arg0,
            args,
            environ,
            extra_environ,
            pid_variable,
            spare_pointers: _,
        } = &mut self.program;
        // SAFETY: the caller's contract.
        unsafe {
            [path, arg0]
                .into_iter()
                .chain(search_path)
                .chain(pid_variable)
                .for_each(|string| string.relocate(room));
            [args, environ, extra_environ].into_iter().for_each(|list| list.relocate(room));
            self.set_tid.relocate(room);
            for map in &mut self.id_maps {
                if let Some(Mapping::Ranges(ranges)) = map {
                    ranges.relocate(room);
                }
            }
        }
    }
}

pub(in crate::command) fn names_descriptor(path: &[u8]) -> bool {
    [&b"/proc/self/fd/"[..], b"/dev/fd/"].iter().any(|folder| path.starts_with(folder))
}

//! What the user asked for.
//!
//! A setter writes only its own fields. Whatever depends on several options is a method here, so that it
//! follows from the command's final state.

mod fd_map;
mod filter;
mod kept;
#[cfg(feature = "alloc")]
mod owned;
mod program;

pub use self::fd_map::FdMap;
pub(super) use self::fd_map::Source;
pub use self::filter::Filter;
pub(super) use self::kept::Kept;
#[cfg(feature = "alloc")]
pub use self::owned::Stdio;
#[cfg(feature = "alloc")]
pub(super) use self::owned::{Copies, Owned, Stream};
pub(super) use self::program::Program;
use crate::raw::CloneFlags;
use crate::sys::{Errno, Sets};
use crate::types::arena::{Arena, Relocate};
use crate::types::text::leading_number;
use crate::types::{BorrowedFd, List, OwnedFd, SignalSet};

/// The options that the plan, or more than one step, depends on. The value of any other is with its step.
#[derive(Clone, Default)]
pub(super) struct Request<'a> {
    // These borrow memory, and `relocate` must cover any more that do.
    pub program: Program<'a>,
    pub maps: &'a [FdMap<'a>],
    pub directory: Option<&'a [u8]>,
    pub root: Option<&'a [u8]>,
    pub set_tid: &'a [i32],
    pub ambient: &'a [u32],
    /// For uids, and for gids.
    pub id_maps: [Option<Mapping<'a>>; 2],
    /// Each path, and then its value.
    pub proc_files: List<'a>,
    pub filters: &'a [Filter<'a>],
    /// The one that goes on after those.
    pub last_filter: Option<Filter<'a>>,

    /// The caller's descriptors that steps use, by `Kept`.
    pub lent: [Option<BorrowedFd<'a>>; Kept::LENT],
    pub cgroup: Option<BorrowedFd<'a>>,
    /// The caller's ends of the output pipes, for a launch that sleeps through the exec.
    #[cfg(feature = "alloc")]
    pub outputs: [Option<BorrowedFd<'a>>; 2],
    /// Whether the program may wait for input that the caller writes only after the exec.
    pub is_fed: bool,
    pub wants_pidfd: bool,
    pub kills_on_drop: bool,
    pub inherit_fds: bool,
    pub created: CloneFlags,
    pub joined: CloneFlags,
    pub keep_propagation: bool,
    /// `MS_PRIVATE` or `MS_SLAVE`.
    pub propagation: Option<u32>,
    pub mount_proc: bool,
    pub has_mounts: bool,
    /// Whether any of them takes something from the caller's tree.
    pub has_sources: bool,
    /// Whether any of them is given as a descriptor.
    pub has_open_sources: bool,
    pub has_time_offsets: bool,
    /// Whether a limit or a priority is given, which may take privilege.
    pub sets_resources: bool,
    pub sets_oom_score: bool,
    pub setgroups: Option<bool>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub has_groups: bool,
    pub keep_groups: bool,
    pub securebits: u32,
    /// Whether any set of capabilities, or the securebits, are given.
    pub sets_capabilities: bool,
    pub has_bounding_set: bool,
    /// Effective, permitted and inheritable, or why they are none.
    pub capability_sets: Option<Result<Sets, Errno>>,
    pub no_new_privs: Option<bool>,
    pub share_memory: bool,
    pub setsid: bool,
    pub has_terminal: bool,
    /// The existing process group that the child enters, or 0.
    pub joined_group: i32,
    pub signal_mask: SignalSet,
    pub default_signals: SignalSet,
    pub keep_sigpipe: bool,
    pub watches_caller: bool,
    pub traced: bool,
    pub has_hook: bool,
    /// Here, so that a program which enters no other tree does not link it.
    pub resolver: Option<Resolver>,
}

type Resolver = fn(BorrowedFd<'_>, &[u8], (u32, u32), bool) -> Result<OwnedFd, Errno>;

#[derive(Clone, Copy)]
pub(super) enum Mapping<'a> {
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
        self.root.is_some() || self.changes_mounts()
    }

    #[inline]
    pub fn changes_mounts(&self) -> bool {
        self.has_mounts || self.joined.contains(CloneFlags::NEWNS)
    }

    #[inline]
    pub fn starts_session(&self) -> bool {
        self.setsid || self.has_terminal
    }

    #[inline]
    pub fn has_filter(&self) -> bool {
        self.last_filter.is_some() || !self.filters.is_empty()
    }

    pub fn all_filters(&self) -> impl Iterator<Item = &Filter<'_>> {
        self.filters.iter().chain(&self.last_filter)
    }

    #[inline]
    pub fn has_listener(&self) -> bool {
        self.filters.iter().any(Filter::has_listener)
    }

    /// Whether the child needs `CAP_SYS_ADMIN` up to its exec.
    pub fn needs_privilege_for_filter(&self) -> bool {
        self.has_filter() && !self.sets_no_new_privs()
    }

    /// Whether the program may wait for its caller to serve a pipe.
    #[inline]
    pub fn needs_its_caller(&self) -> bool {
        #[cfg(feature = "alloc")]
        if self.outputs.iter().any(Option::is_some) {
            return true;
        }
        self.is_fed
    }

    #[inline]
    pub fn parks(&self) -> bool {
        self.lent[Kept::Park as usize].is_some()
    }

    /// Whether the caller looks for sources of mounts, and passes them to the child.
    #[inline]
    pub fn hands_over_sources(&self) -> bool {
        self.has_open_sources
            || self.has_sources
                && self.enters(CloneFlags::NEWUSER)
                && !self.joined.contains(CloneFlags::NEWNS)
    }

    /// Whether the caller and the child have anything to say to each other, or to do for each other.
    #[inline]
    pub fn needs_sync_socket(&self) -> bool {
        // In a user namespace, the child has lost the caller's privileges.
        let borrows_privilege =
            self.enters(CloneFlags::NEWUSER) && (self.sets_resources || self.sets_oom_score);
        self.maps_ids_from_outside()
            || self.hands_over_sources()
            || borrows_privilege
            || self.has_terminal
            || self.has_listener()
            || self.parks()
    }

    pub fn sets_no_new_privs(&self) -> bool {
        self.no_new_privs
            .unwrap_or(self.has_filter() || self.lent[Kept::Ruleset as usize].is_some())
    }

    /// The child has no capabilities in the parent namespace, and so cannot write these id maps.
    #[inline]
    pub fn maps_ids_from_outside(&self) -> bool {
        self.setgroups == Some(true)
            || self.id_maps.iter().any(|map| matches!(map, Some(Mapping::Ranges(_))))
    }

    /// Whether a join has to come before the clone: it is of a PID namespace, which holds only the
    /// joiner's later children, or the new namespaces are to be made within the joined ones.
    #[inline]
    pub fn joins_before_the_clone(&self) -> bool {
        self.joined.contains(CloneFlags::NEWPID)
            || !self.joined.is_empty() && !self.created.is_empty()
    }

    /// The paths that the child opens onto descriptors.
    #[inline]
    pub fn opened_paths(&self) -> impl Iterator<Item = &[u8]> {
        self.maps.iter().filter_map(|map| match map.source {
            Source::Path { path, .. } => Some(path),
            _ => None,
        })
    }

    /// Whether one of the command's own paths leads through this descriptor outright.
    pub fn names_descriptor(&self, number: u32) -> bool {
        let search_path = self.program.search_path.unwrap_or_default().split(|&byte| byte == b':');
        let others = [Some(self.program.path), self.directory, self.root].into_iter().flatten();
        let mut paths = self.opened_paths().chain(search_path).chain(others);
        paths.any(|path| after_descriptor_folder(path).and_then(leading_number) == Some(number))
    }

    /// As [`Relocate::relocate`].
    ///
    /// # Safety
    /// The request is not used once the arena's memory is gone.
    pub unsafe fn relocate(&mut self, arena: &Arena<'_>) {
        let Program {
            path,
            search_path,
            arg0,
            args,
            environ,
            extra_environ,
            pid_variable,
            pid_variables,
        } = &mut self.program;
        let optional = [search_path, arg0, pid_variable, &mut self.directory, &mut self.root];
        // SAFETY: the caller's contract.
        unsafe {
            optional.into_iter().flatten().chain([path]).for_each(|string| string.relocate(arena));
            [args, environ, extra_environ, pid_variables]
                .into_iter()
                .for_each(|list| list.relocate(arena));
            self.maps.relocate(arena);
            self.set_tid.relocate(arena);
            self.ambient.relocate(arena);
            self.proc_files.relocate(arena);
            self.filters.relocate(arena);
            self.last_filter.iter_mut().for_each(|filter| filter.relocate(arena));
            self.lent
                .iter_mut()
                .chain([&mut self.cgroup])
                .flatten()
                .for_each(|fd| fd.relocate(arena));
            for map in &mut self.id_maps {
                if let Some(Mapping::Ranges(ranges)) = map {
                    ranges.relocate(arena);
                }
            }
        }
    }
}

/// The rest of a path that starts in the folder of a process's own descriptors.
pub(super) fn after_descriptor_folder(path: &[u8]) -> Option<&[u8]> {
    [&b"/proc/self/fd/"[..], b"/dev/fd/"].iter().find_map(|folder| path.strip_prefix(*folder))
}

//! The options that the plan, or more than one step, depends on. The value of any other is with its step.

use super::filter::Filter;
use super::kept::Kept;
use crate::raw::CloneFlags;
use crate::sys::{Errno, Sets};
use crate::types::arena::{Arena, Relocate};
use crate::types::{BorrowedFd, List, OwnedFd, SignalSet};

macro_rules! options {
    ($($(#[doc = $doc:literal])* $(#[cfg($when:meta)])? $name:ident: $type:ty = $default:expr,)*) => {
        #[derive(Clone)]
        pub(in crate::command) struct Options<'a> {
            $($(#[doc = $doc])* $(#[cfg($when)])? pub $name: $type,)*
        }

        pub(super) static DEFAULTS: Options<'static> = Options { $($(#[cfg($when)])? $name: $default,)* };
    };
}

options! {
    // These borrow memory, and `relocate` must cover any more that do.
    root: Option<&'a [u8]> = None,
    set_tid: &'a [i32] = &[],
    ambient: &'a [u32] = &[],
    /// For uids, and for gids.
    id_maps: [Option<Mapping<'a>>; 2] = [None; 2],
    /// Each path, and then its value.
    proc_files: List<'a> = List::EMPTY,
    filters: &'a [Filter<'a>] = &[],
    /// The one that goes on after those.
    last_filter: Option<Filter<'a>> = None,

    /// The caller's descriptors that steps use, by `Kept`.
    lent: [Option<BorrowedFd<'a>>; Kept::LENT] = [None; Kept::LENT],
    cgroup: Option<BorrowedFd<'a>> = None,
    /// The caller's ends of the output pipes, for a launch that sleeps through the exec.
    #[cfg(feature = "alloc")]
    outputs: [Option<BorrowedFd<'a>>; 2] = [None; 2],
    /// Whether the program may wait for input that the caller writes only after the exec.
    is_fed: bool = false,
    wants_pidfd: bool = false,
    kills_on_drop: bool = false,
    inherit_fds: bool = false,
    created: CloneFlags = CloneFlags::empty(),
    joined: CloneFlags = CloneFlags::empty(),
    keep_propagation: bool = false,
    /// `MS_PRIVATE` or `MS_SLAVE`.
    propagation: Option<u32> = None,
    mount_proc: bool = false,
    has_mounts: bool = false,
    /// Whether any of them takes something from the caller's tree.
    has_sources: bool = false,
    /// Whether any of them is given as a descriptor.
    has_open_sources: bool = false,
    has_time_offsets: bool = false,
    /// Whether a limit or a priority is given, which may take privilege.
    sets_resources: bool = false,
    sets_oom_score: bool = false,
    setgroups: Option<bool> = None,
    uid: Option<u32> = None,
    gid: Option<u32> = None,
    has_groups: bool = false,
    keep_groups: bool = false,
    securebits: u32 = 0,
    /// Whether any set of capabilities, or the securebits, are given.
    sets_capabilities: bool = false,
    has_bounding_set: bool = false,
    /// Effective, permitted and inheritable, or why they are none.
    capability_sets: Option<Result<Sets, Errno>> = None,
    no_new_privs: Option<bool> = None,
    share_memory: bool = false,
    setsid: bool = false,
    has_terminal: bool = false,
    /// The existing process group that the child enters, or 0.
    joined_group: i32 = 0,
    signal_mask: SignalSet = SignalSet::empty(),
    default_signals: SignalSet = SignalSet::empty(),
    keep_sigpipe: bool = false,
    watches_caller: bool = false,
    traced: bool = false,
    has_hook: bool = false,
    /// Here, so that a program which enters no other tree does not link it.
    resolver: Option<Resolver> = None,
}

type Resolver = fn(BorrowedFd<'_>, &[u8], (u32, u32), bool) -> Result<OwnedFd, Errno>;

#[derive(Clone, Copy)]
pub(in crate::command) enum Mapping<'a> {
    /// The caller's effective id, as this id. The child may write such a map itself.
    Own(u32),
    /// The first id inside, the first outside, and the count, of each range.
    Ranges(&'a [[u32; 3]]),
}

// A method that a plain spawn calls has to be inlined, or else the program links `DEFAULTS`.
impl Options<'_> {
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

    #[inline(always)]
    pub fn has_listener(&self) -> bool {
        !self.filters.is_empty() && self.filters.iter().any(Filter::has_listener)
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

    #[inline(always)]
    pub fn parks(&self) -> bool {
        self.lent[Kept::Park as usize].is_some()
    }

    /// Whether the exec may have to wait for someone who needs the child's handle.
    #[inline(always)]
    pub fn may_return_before_exec(&self) -> bool {
        self.parks() || self.has_listener()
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
            || matches!(self.id_maps, [Some(Mapping::Ranges(_)), _] | [_, Some(Mapping::Ranges(_))])
    }

    /// Whether a join has to come before the clone: it is of a PID namespace, which holds only the
    /// joiner's later children, or the new namespaces are to be made within the joined ones.
    #[inline]
    pub fn joins_before_the_clone(&self) -> bool {
        self.joined.contains(CloneFlags::NEWPID)
            || !self.joined.is_empty() && !self.created.is_empty()
    }

    /// As [`Relocate::relocate`].
    ///
    /// # Safety
    /// The options are not used once the arena's memory is gone.
    pub(super) unsafe fn relocate(&mut self, arena: &Arena<'_>) {
        // SAFETY: the caller's contract.
        unsafe {
            self.root.iter_mut().for_each(|root| root.relocate(arena));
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

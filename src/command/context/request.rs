//! The parts of a command that the choice of a strategy, or more than one step, depends on.

use core::ffi::c_char;
use core::ptr;

use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{Errno, Vector};
use crate::types::text::has_nul;
use crate::types::{BorrowedFd, List, SignalSet};

/// Since Linux 4.13 exec takes at most 6 MiB. Far past that, do not copy the strings to find out.
const MOST_BYTES: usize = 64 << 20;

#[derive(Clone, Default)]
pub(in crate::command) struct Request<'a> {
    pub program: Program<'a>,
    pub program_fd: Option<BorrowedFd<'a>>,
    pub directory_fd: Option<BorrowedFd<'a>>,
    /// The terminal to give up, the one to take, and the one whose foreground to take.
    pub terminals: [Option<BorrowedFd<'a>>; 3],
    pub namespace_fds: [Option<BorrowedFd<'a>>; 8],
    pub cgroup: Option<BorrowedFd<'a>>,
    pub set_tid: &'a [i32],
    pub map_count: usize,
    pub inherit_fds: bool,
    pub created: CloneFlags,
    pub joined: CloneFlags,
    pub keep_propagation: bool,
    pub mount_proc: bool,
    /// For uids, and for gids.
    pub id_maps: [Option<Mapping<'a>>; 2],
    pub setgroups: Option<bool>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub share_memory: bool,
    pub setsid: bool,
    pub signal_mask: SignalSet,
    pub default_signals: SignalSet,
    pub traced: bool,
}

#[derive(Clone, Copy)]
pub(in crate::command) enum Mapping<'a> {
    /// The caller's effective id, as this id. The child may write such a map itself.
    Own(u32),
    /// The first id inside, the first outside, and the count, of each range.
    Ranges(&'a [[u32; 3]]),
}

/// A descriptor that the child needs after it has closed the others. The program gets none of them.
#[derive(Clone, Copy)]
pub(in crate::command) enum Kept {
    Program,
    Directory,
    Barrier,
    Caller,
}

impl Request<'_> {
    /// Whether the child creates or joins a namespace of any of these kinds.
    #[inline]
    pub fn enters(&self, kinds: CloneFlags) -> bool {
        (self.created | self.joined).intersects(kinds)
    }

    /// Whether sharing memory would change the caller, or keep the child out of a time namespace.
    #[inline]
    pub fn needs_own_memory(&self) -> bool {
        let changes_ids =
            self.uid.or(self.gid).is_some() || self.joined.contains(CloneFlags::NEWUSER);
        changes_ids && !self.share_memory || self.enters(CloneFlags::NEWTIME)
    }

    /// The child has no capabilities in the parent namespace, and so cannot write these id maps.
    #[inline]
    pub fn maps_ids_from_outside(&self) -> bool {
        self.setgroups == Some(true)
            || self.id_maps.iter().any(|map| matches!(map, Some(Mapping::Ranges(_))))
    }

    #[inline]
    pub fn needs_intermediate(&self) -> bool {
        self.joined.contains(CloneFlags::NEWPID)
            || !self.joined.is_empty() && !self.created.is_empty()
            || self.maps_ids_from_outside()
    }
}

#[derive(Clone, Default)]
pub(in crate::command) struct Program<'a> {
    pub path: &'a [u8],
    pub search_path: Option<&'a [u8]>,
    pub arg0: &'a [u8],
    pub args: List<'a>,
    pub environ: List<'a>,
}

impl Program<'_> {
    /// `argv[0]`, the two lists, and the null pointer after each.
    fn pointer_count(&self) -> usize {
        self.args.len().saturating_add(self.environ.len()).saturating_add(3)
    }

    /// The bytes that [`Self::lay_out`] needs.
    pub fn measure(&self) -> Result<usize, Error> {
        let mut size = self.pointer_count().saturating_mul(size_of::<usize>());
        let mut add = |string: &[u8]| {
            size = size.saturating_add(string.len() + 1);
            if size > MOST_BYTES {
                Err(Error::at(Step::Arguments)(Errno::TOOBIG))
            } else if has_nul(string) {
                Err(Error::invalid(Step::Arguments, Cause::InteriorNul))
            } else {
                Ok(())
            }
        };
        add(self.arg0)?;
        for list in [&self.args, &self.environ] {
            if !list.is_terminated() {
                list.iter().try_for_each(&mut add)?;
            }
        }
        Ok(size)
    }

    /// Writes `argv`, `envp`, and a copy of each string that has no NUL after it.
    ///
    /// # Safety
    /// `room` is aligned for pointers, and has as many bytes as [`Self::measure`] gave.
    pub unsafe fn lay_out(&self, room: *mut u8) -> (Vector, Vector) {
        let argv = room.cast::<*const c_char>();
        // SAFETY: this writes what `measure` counted. The strings are of types that cannot change.
        unsafe {
            let mut text = argv.add(self.pointer_count()).cast::<u8>();
            let mut copy = |string: &[u8]| {
                let start = text;
                ptr::copy_nonoverlapping(string.as_ptr(), start, string.len());
                start.add(string.len()).write(0);
                text = start.add(string.len() + 1);
                start.cast_const()
            };
            argv.write(copy(self.arg0).cast());
            let mut next = argv.add(1);
            for list in [&self.args, &self.environ] {
                for string in list.iter() {
                    next.write(
                        if list.is_terminated() { string.as_ptr() } else { copy(string) }.cast(),
                    );
                    next = next.add(1);
                }
                next.write(ptr::null());
                next = next.add(1);
            }
            (argv, argv.add(self.args.len() + 2))
        }
    }
}

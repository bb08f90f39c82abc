//! What the user asked for.
//!
//! A setter writes only its own fields. Whatever depends on several options is a method here, so that it
//! follows from the command's final state.

mod fd_map;
mod filter;
mod kept;
mod options;
#[cfg(feature = "alloc")]
mod owned;
mod program;

use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

pub use self::fd_map::FdMap;
pub(super) use self::fd_map::Source;
pub use self::filter::Filter;
pub(super) use self::kept::Kept;
pub(super) use self::options::{Mapping, Options};
#[cfg(feature = "alloc")]
pub use self::owned::Stdio;
#[cfg(feature = "alloc")]
pub(super) use self::owned::{Copies, Owned, Stream};
pub(super) use self::program::Program;
use crate::types::arena::{Arena, Relocate};
use crate::types::text::leading_number;

/// It dereferences to its options.
#[derive(Clone, Default)]
pub(super) struct Request<'a> {
    // Each of these borrows memory, which `relocate` must cover.
    pub program: Program<'a>,
    pub maps: &'a [FdMap<'a>],
    pub directory: Option<&'a [u8]>,
    options: Option<Options<'a>>,
}

/// Whether any request has been given options. In a program that has no code to give one, link-time optimisation
/// makes this a constant, and leaves out all that the plan and the engine do about them.
static ARE_OPTIONS_USED: AtomicBool = AtomicBool::new(false);

impl<'a> Deref for Request<'a> {
    type Target = Options<'a>;

    #[inline(always)]
    fn deref(&self) -> &Options<'a> {
        match &self.options {
            Some(options) if ARE_OPTIONS_USED.load(Relaxed) => options,
            _ => &options::DEFAULTS,
        }
    }
}

impl DerefMut for Request<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        ARE_OPTIONS_USED.store(true, Relaxed);
        self.options.get_or_insert_with(|| options::DEFAULTS.clone())
    }
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(path: &'a [u8]) -> Self {
        Self { program: Program { path, ..Program::default() }, ..Self::default() }
    }

    #[inline]
    pub fn has_options(&self) -> bool {
        ARE_OPTIONS_USED.load(Relaxed) && self.options.is_some()
    }

    /// Whether the options were set by another copy of the crate, as in a plugin, and would not be seen.
    #[inline]
    pub fn has_hidden_options(&self) -> bool {
        self.options.is_some() && !self.has_options()
    }

    /// Takes back a descriptor that may have been lent.
    #[inline]
    pub fn withdraw(&mut self, which: Kept) {
        self.options.iter_mut().for_each(|options| options.lent[which as usize] = None);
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
        let optional = [search_path, arg0, pid_variable, &mut self.directory];
        // SAFETY: the caller's contract.
        unsafe {
            optional.into_iter().flatten().chain([path]).for_each(|string| string.relocate(arena));
            [args, environ, extra_environ, pid_variables]
                .into_iter()
                .for_each(|list| list.relocate(arena));
            self.maps.relocate(arena);
            self.options.iter_mut().for_each(|options| options.relocate(arena));
        }
    }
}

/// The rest of a path that starts in the folder of a process's own descriptors.
pub(super) fn after_descriptor_folder(path: &[u8]) -> Option<&[u8]> {
    [&b"/proc/self/fd/"[..], b"/dev/fd/"].iter().find_map(|folder| path.strip_prefix(*folder))
}

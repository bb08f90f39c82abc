//! The program's name, arguments and environment, and their layout for exec.

use core::cell::Cell;
use core::ptr;

use crate::error::{Cause, Error, Step};
use crate::sys::{Errno, Vector};
use crate::types::List;
use crate::types::arena::Arena;
use crate::types::text::has_nul;

/// Since Linux 4.13 exec takes at most 6 MiB. Far past that, do not copy the strings to find out.
const MOST_BYTES: usize = 64 << 20;

#[derive(Clone, Default)]
pub(in crate::command) struct Program<'a> {
    pub path: &'a [u8],
    pub search_path: Option<&'a [u8]>,
    pub arg0: Option<&'a [u8]>,
    pub args: List<'a>,
    pub environ: List<'a>,
    pub extra_environ: List<'a>,
    pub pid_variable: Option<&'a [u8]>,
    pub pid_variables: List<'a>,
}

impl Program<'_> {
    /// How many more null pointers follow `envp`, for `extra_environ` and the variables with the PID.
    #[inline]
    pub fn spare_pointers(&self) -> usize {
        self.extra_environ.len().saturating_add(self.pid_variables.len()).saturating_add(1)
    }

    /// Checks the strings, and writes `argv`, `envp`, and a copy of each string that has no NUL after it.
    /// An arena for measuring only counts what that takes.
    #[inline(never)]
    pub fn lay_out(&self, arena: &Arena<'_>) -> Result<(Vector, Vector), Error> {
        // `argv[0]`, the two lists, the null pointer after each, and the spare ones.
        let count = self.args.len().saturating_add(self.environ.len());
        let table =
            arena.null_pointers(count.saturating_add(self.spare_pointers()).saturating_add(3));
        let table = table.unwrap_or_default();
        let table = Cell::from_mut(table).as_slice_of_cells();
        let (argv, mut places): (Vector, _) = (table.as_ptr().cast(), table.iter());
        let mut push = |pointer| places.next().map(|place| place.set(pointer));
        let is_measuring = push(terminated(self.arg0.unwrap_or(self.path), arena)?).is_none();
        for list in [&self.args, &self.environ] {
            if !is_measuring || !list.is_terminated() {
                for string in list.iter() {
                    push(if list.is_terminated() {
                        string.as_ptr()
                    } else {
                        terminated(string, arena)?
                    });
                }
            }
            push(ptr::null());
        }
        Ok((argv, argv.wrapping_add(self.args.len() + 2)))
    }
}

fn terminated(string: &[u8], arena: &Arena<'_>) -> Result<*const u8, Error> {
    let copy = arena.string(string);
    if arena.used() > MOST_BYTES {
        Err(Error::at(Step::Arguments)(Errno::TOOBIG))
    } else if has_nul(string) {
        Err(Error::invalid(Step::Arguments, Cause::InteriorNul))
    } else {
        Ok(copy.map_or(ptr::null(), <*mut u8>::cast_const))
    }
}

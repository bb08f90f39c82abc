//! The program's name, arguments and environment, and their layout for exec.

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
        let argv =
            arena.take::<*const u8>(count.saturating_add(self.spare_pointers()).saturating_add(3));
        let mut next = argv.ok();
        let mut push = |pointer| {
            // SAFETY: this is called once for each pointer that was counted above.
            next = next.map(|place| unsafe {
                place.write(pointer);
                place.add(1)
            });
        };
        let copy = |string: &[u8]| {
            let copy = arena.string(string);
            if arena.used() > MOST_BYTES {
                Err(Error::at(Step::Arguments)(Errno::TOOBIG))
            } else if has_nul(string) {
                Err(Error::invalid(Step::Arguments, Cause::InteriorNul))
            } else {
                Ok(copy.map_or(ptr::null(), <*mut u8>::cast_const))
            }
        };
        push(copy(self.arg0.unwrap_or(self.path))?);
        for list in [&self.args, &self.environ] {
            if argv.is_ok() || !list.is_terminated() {
                for string in list.iter() {
                    push(if list.is_terminated() { string.as_ptr() } else { copy(string)? });
                }
            }
            push(ptr::null());
        }
        (0..self.spare_pointers()).for_each(|_| push(ptr::null()));
        let argv: Vector = argv.map_or(ptr::null(), |argv| argv.cast_const().cast());
        Ok((argv, argv.wrapping_add(self.args.len() + 2)))
    }
}

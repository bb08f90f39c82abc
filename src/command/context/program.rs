//! The program's name, arguments and environment, and their layout for exec.

use core::ffi::c_char;
use core::ptr;

use super::room::Room;
use crate::error::{Cause, Error, Step};
use crate::sys::{Errno, Vector};
use crate::types::List;
use crate::types::text::has_nul;

/// Since Linux 4.13 exec takes at most 6 MiB. Far past that, do not copy the strings to find out.
const MOST_BYTES: usize = 64 << 20;

#[derive(Clone, Default)]
pub(in crate::command) struct Program<'a> {
    pub path: &'a [u8],
    pub search_path: Option<&'a [u8]>,
    pub arg0: &'a [u8],
    pub args: List<'a>,
    pub environ: List<'a>,
    pub extra_environ: List<'a>,
    pub pid_variable: Option<&'a [u8]>,
    /// How many more null pointers follow `envp`, for those two.
    pub spare_pointers: usize,
}

impl Program<'_> {
    /// `argv[0]`, the two lists, the null pointer after each, and the spare ones.
    fn pointer_count(&self) -> usize {
        let counts = [self.args.len(), self.environ.len(), self.spare_pointers];
        counts.into_iter().fold(3, usize::saturating_add)
    }

    /// Checks the strings, and returns the room that [`Self::lay_out`] needs.
    pub fn measure(&self) -> Result<usize, Error> {
        let mut size = Room::size_for::<usize>(self.pointer_count());
        let mut add = |string: &[u8]| {
            size = size.saturating_add(Room::size_for::<u8>(string.len() + 1));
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
    pub fn lay_out(&self, room: &Room) -> Result<(Vector, Vector), Errno> {
        let argv = room.take::<*const c_char>(self.pointer_count())?;
        let mut next = argv;
        // SAFETY: this is called as often as `pointer_count` says.
        let mut push = |pointer: *const u8| unsafe {
            next.write(pointer.cast());
            next = next.add(1);
        };
        push(room.string(self.arg0)?);
        for list in [&self.args, &self.environ] {
            for string in list.iter() {
                push(if list.is_terminated() { string.as_ptr() } else { room.string(string)? });
            }
            push(ptr::null());
        }
        (0..self.spare_pointers).for_each(|_| push(ptr::null()));
        Ok((argv, argv.wrapping_add(self.args.len() + 2)))
    }
}

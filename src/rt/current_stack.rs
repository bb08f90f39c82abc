//! Where the calling thread's stack is.

use core::ffi::{CStr, c_char};
use core::ops::Range;

use linux_raw_sys::auxvec::{AT_EXECFN, AT_PAGESZ};

use super::aux_value;
use crate::sys;
use crate::task::thread::Threads;
use crate::task::thread::record::Record;

/// The kernel places no mapping of its own choice within this much of the top of the main thread's stack.
const WITHOUT_LIMIT: usize = 128 << 20;

impl Threads {
    /// The addresses of the calling thread's stack, without its guard. In a handler too, this is the thread's own
    /// stack and not its signal stack.
    ///
    /// A spawned thread's closure and result are at the top, and the main thread's arguments and environment. The main
    /// thread's stack reaches down as far as `RLIMIT_STACK` allows now, or 128 MiB if there is no limit. The kernel
    /// maps that one as it grows, so read it only from the stack pointer up.
    pub fn current_stack(self) -> Range<usize> {
        Record::with_own(self, |own| own.map_or_else(main_stack, |own| own.stack.clone()))
    }
}

fn main_stack() -> Range<usize> {
    let in_page = aux_value(AT_PAGESZ as usize).map_or(0, |size| size - 1);
    // SAFETY: the kernel gives the address of the program's path, which it has put at the very top.
    let end_of = |path| path + unsafe { CStr::from_ptr(path as *const c_char) }.count_bytes();
    let top = (aux_value(AT_EXECFN as usize).map_or(0, end_of) | in_page) + 1;
    let limit = sys::stack_limit().ok().and_then(|limit| usize::try_from(limit).ok());
    let size = limit.filter(|&limit| limit < top).unwrap_or(WITHOUT_LIMIT);
    top.saturating_sub(size & !in_page)..top
}

//! What a thread can learn about itself from the kernel.

use core::fmt::{self, Write};
use core::sync::atomic::AtomicBool;

use crate::sys;
use crate::types::Pid;

/// Whether the program uses threads, so that a panic should say which one it is in.
pub(crate) static HAS_THREADS: AtomicBool = AtomicBool::new(false);

/// gettid(2): the id of the calling thread. It works in any thread of any program.
#[inline]
pub fn current_id() -> Pid {
    // Only a seccomp filter can fail the call, and no thread has this id.
    sys::gettid().ok().and_then(Pid::from_raw).unwrap_or(Pid(i32::MAX))
}

/// The kernel's name for the calling thread. It works in any thread of any program.
///
/// A thread that was given no name has that of the thread that made it, and the main thread is named
/// after the program. The name is empty if a seccomp filter refuses `prctl`.
pub fn current_name() -> Name {
    Name(sys::thread_name().unwrap_or_default())
}

/// The name of a thread: up to 15 bytes, which print as text.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Name([u8; 16]);

impl Name {
    /// The bytes, with no NUL.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Ok(text) = str::from_utf8(self.as_bytes()) {
            return f.pad(text);
        }
        let shown = |&byte: &u8| if byte.is_ascii() { byte.into() } else { '\u{fffd}' };
        self.as_bytes().iter().map(shown).try_for_each(|letter| f.write_char(letter))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.as_bytes().escape_ascii())
    }
}

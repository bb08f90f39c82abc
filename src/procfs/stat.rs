//! What /proc/PID/stat says of the caller or of a child.

use core::ffi::CStr;

use linux_raw_sys::general::O_CLOEXEC;

use crate::sys::{self, BorrowedFd};
use crate::types::Pid;
use crate::types::text::leading_number;

/// Set in a task's flags from its birth to its first exec. linux-raw-sys lacks `linux/sched.h`'s flags.
const PF_FORKNOEXEC: u32 = 0x40;

/// Each field is read as if it were all digits.
#[derive(Default)]
pub(crate) struct ProcStat {
    state: u32,
    parent: u32,
    flags: u32,
    pub threads: u32,
}

impl ProcStat {
    /// By a signal, and not for a tracer.
    #[inline]
    pub(crate) fn is_stopped(&self) -> bool {
        self.state == digit(b'T')
    }

    #[inline]
    pub(crate) fn has_execed(&self) -> bool {
        self.flags & PF_FORKNOEXEC == 0
    }

    pub(crate) fn of_caller() -> Option<Self> {
        Self::read(c"/proc/self/stat")
    }

    /// `None` if there is no /proc, or it is of another PID namespace, where a number would be a stranger's.
    #[inline]
    pub(crate) fn callers_pid() -> Option<u32> {
        let (caller, mut link) = (sys::getpid().ok()? as u32, [0; 16]);
        sys::readlink(BorrowedFd::CWD, c"/proc/self", &mut link).ok()?;
        leading_number(&link).filter(|&number| number == caller)
    }

    #[cold]
    pub(crate) fn of_child(child: Pid) -> Option<Self> {
        let caller = Self::callers_pid()?;
        // The number takes the place of some of the slashes.
        let (mut path, mut rest) = (*b"/proc////////////stat\0", child.0 as u32);
        for place in path[6..16].iter_mut().rev() {
            if rest != 0 {
                (*place, rest) = (b'0' + (rest % 10) as u8, rest / 10);
            }
        }
        // SAFETY: the last byte is the only NUL.
        Self::read(unsafe { CStr::from_bytes_with_nul_unchecked(&path) })
            .filter(|stat| stat.parent == caller)
    }

    fn read(path: &CStr) -> Option<Self> {
        let mut text = [0; 512];
        sys::read(sys::open(path, O_CLOEXEC, 0).ok()?.as_fd(), &mut text).ok()?;
        let (mut stat, mut number, mut value) = (Self::default(), 0, 0u32);
        for &byte in &text {
            match (byte, number) {
                // The second field is a name in brackets, which can hold any 15 bytes.
                (b')', _) => number = 2,
                (b' ', 3) => stat.state = value,
                (b' ', 4) => stat.parent = value,
                (b' ', 9) => stat.flags = value,
                (b' ', 20) => return Some(Self { threads: value, ..stat }),
                _ => {}
            }
            number += u32::from(byte == b' ');
            value = if byte == b' ' { 0 } else { value.wrapping_mul(10).wrapping_add(digit(byte)) };
        }
        None
    }
}

fn digit(byte: u8) -> u32 {
    (byte ^ b'0').into()
}

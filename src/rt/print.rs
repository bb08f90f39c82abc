//! Printing, with no lock and no global buffer.

use core::fmt::{self, Write};
use core::panic::PanicInfo;
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::PIPE_BUF;

use crate::sys::{self, Errno};
use crate::task::thread::current::HAS_THREADS;
use crate::task::{process, thread};
use crate::types::BorrowedFd;
use crate::types::text::Text;

struct Output {
    fd: BorrowedFd<'static>,
    pending: Text<{ PIPE_BUF as usize }>,
}

impl Output {
    fn flush(&mut self) -> fmt::Result {
        let result = deliver(self.fd, self.pending.as_bytes());
        self.pending.clear();
        result
    }
}

impl Write for Output {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.pending.push(text.as_bytes()).is_ok() {
            return Ok(());
        }
        self.flush()?;
        deliver(self.fd, text.as_bytes())
    }
}

/// Writes all of `bytes`. Whoever shares `fd` may have made it non-blocking, so this waits for room.
fn deliver(fd: BorrowedFd<'_>, mut bytes: &[u8]) -> fmt::Result {
    while !bytes.is_empty() {
        match sys::write(fd, bytes) {
            Ok(written @ 1..) => bytes = bytes.get(written..).unwrap_or_default(),
            Err(Errno::AGAIN) => sys::wait_until_writable(fd),
            _ => return Err(fmt::Error),
        }
    }
    Ok(())
}

/// What the printing macros call.
pub fn __print(fd: BorrowedFd<'static>, text: fmt::Arguments<'_>, end: &str) {
    let mut output = Output { fd, pending: Text::new() };
    let _ = output.write_fmt(text).and_then(|()| output.write_str(end)).and(output.flush());
}

/// Prints as the calling thread's name and id, in the way of std: `thread 'worker' (1234)`.
pub(super) struct ThisThread;

impl fmt::Display for ThisThread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match thread::current_id() {
            id if id == process::id() => write!(f, "thread 'main' ({id})"),
            id => write!(f, "thread '{}' ({id})", thread::current_name()),
        }
    }
}

/// What the panic handler calls.
#[inline]
pub fn __print_panic(info: &PanicInfo<'_>) {
    if HAS_THREADS.load(Relaxed) {
        __print(BorrowedFd::STDERR, format_args!("{ThisThread} {info}"), "\n");
    } else {
        __print(BorrowedFd::STDERR, format_args!("{info}"), "\n");
    }
}

/// Prints to standard output, like std's macro, but ignores errors and takes no lock. If the
/// descriptor is non-blocking and full, it waits.
///
/// Up to 4,096 bytes, which is `PIPE_BUF`, go out in one write, so lines from several threads or processes do not mix. For
/// bytes that are not text, or to see errors, use
/// [`BorrowedFd::write_all`](crate::BorrowedFd::write_all).
#[doc(hidden)]
#[macro_export]
macro_rules! __print_to_stdout {
    ($($format:tt)+) => {
        $crate::rt::__print($crate::BorrowedFd::STDOUT, ::core::format_args!($($format)+), "")
    };
}

/// As [`print!`](crate::rt::print), with a newline.
#[doc(hidden)]
#[macro_export]
macro_rules! __println {
    () => { $crate::rt::print!("\n") };
    ($($format:tt)+) => {
        $crate::rt::__print($crate::BorrowedFd::STDOUT, ::core::format_args!($($format)+), "\n")
    };
}

/// As [`print!`](crate::rt::print), to standard error.
#[doc(hidden)]
#[macro_export]
macro_rules! __eprint {
    ($($format:tt)+) => {
        $crate::rt::__print($crate::BorrowedFd::STDERR, ::core::format_args!($($format)+), "")
    };
}

/// As [`print!`](crate::rt::print), to standard error, with a newline.
#[doc(hidden)]
#[macro_export]
macro_rules! __eprintln {
    () => { $crate::rt::eprint!("\n") };
    ($($format:tt)+) => {
        $crate::rt::__print($crate::BorrowedFd::STDERR, ::core::format_args!($($format)+), "\n")
    };
}

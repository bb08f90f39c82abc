//! Printing, with no lock and no global buffer.

use core::fmt::{self, Write};

use crate::types::BorrowedFd;
use crate::types::text::Text;

struct Output {
    fd: BorrowedFd<'static>,
    pending: Text<512>,
}

impl Output {
    fn flush(&mut self) -> fmt::Result {
        let result = self.fd.write_all(self.pending.as_bytes());
        self.pending.clear();
        result.map_err(|_| fmt::Error)
    }
}

impl Write for Output {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.pending.push(text.as_bytes()).is_ok() {
            return Ok(());
        }
        self.flush()?;
        self.fd.write_all(text.as_bytes()).map_err(|_| fmt::Error)
    }
}

/// What the printing macros call.
pub fn __print(fd: BorrowedFd<'static>, text: fmt::Arguments<'_>, end: &str) {
    let mut output = Output { fd, pending: Text::new() };
    let _ = output.write_fmt(text).and_then(|()| output.write_str(end)).and(output.flush());
}

/// Prints to standard output, like std's macro, but ignores errors and takes no lock.
///
/// Up to 512 bytes go out in one write, so lines from several threads or processes do not mix. For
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

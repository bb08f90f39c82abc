//! A service's log pipe, whose lines go to our standard output under the service's name.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Display;

use bareclone::{BorrowedFd, Errno, OwnedFd};

/// A longer line is printed in pieces.
const LONGEST_LINE: usize = 4096;

pub struct Log {
    name: String,
    reader: OwnedFd,
    /// The start of a line whose end has not come yet.
    line: Vec<u8>,
}

impl Log {
    /// Returns the writing end too. Every run of the service shares it, so the pipe never ends.
    pub fn new(name: String) -> Result<(Self, OwnedFd), Errno> {
        let (reader, writer) = bareclone::pipe()?;
        rustix::io::ioctl_fionbio(&reader, true)?;
        Ok((Self { name, reader, line: Vec::new() }, writer))
    }

    pub fn as_fd(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }

    /// Reads only once, so that a service that never stops writing cannot hold the loop.
    pub fn copy(&mut self) {
        let mut chunk = [0; 64 << 10];
        let len = self.as_fd().read(&mut chunk).unwrap_or(0);
        for &byte in &chunk[..len] {
            if byte == b'\n' || self.line.len() == LONGEST_LINE {
                self.end_line();
            }
            if byte != b'\n' {
                self.line.push(byte);
            }
        }
    }

    /// Prints what has become of the service, after all that it has written so far.
    pub fn note(&mut self, event: impl Display) {
        self.copy();
        if !self.line.is_empty() {
            self.end_line();
        }
        print(format!("supervisor: {} {event}\n", self.name).as_bytes());
    }

    fn end_line(&mut self) {
        print(&[self.name.as_bytes(), b": ", &self.line, b"\n"].concat());
        self.line.clear();
    }
}

/// A log that cannot be written is no reason to stop the services.
fn print(line: &[u8]) {
    let _ = BorrowedFd::STDOUT.write_all(line);
}

//! Text on the stack.

use core::fmt::{self, Write};

use bareclone::{Errno, OwnedFd};

/// A path, a few words, or the start of a file.
pub struct Text {
    bytes: [u8; 4096],
    len: usize,
}

impl Text {
    pub fn new() -> Self {
        Self { bytes: [0; 4096], len: 0 }
    }

    /// Replaces the text with the start of `file`, made ASCII.
    pub fn fill_from(&mut self, file: &OwnedFd) -> Result<(), Errno> {
        self.len = file.as_fd().read(&mut self.bytes)?;
        self.bytes.iter_mut().for_each(|byte| *byte = (*byte).min(0x7f));
        Ok(())
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..self.len]).unwrap_or_default()
    }
}

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = self.bytes.get_mut(self.len..self.len + text.len()).ok_or(fmt::Error)?;
        room.copy_from_slice(text.as_bytes());
        self.len += text.len();
        Ok(())
    }
}

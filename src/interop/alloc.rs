//! Owned strings as `Arg`s.

use alloc::ffi::CString;
use alloc::string::String;
use alloc::vec::Vec;

use crate::types::Bytes;

impl Bytes for CString {
    const TERMINATED: bool = true;

    fn arg_bytes(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl Bytes for String {
    fn arg_bytes(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl Bytes for Vec<u8> {
    fn arg_bytes(&self) -> &[u8] {
        self
    }
}

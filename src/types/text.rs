//! Bytes put together on the stack, with no `fmt` and no panic, for use between clone and exec.

use core::ffi::CStr;
use core::mem::MaybeUninit;

use linux_raw_sys::general::PATH_MAX;

use crate::sys::Errno;

/// Up to `N` bytes.
pub(crate) struct Text<const N: usize> {
    len: usize,
    bytes: [MaybeUninit<u8>; N],
}

pub(crate) type Path = Text<{ PATH_MAX as usize }>;

impl<const N: usize> Text<N> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { len: 0, bytes: [const { MaybeUninit::uninit() }; N] }
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.len = 0;
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) -> Result<(), Errno> {
        let room = self.bytes.get_mut(self.len..).and_then(|rest| rest.get_mut(..bytes.len()));
        for (to, from) in room.ok_or(Errno::NAMETOOLONG)?.iter_mut().zip(bytes) {
            to.write(*from);
        }
        self.len += bytes.len();
        Ok(())
    }

    pub(crate) fn push_number(&mut self, number: u32) -> Result<(), Errno> {
        if number >= 10 {
            self.push_number(number / 10)?;
        }
        self.push(&[b'0' + (number % 10) as u8])
    }

    /// As `push_number`, for any number and a `radix` of up to 10.
    pub(crate) fn push_digits(&mut self, number: u64, radix: u64) -> Result<(), Errno> {
        if let Some(rest @ 1..) = number.checked_div(radix) {
            self.push_digits(rest, radix)?;
        }
        self.push(&[b'0' + number.checked_rem(radix).unwrap_or(0) as u8])
    }

    pub(crate) fn push_signed(&mut self, number: i64) -> Result<(), Errno> {
        self.push(if number < 0 { b"-" } else { b"" })?;
        self.push_digits(number.unsigned_abs(), 10)
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        // SAFETY: `push` wrote the first `len` bytes.
        unsafe { core::slice::from_raw_parts(self.bytes.as_ptr().cast(), self.len) }
    }

    /// Replaces the text with `parts`, as one C string. A NUL in them is `EINVAL`.
    pub(crate) fn join(&mut self, parts: &[&[u8]]) -> Result<&CStr, Errno> {
        self.clear();
        for part in parts {
            self.push(part)?;
        }
        self.finish()
    }

    /// The text so far, as a C string.
    pub(crate) fn finish(&mut self) -> Result<&CStr, Errno> {
        if has_nul(self.as_bytes()) {
            return Err(Errno::INVAL);
        }
        self.push(&[0])?;
        // SAFETY: the last byte is the only NUL.
        Ok(unsafe { CStr::from_bytes_with_nul_unchecked(self.as_bytes()) })
    }
}

pub(crate) fn has_nul(bytes: &[u8]) -> bool {
    has(bytes, 0)
}

#[allow(clippy::manual_contains, reason = "that links a memchr, of 200 bytes")]
pub(crate) fn has(bytes: &[u8], wanted: u8) -> bool {
    bytes.iter().any(|&byte| byte == wanted)
}

/// What follows the `=` of `variable`, if `name` comes before it. `strip_prefix` would link a panic.
pub(crate) fn value_if_named<'a>(variable: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    match variable.split_at_checked(name.len())? {
        (start, [b'=', value @ ..]) if start == name => Some(value),
        _ => None,
    }
}

/// The decimal number that `bytes` starts with, if any.
pub(crate) fn leading_number(bytes: &[u8]) -> Option<u32> {
    let digits = bytes.iter().map_while(|&byte| char::from(byte).to_digit(10));
    digits.reduce(|number, digit| number.wrapping_mul(10).wrapping_add(digit))
}

pub(crate) fn decimal(number: i32) -> Result<Text<16>, Errno> {
    let mut text = Text::new();
    text.push_number(number as u32).map(|()| text)
}

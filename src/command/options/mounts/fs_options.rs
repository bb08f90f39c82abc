//! Reading a string of options as mount(8) does.

use linux_raw_sys::general as k;

use crate::sys::Errno;
use crate::types::text::Path;

const USERS: u32 = k::MS_NOSUID | k::MS_NODEV | k::MS_NOEXEC;
pub(super) const PROPAGATION: u32 = k::MS_SHARED | k::MS_UNBINDABLE;

/// The options of any file system: the name that sets flags of mount(2), and the name that clears them.
#[rustfmt::skip]
const FLAGS: &[(&str, &str, u32)] = &[
    ("ro", "rw", k::MS_RDONLY), ("nosuid", "suid", k::MS_NOSUID), ("nodev", "dev", k::MS_NODEV),
    ("noexec", "exec", k::MS_NOEXEC), ("nosymfollow", "symfollow", k::MS_NOSYMFOLLOW),
    ("noatime", "atime", k::MS_NOATIME), ("nodiratime", "diratime", k::MS_NODIRATIME),
    ("relatime", "norelatime", k::MS_RELATIME), ("strictatime", "nostrictatime", k::MS_STRICTATIME),
    ("sync", "async", k::MS_SYNCHRONOUS), ("dirsync", "", k::MS_DIRSYNC), ("mand", "nomand", k::MS_MANDLOCK),
    ("lazytime", "nolazytime", k::MS_LAZYTIME), ("silent", "loud", k::MS_SILENT),
    ("iversion", "noiversion", k::MS_I_VERSION),
    ("user", "", USERS), ("user=", "", USERS), ("users", "", USERS),
    ("owner", "", USERS & !k::MS_NOEXEC), ("group", "", USERS & !k::MS_NOEXEC),
    // A new mount has no master, so as a slave it is private.
    ("shared", "private", k::MS_SHARED), ("rshared", "rprivate", k::MS_SHARED),
    ("unbindable", "slave", k::MS_UNBINDABLE), ("runbindable", "rslave", k::MS_UNBINDABLE),
    ("bind", "", k::MS_BIND), ("rbind", "", k::MS_BIND), ("move", "", k::MS_BIND), ("remount", "", k::MS_BIND),
    // These are for fstab.
    ("defaults", "nofail", 0), ("auto", "noauto", 0), ("nouser", "nousers", 0),
    ("noowner", "nogroup", 0), ("_netdev", "", 0),
];

/// The parts of `text` between each `separator` that is neither within double quotes nor, if it `has_escapes`,
/// after a backslash.
pub(super) fn split(text: &[u8], separator: u8, has_escapes: bool) -> impl Iterator<Item = &[u8]> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    text.split(move |&byte| {
        let is_plain = !core::mem::replace(&mut is_escaped, false);
        is_escaped = has_escapes && is_plain && byte == b'\\';
        is_quoted ^= is_plain && byte == b'"';
        is_plain && !is_quoted && byte == separator
    })
}

/// Whether `text` starts with an option that mount(8) keeps from the kernel, and that is no flag.
fn is_note(text: &[u8]) -> bool {
    let name = text.split(|byte| b"=,".contains(byte)).next().unwrap_or_default();
    matches!(name, b"comment" | b"helper" | b"uhelper" | b"user" | [b'x' | b'X', b'-', ..])
}

/// A backslash means something only to a file system, so in a note it cannot hide the option that follows.
fn each(mut options: &[u8]) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let first =
            split(options, b',', !is_note(options)).next().filter(|_| !options.is_empty())?;
        options = options.get(first.len() + 1..).unwrap_or_default();
        Some(first)
    };
    core::iter::from_fn(next).filter(|option| !option.is_empty())
}

/// Whether any option asks for work that mount(8) does by itself, such as `X-mount.subdir`. A missing target is
/// made in any case.
pub(super) fn need_mount_program(options: &[u8]) -> bool {
    let mut requests =
        each(options).filter_map(|option| option.split_at_checked(b"X-mount.".len()));
    requests
        .any(|(start, rest)| start.eq_ignore_ascii_case(b"X-mount.") && !rest.starts_with(b"mkdir"))
}

fn row_of(option: &[u8]) -> Option<(bool, u32)> {
    let row = FLAGS.iter().find(|row| row.0.as_bytes() == option || row.1.as_bytes() == option)?;
    Some((row.0.as_bytes() == option, row.2))
}

pub(super) fn flags(options: &[u8]) -> u32 {
    each(options).filter_map(row_of).fold(0, |all, (sets, flags)| {
        // A mount has one type of propagation.
        let all = if flags & PROPAGATION == 0 { all } else { all & !PROPAGATION };
        if sets { all | flags } else { all & !flags }
    })
}

pub(super) fn propagation(options: &[u8]) -> u32 {
    flags(options) & PROPAGATION
}

/// The options that are for the file system itself: each one's name, and its value with any quotes.
pub(super) fn own<'a>(
    fs_type: &[u8],
    options: &'a [u8],
) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> {
    let takes_user = matches!(fs_type, b"cifs" | b"smb3");
    let own = each(options).filter(move |option| {
        row_of(option).is_none() && (!is_note(option) || takes_user && option.starts_with(b"user="))
    });
    own.map(|option| {
        let mut parts = option.splitn(2, |&byte| byte == b'=');
        (parts.next().unwrap_or_default(), parts.next())
    })
}

/// Adds `value` to `text` without its quotes. A byte that was quoted, or had a backslash, gets one if it is
/// among `special`.
pub(super) fn push_unquoted(text: &mut Path, value: &[u8], special: &[u8]) -> Result<(), Errno> {
    let (mut bytes, mut is_quoted) = (value.iter(), false);
    while let Some(&byte) = bytes.next() {
        let (byte, is_literal) = match byte {
            b'"' => {
                is_quoted = !is_quoted;
                continue;
            }
            b'\\' => (*bytes.next().unwrap_or(&byte), true),
            _ => (byte, is_quoted && byte == b','),
        };
        text.push(if is_literal && special.contains(&byte) { b"\\" } else { b"" })?;
        text.push(&[byte])?;
    }
    Ok(())
}

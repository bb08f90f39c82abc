//! bubblewrap's mount options, as a list of mounts that needs no allocator.

use bareclone::Mount;
use examples::Parser;

/// The longest list. It is on the stack.
pub const MOST_ENTRIES: usize = 16_384;

/// The entry for one of the mount options, with the flags and modes that bubblewrap gives it.
pub fn entry(option: &[u8], parser: &mut Parser, has_own_pids: bool) -> Option<Mount<'static>> {
    let bind = |source: &'static [u8], target| Mount::bind(source, target).no_setuid().no_devices();
    Some(match option {
        b"bind" => bind(parser.value(), parser.value()),
        b"ro-bind" => bind(parser.value(), parser.value()).read_only(),
        b"tmpfs" => Mount::tmpfs(parser.value()).mode(0o755),
        b"proc" if has_own_pids => Mount::proc(parser.value()),
        // A user namespace can mount a fresh one only for a PID namespace of its own.
        b"proc" => bind(b"/proc", parser.value()),
        b"dev" => Mount::dev(parser.value()),
        b"dir" => Mount::directory(parser.value()),
        b"symlink" => Mount::symlink(parser.value(), parser.value()),
        _ => return None,
    })
}

/// Calls `body` with a list of `len` entries, each an empty root. A short list touches little stack.
pub fn with_list<T>(len: usize, body: &mut dyn FnMut(&mut [Mount<'static>]) -> T) -> T {
    #[inline(never)]
    fn on_stack<const N: usize, T>(
        len: usize,
        body: &mut dyn FnMut(&mut [Mount<'static>]) -> T,
    ) -> T {
        body(&mut [Mount::tmpfs("/"); N][..len])
    }
    match len {
        ..=32 => on_stack::<32, T>(len, body),
        33..=2048 => on_stack::<2048, T>(len, body),
        _ => on_stack::<MOST_ENTRIES, T>(len, body),
    }
}

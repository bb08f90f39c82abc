//! What a command owns, with the feature `alloc`.

use alloc::sync::Arc;
use alloc::vec::Vec;

use crate::types::OwnedFd;

/// Each spawn lends these to a copy of the command, through its ordinary setters.
#[derive(Clone, Default)]
pub(in crate::command) struct Owned {
    pub program: Option<Vec<u8>>,
    /// These follow the borrowed arguments.
    pub args: Vec<Vec<u8>>,
    /// Each name with its value, or with none to remove it. A later one wins.
    pub variables: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// Gives the environment at each spawn, in place of the borrowed one.
    pub environment: Option<fn() -> Vec<Vec<u8>>>,
    pub directory: Option<Vec<u8>>,
    /// Standard input, output and error.
    pub streams: [Option<Stdio>; 3],
    /// What the request and the steps point to, after `to_static`.
    pub copies: Option<Arc<Copies>>,
}

pub(in crate::command) struct Copies {
    pub _memory: Vec<u64>,
    pub _descriptors: Vec<(i32, OwnedFd)>,
}

/// What a standard stream of the program is to be, for [`Command::stdin`](crate::Command::stdin),
/// `stdout` and `stderr`. An [`OwnedFd`] converts into one.
#[derive(Clone, Debug)]
pub struct Stdio(pub(in crate::command) Stream);

#[derive(Clone, Debug)]
pub(in crate::command) enum Stream {
    Inherit,
    Null,
    Piped,
    Fd(Arc<OwnedFd>),
    /// The reading end of a pipe that `capture` has made.
    Input(Arc<OwnedFd>),
}

impl Stdio {
    /// The caller's own stream.
    pub const fn inherit() -> Self {
        Self(Stream::Inherit)
    }

    /// /dev/null.
    pub const fn null() -> Self {
        Self(Stream::Null)
    }

    /// A new pipe for each spawn, whose other end is in the [`Child`](crate::Child).
    pub const fn piped() -> Self {
        Self(Stream::Piped)
    }

    pub(in crate::command) fn is_piped(&self) -> bool {
        matches!(self.0, Stream::Piped)
    }
}

/// The descriptor stays open until the command and all its clones are dropped.
impl From<OwnedFd> for Stdio {
    fn from(fd: OwnedFd) -> Self {
        Self(Stream::Fd(Arc::new(fd)))
    }
}

//! The values that every later layer passes around: ids, signals, descriptors, statuses and strings.

pub(crate) mod arena;
pub mod capability;
mod fd;
mod pid;
mod signal;
mod signal_fd;
mod signal_set;
mod status;
mod strings;
pub(crate) mod text;

pub use self::fd::{OpenFlags, pipe};
pub use self::pid::Pid;
pub use self::signal::Signal;
pub use self::signal_fd::{SignalFd, SignalInfo};
pub(crate) use self::signal_set::AllBlocked;
pub use self::signal_set::SignalSet;
pub use self::status::ExitStatus;
#[cfg(feature = "alloc")]
pub(crate) use self::strings::Bytes;
pub(crate) use self::strings::List;
pub use self::strings::{Arg, CStrs};
pub use crate::sys::{BorrowedFd, OwnedFd};

//! What is said on the sync socket.
//!
//! | Message | From | Means |
//! |---|---|---|
//! | `Born` | The intermediate process | The child exists and has its id maps. Its pidfd comes along |
//! | `Arrived` | The child | If it is held, it is in its namespaces, and waiting. Otherwise it has its own descriptor table |
//! | `Source` and up | The caller | For the entry of a list of mounts that the number tells, the source that comes along |
//! | `NoMoreSources` | The caller | That was the last |
//! | `Go` | The caller | The child may go on. If the socket closes instead, the child ends |
//! | `Announcer` | A started child | Nothing. It carries the reading end of a pipe, which stays here unread |
//! | `Terminal`, `Listener` | The child | This descriptor is for its handle |

use crate::error::{Cause, Error, Step};
use crate::sys::{self, BorrowedFd, Errno};

/// The error of a child that the caller has given up.
pub(super) const ABANDONED: Error = Error::new(Step::Channel, Errno::CANCELED, Cause::Abandoned);

/// The numbers are no text. A socket can be at descriptor 1 or 2 for a moment, and get a log line.
#[derive(Clone, Copy)]
pub(in crate::command) enum Message {
    Born = -0x0100_00ff,
    Arrived,
    Go,
    Announcer,
    Terminal,
    Listener,
    NoMoreSources,
    Source = i32::MIN as isize,
}

impl Message {
    pub fn send(
        self,
        socket: Option<BorrowedFd<'_>>,
        fd: Option<BorrowedFd<'_>>,
    ) -> Result<(), Error> {
        socket
            .ok_or(Errno::BADF)
            .and_then(|socket| sys::send(socket, self as i32, fd))
            .map_err(Error::at(Step::Channel))
    }
}

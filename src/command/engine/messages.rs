//! What is said on the sync socket.
//!
//! | Message | From | Means |
//! |---|---|---|
//! | `Born` | The intermediate process | The child exists and has its id maps. Its pidfd comes along |
//! | `Arrived` | A held child | It is in its namespaces, and waiting |
//! | `Go` | The caller | The child may go on. If the socket closes instead, the child ends |
//! | `Announcer` | A started child | Nothing. It carries the reading end of a pipe, which stays here unread |

use crate::error::{Cause, Error, Step};
use crate::sys::{self, BorrowedFd, Errno};

/// The error of a child that the caller has given up.
pub(super) const ABANDONED: Error = Error::new(Step::Channel, Errno::CANCELED, Cause::Abandoned);

/// The numbers are no text. A socket can be at descriptor 1 or 2 for a moment, and get a log line.
#[derive(Clone, Copy)]
pub(super) enum Message {
    Born = -0x0100_00ff,
    Arrived,
    Go,
    Announcer,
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

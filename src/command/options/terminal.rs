//! A new pseudo-terminal for the program.

use linux_raw_sys::general as k;

use super::paths;
use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::engine::messages::Message;
use crate::command::order::Slot;
use crate::command::request::Kept;
use crate::error::Error;
use crate::sys::{self, Errno, OwnedFd};

/// The numbers of the device that makes pseudo-terminals.
pub(super) const PTMX: (u32, u32) = (5, 2);

impl Command<'_> {
    /// Starts the program in a new session, with a new pseudo-terminal of this size.
    /// [`Child::take_terminal`](crate::Child::take_terminal) gives its master side.
    ///
    /// ```
    /// let mut child = bareclone::Command::new("stty").args(&["size"]).new_terminal(24, 80).spawn()?;
    /// let (master, mut text) = (child.take_terminal().unwrap(), [0; 5]);
    /// master.as_fd().read(&mut text)?;
    /// assert!(child.wait()?.success() && text.starts_with(b"2"));
    /// # Ok::<(), bareclone::Error>(())
    /// ```
    ///
    /// It is the controlling terminal, and each of descriptors 0 to 2 that the command does not set otherwise.
    /// It belongs to the program's user. It comes from the /dev/pts of the program's own tree, such as that of
    /// [`Mount::dev`](crate::Mount::dev), or from the caller's if that tree has none.
    pub fn new_terminal(&mut self, rows: u16, columns: u16) -> &mut Self {
        self.request.has_terminal = true;
        self.link_session().link_descriptors_for_handle().set(
            Slot::OpenDevices,
            (),
            keep_callers_devices,
        );
        self.set(Slot::NewTerminal, [rows, columns], make_terminal)
    }
}

fn keep_callers_devices((): (), context: &Context<'_>) -> Result<(), Error> {
    if context.request.has_foreign_paths() {
        let devices = sys::open(c"/dev", k::O_PATH | k::O_CLOEXEC, 0).and_then(OwnedFd::lift).ok();
        context.layout.keep(Kept::Devices, devices.as_ref().map(OwnedFd::as_fd));
        context.notes.held().devices.set(devices);
    }
    Ok(())
}

/// `None` if `open` does not lead to a device with terminals. The tree's owner may have put anything there.
fn open_master(open: impl Fn(u32) -> Result<OwnedFd, Errno>) -> Option<Result<OwnedFd, Errno>> {
    let is_ptmx =
        |fd: &OwnedFd| sys::file_info(fd.as_fd()).is_ok_and(|info| info.device == Some(PTMX));
    open(k::O_PATH | k::O_CLOEXEC).ok().filter(is_ptmx)?;
    match open(k::O_RDWR | k::O_NOCTTY | k::O_NONBLOCK | k::O_CLOEXEC) {
        Ok(master) => is_ptmx(&master).then_some(Ok(master)),
        Err(Errno::NODEV | Errno::NOENT) => None,
        error => Some(error),
    }
}

fn make_terminal(size: [u16; 2], context: &Context<'_>) -> Result<(), Error> {
    let table = context.table()?;
    let own = |path: &[u8]| open_master(|flags| Ok(paths::open(context, path, flags, 0)?));
    let callers = || {
        open_master(|flags| {
            sys::open_at(table.kept(Kept::Devices).ok_or(Errno::NOENT)?, c"ptmx", flags, 0)
        })
    };
    let master = match own(b"/dev/pts/ptmx") {
        Some(Ok(master)) => master,
        // On most machines, that one is closed to all.
        refused => own(b"/dev/ptmx").or(refused).or_else(callers).unwrap_or(Err(Errno::NOENT))?,
    };
    table.release(Kept::Devices)?;
    sys::set_blocking(master.as_fd(), true)?;
    let slave = sys::open_slave(master.as_fd(), size)?;
    sys::take_terminal(slave.as_fd())?;
    Message::Terminal.send(table.kept(Kept::Channel), Some(master.as_fd()))?;
    drop(master);
    Ok(table.place_as_standard(slave)?)
}

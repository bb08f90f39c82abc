//! A command that borrows nothing.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use crate::command::builder::Command;
use crate::command::launch::copy;
use crate::command::request::Copies;
use crate::error::{Cause, Error, Step};
use crate::sys::{BorrowedFd, Errno, OwnedFd};
use crate::types::arena::Arena;

impl Command<'_> {
    /// A command that has a copy of all that this one borrows, and a duplicate of each descriptor. So it can be
    /// built from a parsed file, and kept. This needs the feature `alloc`.
    ///
    /// ```
    /// use bareclone::{Command, Error};
    ///
    /// fn parse(line: &str) -> Result<Command<'static>, Error> {
    ///     let words: Vec<_> = line.split(' ').collect();
    ///     Command::new(words[0]).args(&words[1..]).to_static()
    /// }
    ///
    /// assert_eq!(parse("echo a b")?.output()?.stdout, b"a b\n");
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// `EINVAL` if the command has a [hook](Self::pre_exec), and `EMFILE` or `ENOMEM`.
    pub fn to_static(&self) -> Result<Command<'static>, Error> {
        if self.request.has_hook {
            return Err(Error::invalid(Step::Hook, Cause::HookIsBorrowed));
        }
        let (measure, mut memory) = (Arena::for_measuring(), Vec::<u64>::new());
        // SAFETY: this copy is not used.
        let _ = unsafe { copy(self, &measure) };
        memory
            .try_reserve_exact(measure.used() / 8)
            .map_err(|_| Error::at(Step::Arguments)(Errno::NOMEM))?;

        let (descriptors, failure) = (RefCell::new(Vec::<(i32, OwnedFd)>::new()), Cell::new(None));
        let duplicate = |fd: BorrowedFd<'_>| {
            let mut known = descriptors.borrow_mut();
            if !known.iter().any(|pair| pair.0 == fd.as_raw_fd()) {
                let new = fd.try_clone_to_owned().inspect_err(|&errno| failure.set(Some(errno)));
                known.extend(new.map(|new| (fd.as_raw_fd(), new)));
            }
            let copy = known.iter().find(|pair| pair.0 == fd.as_raw_fd());
            // SAFETY: the new command keeps it open.
            copy.map_or(BorrowedFd::CWD, |pair| unsafe {
                BorrowedFd::borrow_raw(pair.1.as_raw_fd())
            })
        };
        // SAFETY: the vector has that much room, and never changes. The copy refers to nothing else, and the new
        // command and its clones keep both the vector and the descriptors. No method gives a part of either out.
        let mut command = unsafe {
            let mut arena = Arena::new(memory.as_mut_ptr().cast(), memory.capacity() * 8);
            arena.duplicate = Some(&duplicate);
            let (request, steps) = copy(self, &arena).map_err(Error::at(Step::Arguments))?;
            let copy = Command {
                steps: *steps,
                maker: self.maker,
                ..Command::with_no_steps(request.clone())
            };
            core::mem::transmute::<Command<'_>, Command<'static>>(copy)
        };
        if let Some(errno) = failure.get() {
            return Err(Error::at(Step::Descriptors)(errno));
        }
        (command.owned, command.lend_owned) = (self.owned.clone(), self.lend_owned);
        command.owned.copies =
            Some(Arc::new(Copies { _memory: memory, _descriptors: descriptors.take() }));
        Ok(command)
    }
}

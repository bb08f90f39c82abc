//! `exec`: the command, applied to the calling process.

use linux_raw_sys::general::CLONE_THREAD;

use crate::command::builder::Command;
use crate::command::context::OwnTable;
use crate::command::engine::{InFlight, in_place};
use crate::command::order::Slot;
use crate::command::plan::{Host, Launch, Plan};
use crate::command::request::{FdMap, Source};
use crate::error::{Cause, Error, Step};
use crate::procfs::ProcStat;
use crate::raw::CloneFlags;
use crate::sys::{self, Errno, FIRST_EXTRA};

impl Command<'_> {
    /// Takes the child's steps in the calling thread, and replaces this process with the program. It returns only
    /// if that fails.
    ///
    /// ```no_run
    /// let error = bareclone::Command::new("sh").uid(1000).gid(1000).exec();
    /// eprintln!("cannot run sh: {error}");
    /// bareclone::process::exit(127);
    /// ```
    ///
    /// These need a new process, and give `EINVAL` at [`Step::Clone3`] before anything has changed: a PID
    /// namespace, a time namespace with no offsets, `set_tid`, `cgroup`, `pidfd`, `kill_on_drop`, `uid_map`,
    /// `gid_map`, allowing `setgroups`, `traced`, `new_terminal`, `park_on`, a listener, `Mount::from_fd` and a
    /// piped stream. In a process with other threads, which own descriptors by their numbers, so does a map that
    /// closes its target or replaces one from 3 on.
    ///
    /// The kernel gives a user or time namespace only to a process with one thread, and a session
    /// only to one that leads no group. [`parent_death_signal`](Self::parent_death_signal) is about this
    /// process's own parent. With a change of ids, no path may lead through a magic link of /proc. In a new user
    /// namespace, no privilege is left to raise a limit or a priority. The steps can take 200 KiB of the caller's stack.
    ///
    /// # What a failure leaves changed
    ///
    /// The signal mask and the targets of [`fds`](Self::fds) are put back, as far as a lowered `NOFILE` allows.
    /// Until then, other threads find the program's files at 0, 1 and 2. Any other descriptor from 3 on stays open, and is now close-on-exec.
    /// Whatever else the [steps](Self#order) before the failed one have done stays, `SIGPIPE`'s default action
    /// included. Ids, capabilities, namespaces and filters have changed for this thread alone. So report the
    /// error, and exit.
    pub fn exec(&self) -> Error {
        let request = &self.request;
        let needs_process = request.enters(CloneFlags::NEWPID)
            || request.created.contains(CloneFlags::NEWTIME) && !request.has_time_offsets
            || !request.set_tid.is_empty()
            || request.cgroup.is_some()
            || request.wants_pidfd
            || request.kills_on_drop
            || request.maps_ids_from_outside()
            || request.traced
            || request.has_terminal
            || request.parks()
            || request.has_listener()
            || request.has_open_sources;
        #[cfg(feature = "alloc")]
        let needs_process =
            needs_process || self.owned.streams.iter().flatten().any(|stream| stream.is_piped());
        Step::Clone3.link_texts();
        if needs_process {
            return Error::invalid(Step::Clone3, Cause::NeedsNewProcess);
        } else if request.maps.iter().any(takes_a_number) && !is_alone() {
            return Error::invalid(Step::Clone3, Cause::HasOtherThreads);
        }
        self.with_owned(Launch::Exec, exec, |()| None).err().unwrap_or(Errno::NOSYS.into())
    }
}

fn takes_a_number(map: &FdMap<'_>) -> bool {
    match map.source {
        Source::Fd(fd) if fd.as_raw_fd() == map.target => false,
        Source::Closed => true,
        _ => map.target >= FIRST_EXTRA as i32,
    }
}

fn is_alone() -> bool {
    // That call changes nothing, and fails if there is another thread. But many sandboxes refuse it.
    ProcStat::of_caller()
        .map_or_else(|| sys::unshare(CLONE_THREAD).is_ok(), |stat| stat.threads <= 1)
}

fn exec(original: &Command<'_>, _: Launch) -> Result<(), Error> {
    let mut command = original.without_owned();
    command.link_resolver().set(Slot::CloseDescriptors, (), |(), context| {
        match context.request.inherit_fds {
            true => Ok(()),
            false => Ok(context.table()?.close_the_rest_at_exec()?),
        }
    });
    command
        .steps
        .reserve(Slot::CloseDescriptors, OwnTable::arena_size_in_place(command.request.maps.len()));
    let (Command { request, steps, .. }, size) = (&command, command.check_and_measure()?);
    // SAFETY: the flight is dropped here, and launched once.
    unsafe {
        InFlight::new(request, Plan::in_place(Host::now()), size, |_| Ok((request, steps)))?
            .launch(in_place::become_the_program)
    }
}

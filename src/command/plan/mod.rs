//! How a child is made. This is the one place that chooses, and it makes no system call to do so.

mod host;
#[cfg(test)]
#[path = "../../../tests/unit/plans.rs"]
mod tests;

use core::sync::atomic::Ordering::Relaxed;

pub(super) use self::host::{HIGH, Host};
use super::request::{Options, Request};
use crate::error::{Cause, Error, Step};
use crate::raw::CloneFlags;
use crate::sys::Errno;

/// Declares enums that are plain values.
macro_rules! choices {
    ($($(#[$doc:meta])* $name:ident $variants:tt)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub(super) enum $name $variants
    )*};
}

choices! {
    /// The method that the user called.
    Launch {
        Spawn,
        /// A spawn whose caller wants only the result, as with `status`.
        Run,
        Start,
        /// A start whose handle stays within the crate, as for `capture`. It waits a moment for the exec, and so
        /// needs neither a copy of the descriptor table nor a poller.
        Job,
        Hold,
        /// No process is made.
        Exec,
    }

    /// Whose memory a new process runs in: that of its maker, or a copy.
    Memory { Shared, Copied }

    /// How the child comes by a descriptor table of its own.
    Table {
        /// It is born sharing the caller's, copies the low part, and may fetch high descriptors one by one.
        Fetched,
        /// The same, but it copies up to the highest descriptor that it needs.
        Trimmed,
        /// The clone copies all of it.
        Copied,
    }

    Birth {
        Direct,
        /// A short-lived process takes the first steps, and then makes the child with this memory.
        Intermediate(Memory),
    }

    /// Whether the child waits on a sync socket while the caller works on it from outside.
    Handshake { None, SyncSocket }

    /// What wakes the caller when the child has execed or ended. It is only a reason to ask the kernel.
    Wake {
        /// `CHILD_CLEARTID`. A child with its own memory never writes that, and is noticed within a pause.
        Futex,
        /// The child's end or its first output, and else a pause. Most programs then cost the caller one sleep.
        End,
        /// The child's end or stop, with no pause: nobody else can take the status of either. After that, the futex.
        Wait,
        /// The close of the child's end of the sync socket, or else of a pipe.
        Hangup,
        /// An epoll instance that the user can poll too.
        Poller,
    }

    Pidfd {
        None,
        AtClone,
        /// The same, but the spawn does without one if it has to.
        IfPossible,
        /// While the child waits on the sync socket, so that its PID cannot be another's.
        Late,
    }

    /// Exec sets the exit signal to `SIGCHLD`. A child that had none thus shows its exec, and until then
    /// neither an ignored `SIGCHLD` nor an ordinary wait for any child can reap it.
    ExitSignal { Withheld, Sigchld }

    /// Who gives handled signals their default actions.
    Handlers { ResetByClone, ResetByChild }

    /// The signal mask with which the child is born.
    Mask {
        Full,
        /// The child has no handler, and no step that a signal could upset.
        Callers,
    }

    /// Who says whether a child that has ended had execed.
    Witness {
        /// No other wait can reap it first, and no filter answers in the kernel's place.
        Kernel,
        /// Or else the report, for which the child looks the program up before the exec.
        KernelOrReport,
    }

    /// Whether steps may try the calls that [`set_legacy_only`](crate::set_legacy_only) is about.
    Calls { Any, Legacy }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Plan {
    pub launch: Launch,
    pub memory: Memory,
    pub table: Table,
    pub birth: Birth,
    pub handshake: Handshake,
    pub wake: Wake,
    pub pidfd: Pidfd,
    /// Whether the handle keeps that.
    pub keeps_pidfd: bool,
    pub exit_signal: ExitSignal,
    pub handlers: Handlers,
    pub mask: Mask,
    pub witness: Witness,
    pub calls: Calls,
}

impl Launch {
    /// Whether the user gets a `Starting`, and the child a copy of all that it reads.
    #[inline]
    pub fn has_handle(self) -> bool {
        matches!(self, Self::Start | Self::Job | Self::Hold)
    }
}

impl Pidfd {
    #[inline]
    pub fn is_at_clone(self) -> bool {
        matches!(self, Self::AtClone | Self::IfPossible)
    }
}

#[inline]
pub(super) fn plan(request: &Request<'_>, launch: Launch, host: Host) -> Plan {
    if launch != Launch::Job {
        return choose(request, launch, host);
    }
    match choose(request, Launch::Run, host - Host::IS_ALONE) {
        run if run.table != Table::Copied && !request.has_hook => {
            Plan { launch, wake: Wake::Futex, mask: Mask::Full, ..run }
        }
        _ => choose(request, Launch::Start, host),
    }
}

#[inline]
fn choose(whole: &Request<'_>, launch: Launch, host: Host) -> Plan {
    let request: &Options<'_> = whole;
    let has = |any_of| host.intersects(any_of);
    // A sanitizer's records of the stack and the thread would be shared too.
    let cannot_share =
        has(Host::NO_SHARED_MEMORY) || request.enters(CloneFlags::NEWTIME) || cfg!(sanitized);
    let copied_if = |is_copied| if is_copied { Memory::Copied } else { Memory::Shared };
    // The futex fires a moment before the child has left our memory, and the kernel tells when that moment
    // is over only of a child in our session.
    let lacks_pipe = request.starts_session() && has(Host::NO_PIPE);
    let memory = copied_if(cannot_share || lacks_pipe || must_not_share_memory(whole, launch));

    // A child that is born frozen could not close the caller's descriptors. But in a pending PID
    // namespace the intermediate process would be the init, and its end would be the namespace's.
    let may_be_born_frozen = request.cgroup.is_some() && !has(Host::PENDING_PID_NAMESPACE);
    let birth = match request.joins_before_the_clone() || may_be_born_frozen {
        true => Birth::Intermediate(copied_if(cannot_share)),
        false => Birth::Direct,
    };
    let has_handshake = launch.has_handle()
        || birth != Birth::Direct
        || request.needs_sync_socket()
        || request.wants_pidfd && has(Host::NO_CLONE_PIDFD);
    // A pidfd has the status of a child that something else has reaped.
    let keeps_pidfd = request.wants_pidfd
        || request.kills_on_drop
        || launch != Launch::Spawn
        || has(Host::REAPS_AUTOMATICALLY);
    let is_alone = launch == Launch::Run && has(Host::IS_ALONE) && !request.needs_its_caller();
    let pidfd = match (has_handshake || request.wants_pidfd, has(Host::NO_CLONE_PIDFD)) {
        (false, false) if keeps_pidfd && !has(Host::LEGACY_ONLY) && !is_alone => Pidfd::IfPossible,
        (false, _) => Pidfd::None,
        (true, false) => Pidfd::AtClone,
        (true, true) => Pidfd::Late,
    };

    let futex_suffices = memory == Memory::Shared && !request.starts_session();
    let wake = match launch {
        Launch::Start | Launch::Hold => Wake::Poller,
        _ if has_handshake || !futex_suffices && !has(Host::NO_PIPE) => Wake::Hangup,
        Launch::Run if is_alone && futex_suffices => Wake::Wait,
        // A program that is fed would not get on until its caller had woken.
        Launch::Run if pidfd != Pidfd::None && !request.is_fed => Wake::End,
        _ => Wake::Futex,
    };
    let waits_for_table = match wake {
        Wake::Futex | Wake::End | Wake::Wait => true,
        Wake::Poller => launch == Launch::Start && has(Host::IS_CROWDED) && birth == Birth::Direct,
        Wake::Hangup => false,
    };
    let shares_table = waits_for_table && memory == Memory::Shared && !request.inherit_fds;
    let table = match shares_table && !has(Host::NO_UNSHARE) {
        // `pidfd_getfd` needs the right to trace the caller.
        true if has(Host::NO_GETFD) || request.enters(flags!(NEWUSER | NEWPID)) => Table::Trimmed,
        true => Table::Fetched,
        false => Table::Copied,
    };

    // An event loop may count on `SIGCHLD` for the failure of a child that it has started. But with no
    // pidfd, the exit signal is all that tells the child from a later one with its PID.
    let lacks_pidfd = has(Host::LEGACY_ONLY) && (pidfd == Pidfd::Late || birth != Birth::Direct);
    // And with no /proc, it is all that shows the exec of a child in another session.
    let is_unseen = request.starts_session() && has(Host::NO_PROC);
    let may_withhold =
        !launch.has_handle() || has(Host::REAPS_AUTOMATICALLY) || lacks_pidfd || is_unseen;
    // A parked child is handed on, and may end with no exec.
    let is_withheld =
        !request.parks() && (request.has_filter() || may_withhold && !has(Host::NEEDS_SIGCHLD));
    let is_old = has(Host::NO_CLONE3 | Host::NO_CLEAR_SIGHAND);
    let needs_quiet = is_old || launch.has_handle() || whole.has_options();
    let is_witnessed = has(Host::IS_ALONE) && is_withheld && !launch.has_handle();
    Plan {
        launch,
        memory,
        table,
        birth,
        handshake: if has_handshake { Handshake::SyncSocket } else { Handshake::None },
        wake,
        pidfd,
        keeps_pidfd,
        exit_signal: if is_withheld { ExitSignal::Withheld } else { ExitSignal::Sigchld },
        handlers: if is_old { Handlers::ResetByChild } else { Handlers::ResetByClone },
        mask: if needs_quiet { Mask::Full } else { Mask::Callers },
        witness: if is_witnessed { Witness::Kernel } else { Witness::KernelOrReport },
        calls: if has(Host::LEGACY_ONLY) { Calls::Legacy } else { Calls::Any },
    }
}

#[inline]
fn must_not_share_memory(request: &Request<'_>, launch: Launch) -> bool {
    // The first three would clear the caller's dumpable flag. In a cgroup, where a held child may be put
    // too, the OOM killer would take the caller along with the child.
    let could_harm_caller = request.changes_credentials()
        || request.hides_memory()
        || request.has_filter()
        || request.cgroup.is_some()
        || launch == Launch::Hold;
    could_harm_caller && !request.share_memory
        // The kernel gives the score, and other values of /proc, to every process that shares the memory.
        || request.sets_oom_score || request.proc_files.len() != 0
        // A link to /proc/self/mem would hand the program the caller's memory.
        || request.has_foreign_paths() && request.opened_paths().next().is_some()
        // What a hook borrows cannot be copied piece by piece.
        || request.has_hook && launch.has_handle()
        || request.may_return_before_exec()
}

impl Plan {
    /// For [`Launch::Exec`]. The exec itself resets the handlers.
    pub fn in_place(host: Host) -> Self {
        let plan = plan(&Request::default(), Launch::Exec, host);
        Self {
            memory: Memory::Shared,
            table: Table::Copied,
            wake: Wake::Futex,
            handlers: Handlers::ResetByClone,
            ..plan
        }
    }

    /// What `host` is known to be once this plan has failed with `error`, if that is more than before. Every such error
    /// comes before the child has left a trace.
    #[cold]
    pub fn revise(&self, host: Host, error: Error) -> Option<Host> {
        let shown = match (error.step(), error.errno()) {
            _ if error.is(Cause::NoFetch) => {
                // A lack of numbers or of memory passes.
                if !matches!(error.errno(), Errno::MFILE | Errno::NFILE | Errno::NOMEM) {
                    host::REFUSES_GETFD.store(true, Relaxed);
                }
                Host::NO_GETFD
            }
            _ if error.is(Cause::NoUnshare) => Host::NO_UNSHARE,
            // Without an exit signal to go by, there may be no way left to see the exec.
            _ if error.is(Cause::NoPipe) && self.exit_signal == ExitSignal::Withheld => {
                Host::NO_PIPE
            }
            _ if error.is(Cause::PendingPidNamespace) && error.step() == Step::Clone3 => {
                Host::PENDING_PID_NAMESPACE
            }
            _ if error.is(Cause::NoClone3) => Host::without_clone3(),
            // The clone has worked, and the child was killed before its first step.
            (_, Errno::CANCELED) => return None,
            (Step::Clone | Step::Clone3, _) if self.pidfd == Pidfd::IfPossible => {
                Host::NO_CLONE_PIDFD
            }
            (Step::Clone3, Errno::EXIST) if self.birth != Birth::Direct => Host::PID_WAS_TAKEN,
            // The errno does not say which part of the clone it is about, so drop one at a time.
            (Step::Clone | Step::Clone3, Errno::INVAL) => {
                if self.handlers == Handlers::ResetByClone {
                    Host::NO_CLEAR_SIGHAND
                } else if self.pidfd == Pidfd::AtClone && host.contains(Host::NO_CLONE3) {
                    Host::NO_CLONE_PIDFD
                } else if self.memory == Memory::Shared
                    || self.birth == Birth::Intermediate(Memory::Shared)
                {
                    Host::NO_SHARED_MEMORY
                } else {
                    Host::NEEDS_SIGCHLD
                }
            }
            _ => return None,
        };
        (!host.contains(shown)).then_some(host | shown)
    }
}

//! What only the clone itself can give the child, and its handle.

use crate::command::builder::Command;
use crate::command::context::Context;
use crate::command::order::Slot;
use crate::command::plan::{Birth, Calls};
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno};
use crate::task::{Child, Extras};
use crate::types::{BorrowedFd, Signal};

impl<'a> Command<'a> {
    /// Chooses the child's PID in each of its innermost PID namespaces, from the inside out. This
    /// needs clone3, and `CAP_CHECKPOINT_RESTORE` or `CAP_SYS_ADMIN`.
    pub fn set_tid(&mut self, pids: &'a [i32]) -> &mut Self {
        Error::link_flag_causes();
        self.request.set_tid = pids;
        self
    }

    /// Gives the handle its pidfd from the start, so that it never reaches another process even if
    /// something else reaps the child. Otherwise [`Child::pidfd`](crate::Child::pidfd) opens one when it
    /// is first needed.
    pub fn pidfd(&mut self, create: bool) -> &mut Self {
        self.request.wants_pidfd = create;
        self.link_handshake()
    }

    /// Has a drop of the [`Child`](crate::Child) kill and reap it, unless a wait has seen it end. The process group
    /// that it leads, if any, is killed too, also by a drop of the [`Starting`](crate::Starting). The drop gives up after
    /// five seconds. The handle has a pidfd where there can be one, so that the drop reaches no other process.
    pub fn kill_on_drop(&mut self, kill: bool) -> &mut Self {
        self.request.kills_on_drop = kill;
        self.set_if(kill, Slot::KillGroup, |(), context| {
            // Until the exec, the group has no other member.
            let has_begun = context.report.is_in_exec();
            if has_begun { context.child()?.kill_group(Signal::KILL) } else { Ok(()) }
        });
        self.set_if(kill, Slot::KillOnDrop, |(), context| {
            let extras = context.notes.held().extras.take();
            context
                .notes
                .held()
                .extras
                .set(Extras { on_drop: Some(Child::kill_and_reap), ..extras });
            Ok(())
        })
    }

    /// Starts the child in the version 2 cgroup with this directory. This needs clone3 and Linux 5.7.
    ///
    /// It is born with only its own descriptors, in case the cgroup is frozen. It gets a copy of the caller's
    /// memory, unless [`share_memory`](Self::share_memory) is set.
    pub fn cgroup(&mut self, directory: impl Into<BorrowedFd<'a>>) -> &mut Self {
        self.request.cgroup = Some(directory.into());
        self.link_setting_aside();
        self.link_handshake().link_early_close().set(Slot::CheckCgroup, (), check_cgroup)
    }
}

fn check_cgroup((): (), context: &Context<'_>) -> Result<(), Error> {
    let (request, plan) = (context.request, context.plan);
    // A number that is closed could become that of a descriptor of our own.
    request.cgroup.map(|fd| sys::is_close_on_exec(fd.as_raw_fd() as u32)).transpose()?;
    let has_choice = plan.birth != Birth::Direct && !request.joins_before_the_clone();
    if has_choice && plan.calls == Calls::Any && sys::has_pending_pid_namespace() {
        return Err(Error::new(Step::Clone3, Errno::OPNOTSUPP, Cause::PendingPidNamespace));
    }
    Ok(())
}

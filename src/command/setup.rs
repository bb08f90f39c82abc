//! The child's way from clone to exec.

use core::cell::Cell;
use core::convert::Infallible;
use core::ffi::{c_int, c_void};

use super::descriptors::{self, Held, Table};
use super::report::{Fault, Report};
use super::way::{Host, Way};
use super::{Command, exec, signals, stage};
use crate::Step;
use crate::sys::Vector;

/// What the child works from. The caller does not touch it while the child can.
pub(super) struct Setup<'a> {
    pub(super) command: &'a Command<'a>,
    pub(super) way: Way,
    pub(super) argv: Vector,
    pub(super) envp: Vector,
    pub(super) table: Table<'a>,
    /// One past the highest descriptor that the child may have got from the caller.
    pub(super) inherited: Cell<u32>,
    pub(super) parent: Option<&'a signals::Parent>,
    pub(super) report: &'a Report,
    /// The effective uid and gid of the process that made the child, for id maps.
    pub(super) own_ids: Cell<[u32; 2]>,
    pub(super) gate: Cell<Option<stage::Gate>>,
}

/// A step, if an option has asked for it.
pub(super) type Optional = Option<fn(&Setup<'_>) -> Result<(), Fault>>;

impl Setup<'_> {
    /// Names the step that a fault, or the child's death, will be put down to.
    #[inline]
    pub(super) fn begin(&self, step: Step) {
        self.report.step.set(step);
    }

    #[inline]
    pub(super) fn held(&self, which: Held) -> Option<i32> {
        self.table.held(which)
    }

    fn run(&self, step: Optional) -> Result<(), Fault> {
        step.map_or(Ok(()), |step| step(self))
    }

    /// The documentation of [`Command`] gives this order.
    fn become_the_program(&self) -> Result<Infallible, Fault> {
        let command = self.command;
        // Until `detach` the descriptor table may be the caller's own. So these two can use any
        // descriptor in it, but must not open or close one.
        self.run(command.namespaces.join)?;
        self.run(command.session.apply)?;
        descriptors::detach(self)?;
        self.run(command.id_maps.apply)?;
        // Before the root or a limit changes: this may need /dev/null, /proc and a high number.
        descriptors::arrange(self)?;
        // These need privileges that the new identity may lack.
        self.run(command.namespaces.prepare)?;
        self.run(command.resources.apply)?;
        self.run(command.files.change_root)?;
        self.run(command.namespaces.mount_proc)?;
        self.run(command.identity.apply)?;
        // These must have only the new identity's access.
        self.run(command.files.change_dir)?;
        self.run(command.descriptors.open_paths)?;
        // After the ids, whose change would disarm it.
        self.run(command.signals.watch_parent)?;
        // Handlers go before the mask does.
        signals::reset(self)?;
        if let Some(hook) = command.hook {
            self.begin(Step::Hook);
            hook()?;
        }
        // Last, because a tracee stops at any signal, and its tracer is suspended until the exec.
        self.run(command.signals.tracing.map(|tracing| tracing.start))?;
        exec::exec(self)
    }
}

pub(super) unsafe extern "C" fn enter(setup: *mut c_void) -> c_int {
    // SAFETY: `launch_child` passes a `Setup` that outlives this child's use of it.
    let setup = unsafe { &*setup.cast::<Setup<'_>>() };
    if setup.way.barrier {
        Host::HasVfork.note();
    }
    let Err(fault) = setup.become_the_program();
    setup.report.fault.set(Some(fault));
    127
}

//! Starting a program.
//!
//! The child usually runs in the caller's memory until it execs. That has three hazards:
//! - A handler of the caller's could run in the child. So the child is born with every signal blocked,
//!   and resets its handlers before it unblocks any.
//! - Other threads hold locks, and the child has no thread pointer of its own. So the child neither
//!   allocates, locks nor panics, and works only on a stack and tables that were laid out for it.
//! - The child could outlive that memory. So `spawn` does not return until the child has left it, and
//!   `start` first copies all that the child reads into a mapping that its handle owns.
//!
//! The caller is never suspended by `VFORK`, because others can stop the child. `docs/security.md` says
//! whom a spawn trusts.
//!
//! Each of these parts uses only those before it:
//!
//! | Part | Job |
//! |---|---|
//! | `context/` | What a step may touch: the request, the report and the child's descriptors |
//! | `order.rs` | Every step of a spawn, in order |
//! | `action.rs`, `builder.rs` | `Command`, which has a slot for each step |
//! | `spawn/` | The caller's side: it makes the child and waits for its exec |
//! | `options/` | The setters, each with the step that it puts in a slot |
//!
//! Nothing refers to an option, so a program links only the steps that it can ask for.

mod context;

mod order;

mod action;
mod builder;

mod spawn;

mod options;

pub use self::builder::Command;
pub use self::context::FdMap;
#[cfg(feature = "alloc")]
pub use self::context::Stdio;
pub use self::options::{IdMap, IoPriority, Limit, Mount, Resource, Scheduler};
pub use self::spawn::Starting;

//! Starting a program.
//!
//! The child usually runs in the caller's memory until it execs. That has three hazards:
//! - A handler of the caller's could run in the child. So the clone resets the handlers. Where it cannot,
//!   the child is born with every signal blocked, and resets them before it unblocks any.
//! - Other threads hold locks, and the child has no thread pointer of its own. So the child neither
//!   allocates, locks nor panics, and works only on a stack and tables that were laid out for it.
//! - The child could outlive that memory. So `spawn` does not return until the child has left it, and
//!   `start` first copies all that the child reads into a mapping that its handle owns.
//!
//! The caller is never suspended by `VFORK`, because others can stop the child. `docs/architecture.md` has
//! the plans and the states, and `docs/security.md` says whom a spawn trusts.
//!
//! Each of these parts uses only those before it:
//!
//! | Part | Job |
//! |---|---|
//! | `request/` | What the user asked for |
//! | `plan/` | One pure function, which chooses how the child is made |
//! | `context/` | What a step may touch: the request, the plan, the report and the child's descriptors |
//! | `order.rs`, `steps.rs` | Every step of a spawn, in order, and a slot for each |
//! | `engine/` | `InFlight`, which makes the child, waits for its exec, or ends it |
//! | `builder.rs`, `starting.rs`, `launch.rs` | `Command`, `Starting`, and the three ways to start |
//! | `options/` | The setters, each with the step that it puts in a slot |
//!
//! Nothing refers to an option, so a program links only the steps that it can ask for.

mod builder;
mod context;
mod engine;
mod launch;
mod options;
mod order;
mod plan;
mod request;
mod starting;
mod steps;

pub use self::builder::Command;
pub use self::options::{IdMap, IoPriority, Limit, Mount, Propagation, Resource, Scheduler};
#[cfg(feature = "alloc")]
pub use self::request::Stdio;
pub use self::request::{FdMap, Filter};
pub use self::starting::Starting;

//! Processes and threads with owners: their stacks, their handles, and picking clone3 or clone.

mod child;
mod event;
pub(crate) mod launch;
pub(crate) mod lent_stack;
pub(crate) mod low_numbers;
pub mod process;
pub(crate) mod stack;
pub mod thread;

pub use self::child::Child;
#[cfg(feature = "tokio")]
pub(crate) use self::child::Flow;
#[cfg(feature = "alloc")]
pub(crate) use self::child::Pump;
#[cfg(feature = "alloc")]
pub use self::child::{Capture, Captured, Output};
pub(crate) use self::child::{Condition, Extras, Observation, watch};
pub use self::launch::set_legacy_only;
pub use self::stack::Stack;

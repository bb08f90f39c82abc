//! The caller's side of a spawn.

mod blocking;
pub(super) mod caller;
mod gate;
mod intermediate;
mod launch;
mod start;
mod starting;
mod wait;

pub use self::starting::Starting;
pub(super) use self::wait::lock_barrier;

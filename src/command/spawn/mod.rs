//! The caller's side of a spawn.

mod blocking;
pub(super) mod caller;
mod gate;
mod intermediate;
mod launch;
mod start;
mod wait;

pub use self::start::Starting;
pub(super) use self::wait::lock_barrier;

//! The caller's side of a spawn: it carries out a plan.

mod birth;
pub(super) mod caller;
mod flight;
pub(super) mod handshake;
mod intermediate;
mod messages;
mod verdict;

pub(super) use self::flight::{InFlight, Maker, make_plainly};

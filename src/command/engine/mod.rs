//! The caller's side of a spawn: it carries out a plan.

mod birth;
pub(super) mod caller;
mod flight;
pub(super) mod handshake;
pub(super) mod in_place;
mod intermediate;
pub(super) mod messages;
pub(super) mod own_table;
mod verdict;

pub(super) use self::flight::{InFlight, Maker, make_plainly};

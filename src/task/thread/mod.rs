//! Closures in new threads.
//!
//! A program that starts with [`entry!`](crate::entry) makes threads safely, through [`Threads`].
//! Any other host uses [`Builder::spawn`], which is `unsafe`.
//!
//! All that a thread and its handle share lives at the top of the thread's stack, so nothing is
//! allocated. When the thread is gone, its stack goes to a small cache.

mod builder;
pub(crate) mod current;
pub(crate) mod destructors;
mod handle;
mod local;
pub(crate) mod record;
mod running;
mod safe;
pub(crate) mod signal_stack;
pub(crate) mod storage;

pub use self::builder::Builder;
pub use self::current::{Name, current_id, current_name};
pub use self::handle::JoinHandle;
#[doc(hidden)]
pub use self::local::Slot as __Slot;
pub use self::local::{AccessError, LocalKey};
pub use self::safe::{Scope, ScopedJoinHandle, Threads};

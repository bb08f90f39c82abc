//! The setters of `Command`, each beside the step that it asks for.

mod access;
mod capabilities;
#[cfg(feature = "alloc")]
mod capture;
mod clone;
mod exec;
mod exec_failure;
mod explain;
mod fd_map;
mod files;
mod hook;
mod id_map;
mod identity;
mod in_place;
mod join;
mod landlock;
mod listener;
mod mounts;
mod namespaces;
#[cfg(feature = "alloc")]
mod owned;
mod parent_death;
mod park;
mod paths;
mod proc;
mod program;
mod resources;
mod seccomp;
mod session;
mod signals;
#[cfg(feature = "alloc")]
mod streams;
mod terminal;
mod time;
#[cfg(feature = "alloc")]
mod to_static;
mod trace;
mod variables;
mod write_proc;

pub use self::id_map::IdMap;
pub use self::mounts::Mount;
pub use self::namespaces::Propagation;
pub use self::resources::{IoPriority, Limit, Resource, Scheduler};

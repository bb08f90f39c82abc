//! The setters of `Command`, each beside the step that it asks for.

mod access;
mod capabilities;
mod clone;
mod exec;
mod exec_failure;
mod fd_map;
mod files;
mod hook;
mod id_map;
mod identity;
mod join;
mod landlock;
mod mounts;
mod namespaces;
#[cfg(feature = "alloc")]
mod owned;
mod parent_death;
mod paths;
mod proc;
mod program;
mod resources;
mod seccomp;
mod session;
mod signals;
#[cfg(feature = "alloc")]
mod streams;
mod time;
mod trace;
mod variables;

pub use self::id_map::IdMap;
pub use self::mounts::Mount;
pub use self::resources::{IoPriority, Limit, Resource, Scheduler};

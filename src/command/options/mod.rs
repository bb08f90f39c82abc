//! The setters of `Command`, each beside the step that it asks for.

mod capabilities;
mod clone;
mod descriptors;
mod exec;
mod exec_failure;
mod fd_map;
mod files;
mod hook;
mod id_map;
mod identity;
mod join;
mod namespaces;
mod parent_death;
mod program;
mod resources;
mod session;
mod signals;
mod trace;
mod variables;

pub use self::fd_map::FdMap;
pub use self::id_map::IdMap;
pub use self::resources::{Limit, Resource, Scheduler};

//! Reading the files of /proc, and keeping clear of its magic links. Nothing here allocates or panics, so a
//! child can use it before its exec.

mod magic_links;
mod mountinfo;
mod open_fds;
mod stat;

pub(crate) use self::magic_links::open_without_magic_links;
pub(crate) use self::mountinfo::MountInfo;
pub(crate) use self::open_fds::for_each_open_fd;
pub(crate) use self::stat::ProcStat;

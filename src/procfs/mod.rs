//! Readers for the files of /proc. They neither allocate nor panic, so a child can use them before its exec.

mod mountinfo;
mod open_fds;
mod stat;

pub(crate) use self::mountinfo::MountInfo;
pub(crate) use self::open_fds::for_each_open_fd;
pub(crate) use self::stat::ProcStat;

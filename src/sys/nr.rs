//! System-call numbers for [`syscall`](crate::syscall), with the same names on every port.
//!
//! The id calls are the ones that take 32-bit ids, and the time calls take 64-bit seconds and
//! nanoseconds, on 32-bit ports too. Calls that take other arguments on some ports, such as `mmap`
//! and `lseek`, are left out; `syscall` takes any number. The structures and constants that a call
//! takes can still differ by port.
//!
//! To learn the caller's ids, use [`GETRESUID`] and [`GETRESGID`]. On a 32-bit port, the calls that
//! return an id cannot tell the highest ones from errors.

use linux_raw_sys::general;

macro_rules! plain_call {
    ($plain:ident) => {
        general::$plain
    };
}

#[cfg(target_pointer_width = "64")]
macro_rules! time_call {
    ($plain:ident, $wide:ident) => {
        general::$plain
    };
}

#[cfg(target_pointer_width = "32")]
macro_rules! time_call {
    ($plain:ident, $wide:ident) => {
        general::$wide
    };
}

macro_rules! numbers {
    ($pick:ident: $($name:ident = $plain:ident $(| $wide:ident)?,)*) => {$(
        #[doc = concat!("`", stringify!($plain), "`", $(", or `", stringify!($wide), "` where there is one",)? ".")]
        pub const $name: u32 = $pick!($plain $(, $wide)?);
    )*};
}

numbers! { id_call:
    GETEGID = __NR_getegid | __NR_getegid32,
    GETEUID = __NR_geteuid | __NR_geteuid32,
    GETGID = __NR_getgid | __NR_getgid32,
    GETGROUPS = __NR_getgroups | __NR_getgroups32,
    GETRESGID = __NR_getresgid | __NR_getresgid32,
    GETRESUID = __NR_getresuid | __NR_getresuid32,
    GETUID = __NR_getuid | __NR_getuid32,
    SETGROUPS = __NR_setgroups | __NR_setgroups32,
    SETRESGID = __NR_setresgid | __NR_setresgid32,
    SETRESUID = __NR_setresuid | __NR_setresuid32,
}

numbers! { time_call:
    CLOCK_GETTIME = __NR_clock_gettime | __NR_clock_gettime64,
    CLOCK_NANOSLEEP = __NR_clock_nanosleep | __NR_clock_nanosleep_time64,
    FUTEX = __NR_futex | __NR_futex_time64,
    PPOLL = __NR_ppoll | __NR_ppoll_time64,
    RT_SIGTIMEDWAIT = __NR_rt_sigtimedwait | __NR_rt_sigtimedwait_time64,
}

numbers! { plain_call:
    ACCEPT4 = __NR_accept4, BIND = __NR_bind, CAPGET = __NR_capget, CAPSET = __NR_capset,
    CHDIR = __NR_chdir, CHROOT = __NR_chroot, CLOSE = __NR_close, CLOSE_RANGE = __NR_close_range,
    CONNECT = __NR_connect, DUP = __NR_dup, DUP3 = __NR_dup3, EPOLL_CREATE1 = __NR_epoll_create1,
    EPOLL_CTL = __NR_epoll_ctl, EPOLL_PWAIT = __NR_epoll_pwait, EVENTFD2 = __NR_eventfd2,
    EXECVE = __NR_execve, EXECVEAT = __NR_execveat, EXIT = __NR_exit, EXIT_GROUP = __NR_exit_group,
    FACCESSAT = __NR_faccessat, FCHDIR = __NR_fchdir, FCHMOD = __NR_fchmod,
    FCHMODAT = __NR_fchmodat, FCHOWNAT = __NR_fchownat, FCNTL = __NR_fcntl, FLOCK = __NR_flock,
    FSCONFIG = __NR_fsconfig, FSMOUNT = __NR_fsmount, FSOPEN = __NR_fsopen, FSYNC = __NR_fsync,
    GETCWD = __NR_getcwd, GETDENTS64 = __NR_getdents64, GETPGID = __NR_getpgid,
    GETPID = __NR_getpid, GETPPID = __NR_getppid, GETPRIORITY = __NR_getpriority,
    GETRANDOM = __NR_getrandom, GETSID = __NR_getsid, GETSOCKOPT = __NR_getsockopt,
    GETTID = __NR_gettid, IOCTL = __NR_ioctl, KCMP = __NR_kcmp, KILL = __NR_kill,
    LANDLOCK_ADD_RULE = __NR_landlock_add_rule,
    LANDLOCK_CREATE_RULESET = __NR_landlock_create_ruleset,
    LANDLOCK_RESTRICT_SELF = __NR_landlock_restrict_self, LINKAT = __NR_linkat,
    LISTEN = __NR_listen, MADVISE = __NR_madvise, MEMFD_CREATE = __NR_memfd_create,
    MKDIRAT = __NR_mkdirat, MKNODAT = __NR_mknodat, MOUNT = __NR_mount,
    MOUNT_SETATTR = __NR_mount_setattr, MOVE_MOUNT = __NR_move_mount, MPROTECT = __NR_mprotect,
    MUNMAP = __NR_munmap, OPEN_TREE = __NR_open_tree, OPENAT = __NR_openat,
    PIDFD_GETFD = __NR_pidfd_getfd, PIDFD_OPEN = __NR_pidfd_open,
    PIDFD_SEND_SIGNAL = __NR_pidfd_send_signal, PIPE2 = __NR_pipe2, PIVOT_ROOT = __NR_pivot_root,
    PRCTL = __NR_prctl, PRLIMIT64 = __NR_prlimit64, PTRACE = __NR_ptrace, READ = __NR_read,
    READLINKAT = __NR_readlinkat, REBOOT = __NR_reboot, RECVMSG = __NR_recvmsg,
    RENAMEAT2 = __NR_renameat2, RT_SIGACTION = __NR_rt_sigaction,
    RT_SIGPENDING = __NR_rt_sigpending, RT_SIGPROCMASK = __NR_rt_sigprocmask,
    SCHED_GETAFFINITY = __NR_sched_getaffinity, SCHED_SETAFFINITY = __NR_sched_setaffinity,
    SCHED_SETSCHEDULER = __NR_sched_setscheduler, SCHED_YIELD = __NR_sched_yield,
    SECCOMP = __NR_seccomp, SENDMSG = __NR_sendmsg, SET_TID_ADDRESS = __NR_set_tid_address,
    SETDOMAINNAME = __NR_setdomainname, SETHOSTNAME = __NR_sethostname, SETNS = __NR_setns,
    SETPGID = __NR_setpgid, SETPRIORITY = __NR_setpriority, SETSID = __NR_setsid,
    SETSOCKOPT = __NR_setsockopt, SHUTDOWN = __NR_shutdown, SIGALTSTACK = __NR_sigaltstack, SIGNALFD4 = __NR_signalfd4,
    SOCKET = __NR_socket, SOCKETPAIR = __NR_socketpair, STATX = __NR_statx,
    SYMLINKAT = __NR_symlinkat, SYNC = __NR_sync, TGKILL = __NR_tgkill, UMASK = __NR_umask,
    UMOUNT2 = __NR_umount2, UNAME = __NR_uname, UNLINKAT = __NR_unlinkat, UNSHARE = __NR_unshare,
    WAIT4 = __NR_wait4, WAITID = __NR_waitid, WRITE = __NR_write, WRITEV = __NR_writev,
}

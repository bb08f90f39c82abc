//! What generated commands refer to, and the hosts that they run on.

use alloc::vec::Vec;

use bareclone::{BorrowedFd, CloneFlags as F, Errno, IdMap, OwnedFd, Signal, nr};
use linux_raw_sys::{general as k, ioctl};

use crate::command::confinement::ruleset;
use crate::command::kit::*;
use crate::harness::{Host, host, own_path};
use crate::support::cgroup::Cgroup;
use crate::support::{self, Random, fs, seccomp, signals};

/// The caller's one supplementary group.
pub const GROUP: u32 = 7;

pub struct World {
    pub program: OwnedFd,
    /// For user, PID, UTS and network namespaces, in which ids below 2000 are the caller's.
    pub namespaces: [(F, OwnedFd); 4],
    pub ruleset: Option<OwnedFd>,
    pub cgroup: Option<Cgroup>,
    _residents: [Resident; 2],
}

impl World {
    pub fn new() -> Self {
        const RANGES: [IdMap; 1] = [IdMap::new(0, 0, 2000)];
        unshare(F::NEWNET | F::NEWUTS);
        sys!(nr::SETHOSTNAME, c"caller".as_ptr(), 6).unwrap();
        ["bin", "a", "b", "c", "mnt", "masked", "bound", "root"]
            .into_iter()
            .for_each(|name| _ = make_dir(name, 0o755));
        make_file("opened", "", 0o644);
        link("/proc/self/fd/24", temp("link"));
        // A folder with a fixed name, in which any program may make a file.
        fs::mount("tmpfs", "/sys/kernel", 0).unwrap();
        for (from, to) in [(own_path(), make_file("bin/probe", "", 0o755)), ("/", temp("root"))] {
            sys!(nr::MOUNT, fs::c(from).as_ptr(), fs::c(to).as_ptr(), 0, k::MS_BIND | k::MS_REC)
                .unwrap();
        }
        fs::mount("none", "/", k::MS_REC | k::MS_SHARED).unwrap();
        let residents = [
            Resident::new(|command| {
                _ = command.namespaces(F::NEWUSER).uid_map(&RANGES).gid_map(&RANGES)
            }),
            Resident::new(|command| {
                _ = command
                    .namespaces(F::NEWPID | F::NEWUTS | F::NEWNET)
                    .hostname("joined")
                    .loopback(true)
            }),
        ];
        // Above the numbers that commands use.
        let high = |fd: OwnedFd| duplicate(fd.as_fd(), 40);
        let namespaces = [
            (F::NEWUSER, 0, "user"),
            (F::NEWPID, 1, "pid"),
            (F::NEWUTS, 1, "uts"),
            (F::NEWNET, 1, "net"),
        ]
        .map(|(kind, index, name): (_, usize, _)| {
            (kind, high(open(&residents[index].namespace_path(name))))
        });
        let has_landlock = sys!(nr::LANDLOCK_CREATE_RULESET, 0, 0, 1).is_ok()
            && support::kernel_version() >= (5, 13);
        Self {
            program: high(open(own_path())),
            namespaces,
            ruleset: has_landlock.then(|| high(ruleset("/dev"))),
            cgroup: (host() == Host::Guest).then(Cgroup::new),
            _residents: residents,
        }
    }

    /// Whether this kernel, or this run, can have the option.
    pub fn allows(&self, option: &str) -> bool {
        match option {
            "landlock" => self.ruleset.is_some(),
            "cgroup" => self.cgroup.is_some(),
            "time_offsets" => fs::exists("/proc/self/ns/time"),
            _ => true,
        }
    }

    /// Gives this process all that a child could wrongly keep. Returns its controlling terminal, and another.
    pub fn become_the_caller(&self, sandbox: &Sandbox) -> [BorrowedFd<'static>; 2] {
        extern "C" fn handler(_: i32) {}
        let terminals = [terminal(), terminal()];
        sys!(nr::SETSID).unwrap();
        sys!(nr::IOCTL, terminals[0].as_raw_fd(), ioctl::TIOCSCTTY, 0).unwrap();
        sys!(nr::SETGROUPS, 1, [GROUP].as_ptr()).unwrap();
        sys!(nr::UMASK, 0o022).unwrap();
        sys!(k::__NR_ioprio_set, 1, 0, 0x4001).unwrap();
        sys!(nr::CHDIR, c"/dev".as_ptr()).unwrap();
        [Signal::HUP, Signal::PIPE]
            .into_iter()
            .for_each(|signal| signals::set_action(signal, signals::IGNORE));
        signals::handle(Signal::USR2, handler);
        for fd in fs::open_fds().into_iter().filter(|&fd| fd > 2) {
            sys!(nr::FCNTL, fd, k::F_SETFD, k::FD_CLOEXEC).unwrap();
        }
        let _ =
            (put("secret", 20, k::O_CLOEXEC), put("stray", 21, 0), put("high", 700, k::O_CLOEXEC));
        for (fd, name) in [(22, "b"), (23, "c"), (24, "a")] {
            sys!(nr::DUP3, open(temp(name)).as_raw_fd(), fd, k::O_CLOEXEC).unwrap();
        }
        if sandbox.is_crowded {
            put("crowd", CROWDED_FROM as i32, k::O_CLOEXEC);
        }
        sandbox.refused.iter().for_each(|&(call, errno)| seccomp::fail(call, errno));
        bareclone::set_legacy_only(sandbox.is_legacy_only);
        terminals
    }
}

#[derive(Debug, Default)]
pub struct Sandbox {
    pub refused: Vec<(u32, Errno)>,
    pub is_legacy_only: bool,
    /// Whether the caller seems to have many descriptors.
    pub is_crowded: bool,
}

impl Sandbox {
    /// One that refuses nothing.
    pub fn open(random: &mut Random) -> Self {
        Self { is_crowded: random.below(2) == 0, ..Self::default() }
    }

    pub fn generate(random: &mut Random) -> Self {
        let pidfd_calls = [nr::PIDFD_OPEN, nr::PIDFD_GETFD, nr::PIDFD_SEND_SIGNAL];
        let newer_calls = [k::__NR_clone3, nr::CLOSE_RANGE, k::__NR_openat2, nr::MOUNT_SETATTR];
        let mut refuse =
            |call| Some((call, *[Errno::NOSYS, Errno::PERM, Errno::INVAL].get(random.below(7))?));
        let refused = newer_calls.into_iter().chain(pidfd_calls).filter_map(&mut refuse).collect();
        Self { refused, ..Self::open(random) }
    }

    pub fn refusal(&self, call: u32) -> Option<Errno> {
        self.refused.iter().find(|row| row.0 == call).map(|row| row.1)
    }

    /// Whether the crate may make one of the newer calls, and gets through.
    pub fn has(&self, call: u32) -> bool {
        !self.is_legacy_only && self.refusal(call).is_none()
    }
}

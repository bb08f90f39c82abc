//! The model. It follows the manual and the kernel's rules, and knows nothing of how a spawn works.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use bareclone::{CloneFlags as F, Propagation, Signal, Step, nr};
use linux_raw_sys::general as k;

use super::observed::{Facts, NAMESPACES, QUESTIONS, Way, words};
use super::options::{Directory, HOOKS_UMASK, Settings};
use super::world::{GROUP, Sandbox};
use crate::command::kit::*;
use crate::support::{self, fs, signals};

/// What the program sees, or the steps of which one fails.
pub fn of(s: &Settings, sandbox: &Sandbox, way: Way) -> Result<Facts, Vec<Step>> {
    let model = Model { s, sandbox };
    let mut failures = model.failures(way).into_iter().filter(|row| row.0).map(|row| row.1);
    let Some(first) = failures.next() else { return Ok(model.facts()) };
    // That signal may be armed before any other step.
    let early = failures
        .find(|&steps| steps == [Step::ParentDeath] && s.death_signal == Some(Signal::KILL));
    Err([first, early.unwrap_or_default()].concat())
}

struct Model<'a> {
    s: &'a Settings,
    sandbox: &'a Sandbox,
}

impl Model<'_> {
    fn enters(&self, kind: F) -> bool {
        (self.s.created | self.s.joined).contains(kind)
    }

    fn creates(&self, kind: F) -> bool {
        self.s.created.contains(kind)
    }

    /// The uid map (0) or the gid map (1) of the program's user namespace.
    fn id_map(&self, index: usize) -> [u32; 3] {
        match (self.creates(F::NEWUSER), self.enters(F::NEWUSER)) {
            (true, _) => self.s.id_maps[index].unwrap_or_default(),
            (false, true) => [0, 0, 2000],
            (false, false) => [0, 0, u32::MAX],
        }
    }

    /// What the caller calls the id `inside`.
    fn outside(&self, index: usize, inside: u32) -> Option<u32> {
        let [first, outside, count] = self.id_map(index);
        inside.checked_sub(first).filter(|&offset| offset < count).map(|offset| outside + offset)
    }

    fn id(&self, index: usize) -> Option<u32> {
        self.s.ids[index].map_or(Some(0), |id| self.outside(index, id))
    }

    fn may_set_groups(&self) -> bool {
        let gids = self.s.id_maps[1];
        !self.creates(F::NEWUSER)
            || gids.is_some_and(|[.., count]| self.s.setgroups.unwrap_or(count > 1))
    }

    fn drops_groups(&self) -> bool {
        self.s.ids[0].is_some() && self.s.groups.is_none() && !self.s.keep_groups
    }

    fn sets_no_new_privs(&self) -> bool {
        let is_implied = self.s.filter.is_some() || self.s.filters > 0 || self.s.landlock;
        self.s.no_new_privs.unwrap_or(is_implied)
    }

    fn has_no_new_privs(&self) -> bool {
        self.sets_no_new_privs() || !self.sandbox.refused.is_empty()
    }

    fn has_session(&self) -> bool {
        self.s.setsid || self.s.new_terminal
    }

    /// Before any new one.
    fn terminal(&self) -> Option<usize> {
        let keeps_callers = !self.has_session() && self.s.give_up_terminal.is_none();
        self.s.controlling_terminal.or(keeps_callers.then_some(0))
    }

    fn environ(&self) -> BTreeMap<&str, &str> {
        let given = self.s.environ.iter().chain(self.s.extra_environ);
        given
            .map(|variable| variable.split_once('=').unwrap())
            .chain(
                self.s.pid_variables.iter().chain(&self.s.pid_variable).map(|&name| (name, "pid")),
            )
            .collect()
    }

    /// The program's descriptors from 2 on.
    fn fds(&self) -> BTreeMap<i32, &str> {
        let inherited =
            [(2, if self.s.new_terminal { "terminal" } else { "inherited" }), (21, "stray")]
                .into_iter()
                .take(1 + usize::from(self.s.inherit_fds));
        let mut fds: BTreeMap<_, _> = inherited.chain(self.s.fds.iter().copied()).collect();
        fds.retain(|_, name| !name.is_empty());
        fds
    }

    /// Whether the program's limit leaves it no descriptor.
    fn is_full(&self) -> bool {
        self.s.open_files == Some(4) && [2, 3].iter().all(|fd| self.fds().contains_key(fd))
    }

    /// Each way to fail, in the order of the steps.
    fn failures(&self, way: Way) -> Vec<(bool, &'static [Step])> {
        let (s, sandbox) = (self.s, self.sandbox);
        let (joins_user, joins_pid) = (s.joined.contains(F::NEWUSER), s.joined.contains(F::NEWPID));
        let has_maps = s.id_maps != [None; 2] || s.setgroups.is_some();
        let has_clone3 = sandbox.has(k::__NR_clone3);
        let needs_clone3 = !s.set_tid.is_empty()
            || s.cgroup.is_some()
            || self.creates(F::NEWTIME) && s.time_offsets.is_none();
        let is_born_later = joins_pid || !s.joined.is_empty() && !s.created.is_empty();
        let is_bad_pid = !s.set_tid.is_empty()
            && (joins_user && is_born_later || (s.set_tid.len() == 2) != self.creates(F::NEWPID));
        let lacks_pidfd_open = !sandbox.has(nr::PIDFD_OPEN);
        let is_other_user = s.ids[0].is_some_and(|uid| uid != 0);
        let is_unprivileged = (is_other_user || s.has_capability_sets) && !self.has_no_new_privs();
        let has_foreign_paths = s.chroot || s.has_mounts;
        // Close-on-exec descriptors go first from a child that could be exposed or held up.
        let is_exposed =
            s.ids != [None; 2] || has_foreign_paths || !s.joined.is_empty() || s.cgroup.is_some();
        let is_held_up = way != Some(Launch::Spawn) || s.parks || s.filters == 2;
        let closes_early = is_held_up || s.hook.is_none() && is_exposed;
        let is_out_of_reach = match s.directory {
            // The caller itself keeps its descriptors, and so follows no link to one when it matters.
            Directory::NamedFd if way.is_none() => false,
            Directory::LinkToFd if way.is_none() => is_exposed,
            Directory::NamedFd => !s.inherit_fds || closes_early && !s.joined.is_empty(),
            Directory::LinkToFd => !s.inherit_fds || closes_early,
            _ => false,
        };
        let directories = s.search_path.or(self.environ().get("PATH").copied()).unwrap_or_default();
        let needs_process = self.enters(F::NEWPID)
            || needs_clone3
            || s.pidfd
            || s.kill_on_drop
            || s.id_maps.iter().flatten().any(|map| map[2] > 1)
            || s.setgroups == Some(true)
            || s.traced
            || s.new_terminal
            || s.parks
            || s.filters == 2
            || s.mounts == 4;
        alloc::vec![
            (way.is_none() && needs_process, &[Step::Clone3][..]),
            (has_maps && !self.creates(F::NEWUSER), &[Step::IdMap]),
            (s.time_offsets.is_some() && !self.creates(F::NEWTIME), &[Step::TimeOffsets]),
            (s.has_mounts && !self.creates(F::NEWNS), &[Step::Mount]),
            (s.parks && (s.traced || s.filters == 2), &[Step::Park]),
            (
                needs_clone3 && !has_clone3 || is_bad_pid || joins_pid && self.creates(F::NEWPID),
                &[Step::Clone, Step::Clone3]
            ),
            (joins_user && s.id_maps.iter().flatten().any(|map| map[1] != 0), &[Step::IdMap]),
            (s.pidfd && is_born_later && !has_clone3 && lacks_pidfd_open, &[Step::Pidfd]),
            (
                s.mounts == 4
                    && self.enters(F::NEWUSER)
                    && sandbox.refusal(k::__NR_openat2).is_some(),
                &[Step::Mount]
            ),
            (
                s.joins_callers_group == Some(true)
                    && (self.has_session() || self.enters(F::NEWPID)),
                &[Step::Setpgid]
            ),
            (s.controlling_terminal.is_some() && !self.has_session(), &[Step::Terminal]),
            (s.foreground.is_some() && s.foreground != self.terminal(), &[Step::Terminal]),
            (s.hostname.is_some() && !self.creates(F::NEWUTS), &[Step::Hostname]),
            (
                s.loopback
                    && !self.creates(F::NEWNET)
                    && (!self.enters(F::NEWNET) || self.enters(F::NEWUSER)),
                &[Step::Loopback]
            ),
            (s.has_mounts && sandbox.refusal(k::__NR_openat2).is_some(), &[Step::Mount]),
            (
                s.mount_proc
                    && (!self.creates(F::NEWNS)
                        || self.enters(F::NEWUSER) && !self.creates(F::NEWPID)),
                &[Step::Mount]
            ),
            (s.groups.is_some() && !self.may_set_groups(), &[Step::Groups]),
            (
                s.groups
                    .is_some_and(|groups| groups.iter().any(|&gid| self.outside(1, gid).is_none())),
                &[Step::Groups]
            ),
            (
                self.drops_groups() && !self.may_set_groups() && self.id(0) != Some(0),
                &[Step::Groups]
            ),
            (self.id(1).is_none(), &[Step::Gid]),
            (self.id(0).is_none(), &[Step::Uid]),
            (
                !s.ambient.is_empty() && s.bounding.is_some_and(<[u32]>::is_empty),
                &[Step::Capabilities]
            ),
            (
                s.death_signal.is_some() && self.enters(F::NEWPID) && lacks_pidfd_open,
                &[Step::ParentDeath]
            ),
            (is_out_of_reach, &[Step::Chdir]),
            (s.new_terminal && s.controlling_terminal.is_some(), &[Step::Terminal]),
            (s.hook == Some(true), &[Step::Hook]),
            (s.landlock && is_unprivileged, &[Step::Landlock]),
            (s.filters == 2 && self.is_full(), &[Step::Seccomp]),
            (s.program == Some("probe") && !directories.contains(temp("bin")), &[Step::Exec]),
        ]
    }

    fn facts(&self) -> Facts {
        let s = self.s;
        let callers = |name| own("status", name);
        let or_callers =
            |value: Option<String>, kind, what| value.unwrap_or_else(|| own(kind, what));
        let signal_set = |set: &[Signal]| {
            format!(
                "{:01$x}",
                set.iter().map(|&signal| signals::bit(signal)).sum::<u128>(),
                callers("SigBlk").len()
            )
        };
        let bits = |set: &[u32]| set.iter().map(|capability| 1u64 << capability).sum::<u64>();
        let every_capability =
            (2 << fs::read("/proc/sys/kernel/cap_last_cap").trim().parse::<u32>().unwrap()) - 1;
        let callers_bounding = u64::from_str_radix(&callers("CapBnd"), 16).unwrap();
        let is_root = self.id(0) == self.outside(0, 0) && s.securebits == 0;
        let permitted = if s.has_capability_sets { bits(&[k::CAP_KILL]) } else { !0 };
        let bounding = s
            .bounding
            .map_or(if is_root && !self.sets_no_new_privs() { permitted } else { !0 }, bits)
            & if self.enters(F::NEWUSER) { every_capability } else { callers_bounding };
        let roots = bounding & if self.sets_no_new_privs() { permitted } else { !0 };
        let groups = match s.groups {
            Some(groups) => words(groups.iter().filter_map(|&gid| self.outside(1, gid))),
            None if self.drops_groups() && self.may_set_groups() => String::new(),
            None => GROUP.to_string(),
        };
        let ignored = [Signal::HUP, Signal::PIPE].into_iter().take(1 + usize::from(s.keep_sigpipe));
        let ignored: Vec<_> =
            ignored.filter(|signal| !s.default_signals.contains(signal)).collect();
        let (fds, root) = (self.fds(), if s.chroot { temp("root") } else { "" });
        let has_loopback =
            if self.creates(F::NEWNET) { s.loopback } else { self.enters(F::NEWNET) };
        let directory = match s.directory {
            Directory::Unset | Directory::Path("/") if s.chroot => root.into(),
            Directory::Unset => "/dev".into(),
            Directory::Path(path) => format!("{root}{path}"),
            Directory::Fd => temp("b").into(),
            Directory::NamedFd => temp("c").into(),
            Directory::LinkToFd => temp("a").into(),
        };
        let whose = |is_own| if is_own { "own" } else { "caller's" };
        let has_own_group = self.has_session()
            || s.joins_callers_group.map_or(s.foreground.is_some(), |joins| !joins);
        let terminal = if s.new_terminal { Some(2) } else { self.terminal() };
        let foreground = match terminal {
            Some(terminal) => whose(terminal > 0 || s.foreground.is_some() && has_own_group),
            None => "none",
        };
        let is_private = self.creates(F::NEWNS)
            && s.propagation
                .map_or(s.private_mounts != Some(false) || s.mount_proc || s.has_mounts, |kind| {
                    kind == Propagation::Private
                });
        let callers_files =
            own("limit", &k::RLIMIT_NOFILE.to_string()).replace(['[', ',', ']'], "");
        let answers = [
            s.hostname
                .unwrap_or(if s.joined.contains(F::NEWUTS) { "joined" } else { "caller" })
                .into(),
            if self.is_full() { "EMFILE".into() } else { has_loopback.to_string() },
            s.securebits.to_string(),
            s.io_priority.map_or_else(|| "0x4001".into(), |priority| format!("{priority:#x}")),
            s.death_signal.map_or(0, Signal::as_raw).to_string(),
            s.filter.map_or(String::new(), |errno| errno.to_string()),
            if s.landlock { "EACCES" } else { "made" }.into(),
        ];
        let facts = [
            ("Uid", words([self.id(0).unwrap(); 4])),
            ("Gid", words([self.id(1).unwrap(); 4])),
            ("Groups", groups),
            ("Umask", format!("{:04o}", s.hook.map(|_| HOOKS_UMASK).or(s.umask).unwrap_or(0o022))),
            ("SigBlk", signal_set(s.signal_mask)),
            ("SigIgn", signal_set(&ignored)),
            ("ShdPnd", signal_set(&[])),
            ("CapBnd", format!("{bounding:016x}")),
            ("CapAmb", format!("{:016x}", bits(s.ambient))),
            ("CapEff", format!("{:016x}", if is_root { roots } else { bits(s.ambient) })),
            ("NoNewPrivs", u8::from(self.has_no_new_privs()).to_string()),
            (
                "Cpus_allowed_list",
                or_callers(s.cpu.map(|cpu| cpu.to_string()), "status", "Cpus_allowed_list"),
            ),
            (
                "Seccomp_filters",
                (callers("Seccomp_filters").parse::<usize>().unwrap()
                    + s.filters
                    + usize::from(s.filter.is_some()))
                .to_string(),
            ),
            ("args", words([s.arg0.or(s.program).unwrap_or("by-fd"), s.last_arg])),
            (
                "environ",
                words(self.environ().iter().map(|(name, value)| format!("{name}={value}"))),
            ),
            ("fds", words(fds.iter().map(|(fd, name)| format!("{fd}={name}")))),
            ("directory", directory),
            ("root", if s.chroot { root } else { "/" }.into()),
            (
                "group, session and foreground",
                words([whose(has_own_group), whose(self.has_session()), foreground]),
            ),
            ("terminal", format!("{terminal:?}")),
            (
                "nice and policy",
                words([
                    or_callers(s.nice.map(|nice| nice.to_string()), "stat", "19"),
                    or_callers(s.policy.map(|policy| policy.to_string()), "stat", "41"),
                ]),
            ),
            ("has the chosen PID", (!s.set_tid.is_empty()).to_string()),
            (
                "other namespaces",
                words(NAMESPACES.iter().filter(|row| self.enters(row.0)).map(|row| row.1)),
            ),
            // Only the mask holds from either root.
            ("entries in force", if s.chroot { s.mounts.min(1) } else { s.mounts }.to_string()),
            ("personality", s.personality.unwrap_or(0).to_string()),
            (
                "coredump_filter",
                or_callers(
                    s.coredump_filter.map(|value| value[2..].into()),
                    "read",
                    "/proc/self/coredump_filter",
                ),
            ),
            ("has a new /proc", s.mount_proc.to_string()),
            ("passes mounts on", (!is_private).to_string()),
            ("monotonic offset", s.time_offsets.unwrap_or(0).to_string()),
            ("open files", s.open_files.map_or(callers_files, |most| words([most; 2]))),
            (
                "oom_score_adj",
                or_callers(
                    s.oom_score.map(|score| score.to_string()),
                    "read",
                    "/proc/self/oom_score_adj",
                ),
            ),
            ("cgroup", s.cgroup.map_or_else(|| support::cgroup::of("self"), String::from)),
        ];
        QUESTIONS.into_iter().zip(answers).chain(facts).collect()
    }
}

//! Each setter of `Command` that needs no feature, and sequences of calls to them.

use alloc::vec::Vec;

use bareclone::{
    BorrowedFd, CloneFlags as F, Command, Errno, FdMap, Filter, IdMap, IoPriority, Limit, Mount,
    OpenFlags, Propagation, Resource, Scheduler, Signal, SignalSet, nr,
};
use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::SECCOMP_RET_ALLOW;

use super::observed::QUESTIONS;
use super::world::World;
use crate::command::confinement::{filter, refuse};
use crate::command::kit::*;
use crate::support::Random;

/// The last value that each option was given. It knows nothing of the order of calls.
#[derive(Default)]
pub struct Settings {
    /// A path, or a name to be searched for. A program that is given by descriptor has none.
    pub program: Option<&'static str>,
    pub arg0: Option<&'static str>,
    pub last_arg: &'static str,
    pub environ: &'static [&'static str],
    pub extra_environ: &'static [&'static str],
    pub pid_variable: Option<&'static str>,
    pub search_path: Option<&'static str>,
    /// Each target, with the name of its file. That is "opened" for a path, and "" to close it.
    pub fds: Vec<(i32, &'static str)>,
    pub inherit_fds: bool,
    pub directory: Directory,
    pub chroot: bool,
    pub umask: Option<u32>,
    pub setsid: bool,
    pub joins_callers_group: Option<bool>,
    /// A terminal is 0 for the caller's, and 1 for the other.
    pub controlling_terminal: Option<usize>,
    pub give_up_terminal: Option<usize>,
    pub foreground: Option<usize>,
    pub signal_mask: &'static [Signal],
    pub default_signals: &'static [Signal],
    pub keep_sigpipe: bool,
    pub death_signal: Option<Signal>,
    /// For uids, and for gids. A map is the first id inside, the first outside, and the count.
    pub ids: [Option<u32>; 2],
    pub id_maps: [Option<[u32; 3]>; 2],
    pub setgroups: Option<bool>,
    pub groups: Option<&'static [u32]>,
    pub keep_groups: bool,
    pub share_memory: bool,
    pub ambient: &'static [u32],
    pub bounding: Option<&'static [u32]>,
    pub securebits: u32,
    pub no_new_privs: Option<bool>,
    pub created: F,
    pub joined: F,
    pub hostname: Option<&'static str>,
    pub loopback: bool,
    pub private_mounts: Option<bool>,
    pub mount_proc: bool,
    pub has_mounts: bool,
    pub mounts: usize,
    pub time_offsets: Option<i64>,
    pub open_files: Option<u64>,
    pub nice: Option<i32>,
    pub policy: Option<u32>,
    pub cpu: Option<u32>,
    pub io_priority: Option<u32>,
    pub oom_score: Option<i32>,
    pub set_tid: &'static [i32],
    pub pidfd: bool,
    pub cgroup: Option<&'static str>,
    /// What the filter makes `getcwd` fail with.
    pub filter: Option<Errno>,
    pub landlock: bool,
    pub traced: bool,
    /// How many more filters there are. The second has a listener.
    pub filters: usize,
    pub pid_variables: &'static [&'static str],
    pub kill_on_drop: bool,
    pub new_terminal: bool,
    pub propagation: Option<Propagation>,
    pub personality: Option<u32>,
    pub coredump_filter: Option<&'static str>,
    /// Whether the effective and the permitted set are given, as `CAP_KILL`.
    pub has_capability_sets: bool,
    pub parks: bool,
    /// Whether the hook fails. If not, it sets the umask to `HOOKS_UMASK`.
    pub hook: Option<bool>,
}

/// A flag of the personality that no exec clears.
pub const STICKY_TIMEOUTS: u32 = 0x400_0000;
pub const HOOKS_UMASK: u32 = 0o123;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Directory {
    #[default]
    Unset,
    Path(&'static str),
    Fd,
    /// `/proc/self/fd/23`, which is close-on-exec.
    NamedFd,
    /// A link to another such descriptor.
    LinkToFd,
}

/// What a setter's row works with.
pub struct Turn<'a> {
    command: Command<'a>,
    set: Settings,
    world: &'a World,
    terminals: [BorrowedFd<'static>; 2],
    value: usize,
}

impl Turn<'_> {
    fn pick<T: Copy>(&self, values: &[T]) -> T {
        values[self.value % values.len()]
    }

    fn flag(&self) -> bool {
        self.pick(&[true, true, false])
    }
}

pub struct Setter {
    pub name: &'static str,
    /// Setters of one option replace each other, so that their order matters.
    option: &'static str,
    call: fn(&mut Turn<'_>),
}

/// A row is the setter, the option if that has another name, and what it does with the turn `t`.
macro_rules! setters {
    ($t:ident; $($name:ident $(in $option:ident)? => $call:expr,)*) => {
        pub const OPTIONS: [Setter; [$(stringify!($name)),*].len()] = [$(Setter {
            name: stringify!($name),
            option: [$(stringify!($option),)? stringify!($name)][0],
            call: |$t| _ = $call,
        }),*];
    };
}

/// Gives `value` to the setter, and records it in the field as it is, or as `Some`.
macro_rules! both {
    ($t:ident.$setter:ident($value:expr) => Some $($field:tt)*) => {{
        let value = $value;
        $t.set.$($field)* = Some(value);
        $t.command.$setter(value)
    }};
    ($t:ident.$setter:ident($value:expr) => $field:ident) => {{
        $t.set.$field = $value;
        $t.command.$setter($t.set.$field)
    }};
}

setters! { t;
    args => {
        t.set.last_arg = t.pick(&["/one", "/two"]);
        t.command.args(asking(&[&QUESTIONS[..], &[t.set.last_arg]].concat()))
    },
    arg0 => both!(t.arg0(t.pick(&["name", ""])) => Some arg0),
    environ => {
        let with_path = alloc::vec!["A=u", alloc::format!("PATH=/none:{}", temp("bin")).leak()].leak();
        both!(t.environ(t.pick(&[&["A=v", "PID=w"][..], with_path, &[]])) => environ)
    },
    extra_environ => both!(t.extra_environ(t.pick(&[&["A=x", "B=y"][..], &["B=y", "B=z"], &[]])) => extra_environ),
    pid_variable => both!(t.pid_variable(t.pick(&["PID", "B"])) => Some pid_variable),
    search_path => both!(t.search_path(t.pick(&[temp("bin"), temp("bin"), "/none"])) => Some search_path),
    fds => set_fds(t),
    inherit_fds => both!(t.inherit_fds(t.flag()) => inherit_fds),
    current_dir => {
        let paths = [temp("a"), "/", "/proc/self/fd/23", temp("link")];
        t.set.directory = t.pick(&[Directory::Path(paths[0]), Directory::Path("/"), Directory::NamedFd, Directory::LinkToFd]);
        t.command.current_dir(t.pick(&paths))
    },
    current_dir_fd in current_dir => (t.set.directory = Directory::Fd, t.command.current_dir_fd(raw(22))),
    chroot => (t.set.chroot = true, t.command.chroot(temp("root"))),
    umask => both!(t.umask(t.pick(&[0, 0o77])) => Some umask),
    setsid => both!(t.setsid(t.flag()) => setsid),
    process_group => {
        t.set.joins_callers_group = Some(!t.flag());
        t.command.process_group(if t.flag() { 0 } else { sys!(nr::GETPID).unwrap() as i32 })
    },
    controlling_terminal => (t.set.controlling_terminal = Some(1), t.command.controlling_terminal(t.terminals[1])),
    give_up_terminal => (t.set.give_up_terminal = Some(0), t.command.give_up_terminal(t.terminals[0])),
    foreground => (t.set.foreground = Some(t.pick(&[0, 0, 1])), t.command.foreground(t.terminals[t.pick(&[0, 0, 1])])),
    signal_mask => {
        t.set.signal_mask = t.pick(&[&[Signal::USR1, Signal::CONT][..], &[Signal::TERM], &[]]);
        t.command.signal_mask(t.set.signal_mask.iter().copied().collect::<SignalSet>())
    },
    default_signals => {
        t.set.default_signals = t.pick(&[&[Signal::HUP][..], &[Signal::PIPE], &[]]);
        t.command.default_signals(t.set.default_signals.iter().copied().collect::<SignalSet>())
    },
    keep_sigpipe => both!(t.keep_sigpipe(t.flag()) => keep_sigpipe),
    parent_death_signal => both!(t.parent_death_signal(t.pick(&[Signal::KILL, Signal::TERM])) => Some death_signal),
    uid => both!(t.uid(t.pick(&[0, 5, USER])) => Some ids[0]),
    gid => both!(t.gid(t.pick(&[0, 5, USER])) => Some ids[1]),
    groups => both!(t.groups(t.pick(&[&[5, USER][..], &[]])) => Some groups),
    keep_groups => both!(t.keep_groups(t.flag()) => keep_groups),
    share_memory => both!(t.share_memory(t.flag()) => share_memory),
    ambient_capabilities => both!(t.ambient_capabilities(t.pick(&[&[k::CAP_KILL][..], &[]])) => ambient),
    bounding_capabilities => both!(t.bounding_capabilities(t.pick(&[&[k::CAP_KILL, k::CAP_SYSLOG][..], &[]])) => Some bounding),
    securebits => both!(t.securebits(t.pick(&[1, 0])) => securebits),
    no_new_privs => both!(t.no_new_privs(t.flag()) => Some no_new_privs),
    namespaces => {
        let kinds = F::from_bits_retain(t.value as u64) & (F::NEWUSER | F::NEWNS | F::NEWPID | F::NEWNET | F::NEWUTS | F::NEWIPC | F::NEWCGROUP | F::NEWTIME);
        both!(t.namespaces(if t.world.allows("time_offsets") { kinds } else { kinds - F::NEWTIME }) => created)
    },
    join_namespaces => {
        let (kind, fd) = &t.world.namespaces[t.value % 4];
        (t.set.joined |= *kind, t.command.join_namespaces(fd, *kind))
    },
    hostname => both!(t.hostname(t.pick(&["one", "two"])) => Some hostname),
    loopback => both!(t.loopback(t.flag()) => loopback),
    private_mounts => both!(t.private_mounts(!t.flag()) => Some private_mounts),
    mount_proc => both!(t.mount_proc(t.flag()) => mount_proc),
    mounts => {
        t.set.has_mounts = t.flag();
        let all = [Mount::tmpfs(temp("mnt")), Mount::mask(temp("masked")), Mount::remount(temp("mnt")).no_exec(), Mount::from_fd(raw(22), temp("bound"))];
        t.set.mounts = if t.set.has_mounts { 3 + t.value / 3 % 2 } else { 0 };
        t.command.mounts(all[..t.set.mounts].to_vec().leak())
    },
    map_root_user in id_maps => (t.set.id_maps = [Some([0, 0, 1]); 2], t.command.map_root_user()),
    map_user in id_maps => (t.set.id_maps[0] = Some([5, 0, 1]), t.command.map_user(5)),
    map_group in id_maps => (t.set.id_maps[1] = Some([5, 0, 1]), t.command.map_group(5)),
    uid_map in id_maps => ranges(t, 0).map(|ranges| _ = t.command.uid_map(ranges)),
    gid_map in id_maps => ranges(t, 1).map(|ranges| _ = t.command.gid_map(ranges)),
    setgroups => both!(t.setgroups(t.flag()) => Some setgroups),
    time_offsets => (t.set.time_offsets = Some(t.pick(&[5, 9])), t.command.time_offsets(t.pick(&[5, 9]), 0)),
    limits => {
        t.set.open_files = t.pick(&[Some(4), Some(64), None]);
        t.command.limits(Vec::from_iter(t.set.open_files.map(|most| Limit::new(Resource::NOFILE, most, most))).leak())
    },
    nice => both!(t.nice(t.pick(&[19, 18])) => Some nice),
    scheduler => {
        t.set.policy = Some(t.pick(&[k::SCHED_BATCH, k::SCHED_NORMAL]));
        t.command.scheduler(t.pick(&[Scheduler::Batch, Scheduler::Other]))
    },
    cpu_affinity => {
        let cpu = own("status", "Cpus_allowed_list").rsplit([',', '-']).next().unwrap().parse().unwrap();
        (t.set.cpu = Some(cpu), t.command.cpu_affinity(alloc::vec![cpu].leak()))
    },
    io_priority => {
        t.set.io_priority = Some(t.pick(&[0x4006, 0x4007]));
        t.command.io_priority(IoPriority::BestEffort(t.pick(&[6, 7])))
    },
    oom_score_adj => both!(t.oom_score_adj(t.pick(&[900, 1000])) => Some oom_score),
    set_tid => both!(t.set_tid(t.pick(&[&[20000][..], &[20000], &[1, 20000], &[]])) => set_tid),
    pidfd => both!(t.pidfd(t.flag()) => pidfd),
    cgroup => t.world.cgroup.as_ref().map(|cgroup| {
        t.set.cgroup = Some(alloc::string::String::from(cgroup.name()).leak());
        t.command.cgroup(cgroup.fd());
    }),
    seccomp => {
        t.set.filter = Some(t.pick(&[Errno::DOM, Errno::RANGE]));
        t.command.seccomp(filter(&[nr::GETCWD], refuse(t.pick(&[Errno::DOM, Errno::RANGE])), SECCOMP_RET_ALLOW))
    },
    landlock => (t.set.landlock = true, t.command.landlock(t.world.ruleset.as_ref().unwrap())),
    filters => {
        let allowing = Filter::new(filter(&[], 0, SECCOMP_RET_ALLOW));
        t.set.filters = t.pick(&[1, 2, 0]);
        t.command.filters(&alloc::vec![allowing.log(), allowing.listener()].leak()[..t.set.filters])
    },
    pid_variables => both!(t.pid_variables(t.pick(&[&["P", "A"][..], &[]])) => pid_variables),
    kill_on_drop => both!(t.kill_on_drop(t.flag()) => kill_on_drop),
    new_terminal => (t.set.new_terminal = true, t.command.new_terminal(24, 80)),
    propagation => both!(t.propagation(t.pick(&[Propagation::Slave, Propagation::Private])) => Some propagation),
    personality => both!(t.personality(t.pick(&[STICKY_TIMEOUTS, 0])) => Some personality),
    write_proc => {
        t.set.coredump_filter = t.pick(&[Some("0x00000005"), Some("0x00000007"), None]);
        t.command.write_proc(Vec::from_iter(t.set.coredump_filter.map(|value| ("self/coredump_filter", value))).leak())
    },
    capability_sets => (t.set.has_capability_sets = true, t.command.capability_sets(&[k::CAP_KILL], &[k::CAP_KILL], &[])),
    park_on => {
        let (reader, writer) = bareclone::pipe().unwrap();
        writer.as_fd().write_all(b"!").unwrap();
        (t.set.parks = true, t.command.park_on(keep(duplicate(reader.as_fd(), 60))))
    },
    traced => both!(t.traced(t.flag()) => traced),
    pre_exec => {
        let hooks: [&(dyn Fn() -> Result<(), Errno> + Sync); 2] = [&|| sys!(nr::UMASK, HOOKS_UMASK).map(drop), &|| Err(Errno::DOM)];
        t.set.hook = Some(t.pick(&[false, false, false, true]));
        unsafe { t.command.pre_exec(hooks[usize::from(t.pick(&[false, false, false, true]))]) }
    },
}

fn ranges(t: &mut Turn<'_>, index: usize) -> [&'static [IdMap]; 1] {
    let outside = t.pick(&[0, 0, 100_000]);
    t.set.id_maps[index] = Some([0, outside, 2000]);
    [alloc::vec![IdMap::new(0, outside, 2000)].leak()]
}

fn set_fds(t: &mut Turn<'_>) {
    let (mut random, mut maps) = (Random(t.value as u64 + 1), Vec::new());
    t.set.fds.clear();
    for target in [2, 3, 5] {
        let (map, name) = match random.below(9) {
            0 => (FdMap::new(raw(20), target), "secret"),
            1 => (FdMap::new(raw(700), target), "high"),
            2 => (FdMap::null(target), "null"),
            3 => (FdMap::close(target), ""),
            4 | 5 => (FdMap::open(temp("opened"), OpenFlags::RDONLY, 0, target), "opened"),
            _ => continue,
        };
        maps.push(map);
        t.set.fds.push((target, name));
    }
    t.command.fds(maps.leak());
}

#[derive(Clone, Copy)]
pub struct Call {
    /// An index of `OPTIONS`.
    pub option: usize,
    pub value: usize,
}

/// The first call is to `args`, and its value also chooses between `new` and `from_fd`.
pub fn generate(random: &mut Random, world: &World) -> Vec<Call> {
    let index = |name: &str| OPTIONS.iter().position(|option| option.name == name).unwrap();
    let mut calls = alloc::vec![Call { option: index("args"), value: random.below(1 << 30) }];
    // Options meet in faults where they touch the same thing, so most commands dwell on one.
    let themes: [&[&str]; 5] = [
        &["inherit_fds", "current_dir", "current_dir_fd", "fds", "limits", "uid"],
        &["uid", "gid", "groups", "keep_groups", "map_user", "uid_map", "gid_map", "setgroups"],
        &[
            "uid",
            "no_new_privs",
            "seccomp",
            "securebits",
            "ambient_capabilities",
            "bounding_capabilities",
            "capability_sets",
            "filters",
        ],
        &[
            "setsid",
            "process_group",
            "foreground",
            "controlling_terminal",
            "give_up_terminal",
            "new_terminal",
        ],
        &["join_namespaces", "namespaces", "pidfd", "set_tid", "parent_death_signal", "mount_proc"],
    ];
    let theme = themes.get(random.below(7));
    for _ in 0..1 + random.below(20) {
        let option = match (random.below(6), theme) {
            (0, _) => calls[random.below(calls.len())].option,
            (1..5, Some(theme)) => index(theme[random.below(theme.len())]),
            _ => random.below(OPTIONS.len()),
        };
        calls.extend(
            world
                .allows(OPTIONS[option].name)
                .then(|| Call { option, value: random.below(1 << 31) }),
        );
    }
    // Most commands get what their options need, so that they come further.
    let is_called = |calls: &[Call], names: &[&str]| {
        calls.iter().any(|call| {
            names.contains(&OPTIONS[call.option].name)
                || names.contains(&OPTIONS[call.option].option)
        })
    };
    let needs: [(&[&str], F); 6] = [
        (&["id_maps", "setgroups"], F::NEWUSER),
        (&["hostname"], F::NEWUTS),
        (&["loopback"], F::NEWNET),
        (&["mounts", "private_mounts", "propagation"], F::NEWNS),
        (&["mount_proc"], F::NEWNS | F::NEWPID),
        (&["time_offsets"], F::NEWTIME),
    ];
    let kinds = needs
        .iter()
        .filter(|row| is_called(&calls, row.0))
        .fold(F::empty(), |all, row| all | row.1);
    if !kinds.is_empty() && random.below(8) != 0 {
        calls.push(Call { option: index("namespaces"), value: kinds.bits() as usize });
    }
    if is_called(&calls, &["controlling_terminal"]) && random.below(8) != 0 {
        calls.push(Call { option: index("setsid"), value: 0 });
    }
    calls
}

/// Shuffles all but the first call. Those of one option keep their order.
pub fn reorder(calls: &mut [Call], random: &mut Random) {
    let ranks = OPTIONS.each_ref().map(|_| random.below(1000));
    let rank = |call: &Call| {
        ranks[OPTIONS.iter().position(|other| other.option == OPTIONS[call.option].option).unwrap()]
    };
    calls[1..].sort_by_key(rank);
}

pub fn build<'a>(
    calls: &[Call],
    world: &'a World,
    terminals: &[BorrowedFd<'static>; 2],
) -> (Command<'a>, Settings) {
    let program = [Some(temp("bin/probe")), Some(temp("bin/probe")), None, None, Some("probe")]
        [calls[0].value / 2 % 5];
    let command = program.map_or_else(|| Command::from_fd(&world.program, "by-fd"), Command::new);
    let mut turn = Turn {
        command,
        set: Settings { program, ..Settings::default() },
        world,
        terminals: *terminals,
        value: 0,
    };
    for call in calls {
        turn.value = call.value;
        (OPTIONS[call.option].call)(&mut turn);
    }
    (turn.command, turn.set)
}

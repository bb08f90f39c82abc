//! The options that confine a program, other than its mounts.

use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;

use bareclone::{CloneFlags as F, Command, Errno, IoPriority, OwnedFd, Signal, Step, nr};
use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::{self as bpf, sock_filter};

use super::exec_errors::{assert_cause, bad_files};
use super::kit::*;
use crate::harness::{need, own_path, temp_dir};
use crate::support::seccomp::statement;
use crate::support::{self, Status, capabilities, fs, signals};

tests! {
    loopback_comes_up_in_a_new_network_namespace_only,
    the_bounding_set_binds_even_root,
    securebits_are_set_after_what_they_would_forbid,
    the_affinity_and_the_io_priority_are_set,
    the_oom_score_is_the_childs_alone,
    a_time_namespace_has_its_offsets,
    a_filter_binds_the_program,
    a_filter_has_to_allow_only_the_exec,
    a_filter_that_refuses_or_kills_the_exec_is_an_error,
    an_exec_under_a_filter_fails_with_the_same_causes,
    a_started_tracee_under_a_filter_finishes_after_its_trap_is_taken,
    a_bad_filter_is_an_error,
    a_ruleset_binds_the_program,
}

fn loopback_comes_up_in_a_new_network_namespace_only() {
    be_ordinary();
    let mut command = probe_by_fd(&["loopback"]);
    let text = "loopback: the loopback device needs a network namespace other than the caller's; add NEWNET";
    assert_says(command.loopback(true), Step::Loopback, Errno::INVAL, text);
    assert_eq!(answer(command.namespaces(F::NEWUSER | F::NEWNET)), "true");
    assert_eq!(answer(command.loopback(false)), "false");
}

const SETS: [&str; 4] = ["status:CapBnd", "status:CapPrm", "status:CapInh", "status:CapAmb"];

fn sets_of(command: &Command<'_>) -> Vec<u64> {
    answers(command)[..4].iter().map(|set| u64::from_str_radix(set, 16).unwrap()).collect()
}

fn the_bounding_set_binds_even_root() {
    need::root();
    capabilities::make_ambient(k::CAP_SYS_ADMIN);
    let (mut command, both) = (probe_by_fd(&SETS), 1 << k::CAP_KILL | 1 << k::CAP_SYSLOG);
    assert_eq!(
        sets_of(command.bounding_capabilities(&[k::CAP_KILL, k::CAP_SYSLOG, 63])),
        [both, both, 0, 0]
    );
    // The set shrinks before the uid changes, but takes nothing away that the change needs.
    command.uid(USER).gid(USER).ambient_capabilities(&[k::CAP_KILL]);
    assert_eq!(sets_of(&command), [both, 32, 32, 32]);
    assert_fails(command.bounding_capabilities(&[]), Step::Capabilities, Errno::PERM);
    assert_fails(command.bounding_capabilities(&[64]), Step::BoundingSet, Errno::INVAL);
    support::become_user(USER);
    assert_fails(probe_by_fd(&[]).bounding_capabilities(&[]), Step::BoundingSet, Errno::PERM);
}

fn securebits_are_set_after_what_they_would_forbid() {
    need::root();
    let mut command = probe_by_fd(&[&SETS[..], &["securebits"]].concat());
    assert_eq!(sets_of(command.securebits(0x2f))[1..], [0; 3]);
    // With keeping capabilities and raising ambient ones both locked off.
    command.securebits(0xef).uid(USER).ambient_capabilities(&[k::CAP_KILL]);
    assert_eq!((&sets_of(&command)[1..], &*answers(&command)[4]), (&[32; 3][..], "239"));
    assert_fails(command.securebits(1 << 30), Step::Securebits, Errno::PERM);
}

fn the_affinity_and_the_io_priority_are_set() {
    let allowed = own("status", "Cpus_allowed_list");
    let last = allowed.rsplit([',', '-']).next().unwrap();
    let (mut command, cpus) =
        (probe(&["status:Cpus_allowed_list", "io-priority"]), [last.parse().unwrap(), 8191]);
    assert_eq!(
        answers(command.cpu_affinity(&cpus).io_priority(IoPriority::BestEffort(6))),
        [last, "0x4006"]
    );
    assert_eq!(answers(command.io_priority(IoPriority::Idle))[1], "0x6000");
    assert_eq!(own("status", "Cpus_allowed_list"), allowed);
    assert_fails(
        command.clone().io_priority(IoPriority::BestEffort(8)),
        Step::IoPriority,
        Errno::INVAL,
    );
    for cpus in [&[][..], &[8191], &[0, 8192]] {
        assert_fails(probe(&[]).cpu_affinity(cpus), Step::Affinity, Errno::INVAL);
    }
    support::give_up_root(USER);
    assert_fails(
        probe_by_fd(&[]).io_priority(IoPriority::RealTime(0)),
        Step::IoPriority,
        Errno::PERM,
    );
}

fn the_oom_score_is_the_childs_alone() {
    const SCORE: &str = "/proc/self/oom_score_adj";
    be_ordinary();
    let resident = Resident::new(|command| _ = command.namespaces(F::NEWUSER | F::NEWPID));
    let (before, questions) = (own("read", SCORE), [&*format!("read:{SCORE}")]);
    for mut command in [
        probe_by_fd(&questions).share_memory(true).clone(),
        joining(&resident, &["user", "pid"], &questions),
    ] {
        assert_eq!(answer(command.oom_score_adj(1000)), "1000");
        assert_eq!(own("read", SCORE), before);
    }
    for (score, errno) in [(1001, Errno::INVAL), (i32::MIN, Errno::INVAL)] {
        let error = probe_by_fd(&[]).oom_score_adj(score).spawn().unwrap_err();
        assert_eq!((error.step(), error.errno()), (Step::OomScore, errno));
    }
}

fn a_time_namespace_has_its_offsets() {
    const YEAR: i64 = 31_536_000;
    need::time_namespace();
    be_ordinary();
    let mut command = probe_by_fd(&["read:/proc/self/timens_offsets", "clocks"]);
    assert_fails(
        command.time_offsets(YEAR * 1_000_000_000 + 5, -1),
        Step::TimeOffsets,
        Errno::INVAL,
    );
    command.namespaces(F::NEWUSER | F::NEWTIME | F::NEWPID).map_root_user();
    with_and_without_clone3(|| {
        let seen = answers(&command);
        assert_eq!(seen[0], format!("monotonic {YEAR} 5 boottime -1 999999999"));
        let clocks: Vec<i64> = seen[1].split(' ').map(|seconds| seconds.parse().unwrap()).collect();
        assert!(clocks[0] >= YEAR && clocks[0] > clocks[1], "{clocks:?}");
    });
    let held = command.start_held().unwrap();
    assert_ne!(
        own("link", &format!("/proc/{}/ns/time", held.pid())),
        own("link", "/proc/self/ns/time")
    );
    drop(held);
    assert_fails(command.time_offsets(i64::MIN, 0), Step::TimeOffsets, Errno::RANGE);
}

/// A filter that answers `calls` with `action`, and all others with `otherwise`.
pub fn filter(calls: &[u32], action: u32, otherwise: u32) -> &'static [u8] {
    let mut program = alloc::vec![statement(bpf::BPF_LD | bpf::BPF_W | bpf::BPF_ABS, 0)];
    for &call in calls {
        program.push(sock_filter {
            jf: 1,
            ..statement(bpf::BPF_JMP | bpf::BPF_JEQ | bpf::BPF_K, call)
        });
        program.push(statement(bpf::BPF_RET | bpf::BPF_K, action));
    }
    program.push(statement(bpf::BPF_RET | bpf::BPF_K, otherwise));
    // At an odd address, as bytes from a file may be.
    let bytes =
        unsafe { core::slice::from_raw_parts(program.as_ptr().cast(), size_of_val(&program[..])) };
    &[&[0u8], bytes].concat().leak()[1..]
}

const ALLOW: u32 = bpf::SECCOMP_RET_ALLOW;
const KILL: u32 = bpf::SECCOMP_RET_KILL_PROCESS;
const EXECS: [u32; 2] = [nr::EXECVE, nr::EXECVEAT];

pub const fn refuse(errno: Errno) -> u32 {
    bpf::SECCOMP_RET_ERRNO | errno.as_raw() as u32
}

fn a_filter_binds_the_program() {
    let mut command = probe_by_fd(&["cwd", "status:NoNewPrivs"]);
    command.seccomp(filter(&[nr::GETCWD], refuse(Errno::DOM), ALLOW));
    if sys!(nr::GETEUID) == Ok(0) {
        need::root();
        assert_eq!(
            answers(command.clone().no_new_privs(false)),
            ["EDOM", &own("status", "NoNewPrivs")]
        );
    }
    support::give_up_root(USER);
    for launch in Launch::ALL {
        assert_eq!(answers_by(launch, &command), ["EDOM", "1"]);
    }
    assert_ne!(own("cwd", ""), "EDOM");
}

/// The program dies at its first call, which shows that it was reached.
fn a_filter_has_to_allow_only_the_exec() {
    need::real_kernel();
    let script = make_file("script", &format!("#!{}\n", own_path()), 0o755);
    link(own_path(), temp("tool"));
    let path = format!("/none:{}", temp_dir());
    let by_fd =
        |flags| Command::from_fd(keep(fs::open(script, flags | k::O_CLOEXEC).unwrap()), "x");
    for mut command in [Command::new("tool"), probe_by_fd(&[]), by_fd(0), by_fd(k::O_PATH)] {
        command
            .search_path(&*path)
            .seccomp(filter(&EXECS, ALLOW, KILL))
            .parent_death_signal(Signal::TERM);
        with_and_without_clone3(|| {
            for launch in [Launch::Spawn, Launch::Start] {
                assert_eq!(
                    support::wait(launch.of(&command).unwrap().pid()),
                    Status::Killed(Signal::SYS)
                );
            }
        });
    }
}

fn a_filter_that_refuses_or_kills_the_exec_is_an_error() {
    be_ordinary();
    let resident = Resident::new(|command| _ = command.namespaces(F::NEWUSER | F::NEWPID));
    // A core file would have the caller's memory in it.
    sys!(nr::CHDIR, fs::c(temp_dir()).as_ptr()).unwrap();
    support::set_limit(
        k::RLIMIT_CORE,
        support::hard_limit(k::RLIMIT_CORE),
        support::hard_limit(k::RLIMIT_CORE),
    );
    let joined = joining(&resident, &["user", "pid"], &[]);
    let check = || {
        for (action, errno) in [
            (KILL, Errno::CANCELED),
            (bpf::SECCOMP_RET_TRAP, Errno::CANCELED),
            (refuse(Errno::PERM), Errno::PERM),
        ] {
            // Not even the child's exit is allowed.
            let all = filter(&[], 0, action);
            for command in [&probe_by_fd(&[]), probe_by_fd(&[]).share_memory(true), &joined] {
                assert_cause(command.clone().seccomp(all), errno, "a seccomp filter");
            }
        }
    };
    with_and_without_clone3(check);
    support::in_child(|| {
        signals::set_action(Signal::CHLD, signals::IGNORE);
        check();
        assert_cause(
            probe_by_fd(&[]).traced(true).seccomp(filter(&[], 0, KILL)),
            Errno::CANCELED,
            "a seccomp filter",
        );
    });
    assert!(fs::list(".").is_empty());
}

fn an_exec_under_a_filter_fails_with_the_same_causes() {
    need::real_kernel();
    for (path, errno, part) in bad_files() {
        assert_cause(
            Command::new(path).search_path("/").seccomp(filter(&EXECS, ALLOW, KILL)),
            errno,
            part,
        );
    }
    support::give_up_root(USER);
    let path = format!("{}:{}", make_dir("closed", 0), temp_dir());
    assert_cause(
        Command::new("dos").search_path(&*path).seccomp(filter(&EXECS, ALLOW, KILL)),
        Errno::NOENT,
        "carriage return",
    );
}

fn a_started_tracee_under_a_filter_finishes_after_its_trap_is_taken() {
    need::real_kernel();
    let allowing = filter(&[], 0, bpf::SECCOMP_RET_ALLOW);
    let starting = probe(&[]).traced(true).seccomp(allowing).start().unwrap();
    assert_eq!(support::wait(starting.pid()), support::Status::Stopped(Signal::TRAP.as_raw()));
    let mut child = starting.finish().unwrap();
    child.kill(Signal::KILL).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(Signal::KILL));

    // A child that may not even exit faults, and as a tracee is stopped by that each time.
    let refusing = filter(&[], 0, refuse(Errno::PERM));
    assert_cause(probe(&[]).traced(true).seccomp(refusing), Errno::PERM, "a seccomp filter");
}

fn a_bad_filter_is_an_error() {
    let (whole, long) = (filter(&EXECS, ALLOW, ALLOW), alloc::vec![0; 8 * 4097]);
    let text = "seccomp: a filter has from 1 to 4096 instructions of 8 bytes each, and this one is cut short or too long";
    // The last would be a whole filter if its count wrapped around.
    let wrapping = [whole, &alloc::vec![0; 8 << 16]].concat();
    for bad in [&[][..], &whole[..whole.len() - 1], &long, &wrapping] {
        assert_says(probe(&[]).seccomp(bad), Step::Seccomp, Errno::INVAL, text);
    }
    let error = refusal(probe(&[]).seccomp(&whole[..16]));
    assert!(error.to_string().starts_with("seccomp: the filter is not a valid program"), "{error}");
}

/// A ruleset that handles the making of files, and allows it only below `folder`.
pub fn ruleset(folder: &str) -> OwnedFd {
    const MAKE_FILES: u64 = 1 << 8;
    need::linux(5, 13);
    let ruleset = sys!(nr::LANDLOCK_CREATE_RULESET, core::ptr::from_ref(&MAKE_FILES), 8, 0);
    need::that(ruleset.is_ok(), "landlock");
    let (ruleset, folder) =
        (unsafe { OwnedFd::from_raw_fd(ruleset.unwrap() as i32) }, open(folder));
    let rule = [&MAKE_FILES.to_ne_bytes()[..], &folder.as_raw_fd().to_ne_bytes()].concat();
    sys!(nr::LANDLOCK_ADD_RULE, ruleset.as_raw_fd(), 1, rule.as_ptr(), 0).unwrap();
    ruleset
}

fn a_ruleset_binds_the_program() {
    let ruleset = ruleset(make_dir("allowed", 0o777));
    let mut command = probe_by_fd(&["write:allowed/a", "write:b", "fds:20", "fds:3"]);
    support::give_up_root(USER);
    let seen = answers(command.current_dir(temp_dir()).landlock(&ruleset));
    assert_eq!((&seen[..2], &seen[2]), (&["written".into(), "EACCES".into()][..], &seen[3]));
    fs::write(temp("b"), "").unwrap();
    assert_says(
        command.landlock(keep(open("/"))),
        Step::Landlock,
        Errno::BADFD,
        "landlock: the descriptor is not a ruleset",
    );
}

//! Every plan that there is, and what holds for all of them. No process is made.

extern crate std;

use std::collections::BTreeSet;
use std::vec::Vec;
use std::{format, println};

use super::*;
use crate::command::request::{FdMap, Filter, Kept, Mapping};
use crate::types::{BorrowedFd, OpenFlags};

type Change = fn(&mut Request<'static>);

/// One change of a request for each thing that `plan` can tell apart.
const OPTIONS: [Change; 16] = [
    |request| request.uid = Some(1),
    |request| request.last_filter = Some(Filter::new(&[])),
    |request| request.cgroup = Some(BorrowedFd::STDIN),
    |request| request.share_memory = true,
    |request| request.sets_oom_score = true,
    |request| request.has_hook = true,
    |request| request.lent[Kept::Park as usize] = Some(BorrowedFd::STDIN),
    |request| request.setsid = true,
    |request| request.inherit_fds = true,
    |request| request.wants_pidfd = true,
    |request| request.id_maps[0] = Some(Mapping::Ranges(&[[0, 0, 2]])),
    |request| request.created |= CloneFlags::NEWUSER,
    |request| request.created |= CloneFlags::NEWTIME,
    |request| request.joined |= CloneFlags::NEWPID,
    |request| request.joined |= CloneFlags::NEWNET,
    |request| {
        static MAPS: std::sync::LazyLock<[FdMap<'_>; 1]> =
            std::sync::LazyLock::new(|| [FdMap::open("file", OpenFlags::RDONLY, 0, 0)]);
        (request.root, request.maps) = (Some(&b"/"[..]), &*MAPS);
    },
];

/// Memory, table, birth, handshake and wake-up: all the shapes that a spawn can take.
const SHAPES: [&str; 14] = [
    "Copied Copied Direct None Futex",
    "Copied Copied Direct None Hangup",
    "Copied Copied Direct SyncSocket Hangup",
    "Copied Copied Direct SyncSocket Poller",
    "Copied Copied Intermediate SyncSocket Hangup",
    "Copied Copied Intermediate SyncSocket Poller",
    "Shared Copied Direct None Futex",
    "Shared Copied Direct None Hangup",
    "Shared Copied Direct SyncSocket Hangup",
    "Shared Copied Direct SyncSocket Poller",
    "Shared Copied Intermediate SyncSocket Hangup",
    "Shared Copied Intermediate SyncSocket Poller",
    "Shared Unshared Direct None Futex",
    "Shared Unshared Direct SyncSocket Poller",
];

const LAUNCHES: [Launch; 5] =
    [Launch::Spawn, Launch::Run, Launch::Start, Launch::Job, Launch::Hold];

fn request_with(options: u32) -> Request<'static> {
    let mut request = Request::default();
    let chosen = OPTIONS.iter().enumerate().filter(|(index, _)| options >> index & 1 != 0);
    chosen.for_each(|(_, change)| change(&mut request));
    request
}

/// Every request on the hosts with no flag, one flag or all; and every host with at most two options.
fn for_each_plan(mut visit: impl FnMut(&Request<'_>, Host, Plan)) {
    let few_hosts: Vec<_> = Host::all().iter().chain([Host::empty(), Host::all()]).collect();
    // The plan does not read this flag, which only bounds the number of tries.
    let read = (0..=Host::all().bits()).map(Host::from_bits_retain);
    let all_hosts: Vec<_> = read.filter(|host| !host.contains(Host::PID_WAS_TAKEN)).collect();
    for options in 0..1u32 << OPTIONS.len() {
        let request = request_with(options);
        for &host in if options.count_ones() <= 2 { &all_hosts } else { &few_hosts } {
            LAUNCHES
                .into_iter()
                .for_each(|launch| visit(&request, host, plan(&request, launch, host)));
        }
    }
}

#[test]
fn these_are_all_the_plans() {
    let mut plans = Vec::new();
    for_each_plan(|_, _, Plan { memory, table, birth, handshake, wake, .. }| {
        if !plans.contains(&(memory, table, birth, handshake, wake)) {
            plans.push((memory, table, birth, handshake, wake));
        }
    });
    let shapes = plans.into_iter().map(|(memory, table, birth, handshake, wake)| {
        println!("{memory:?} {table:?} {birth:?} {handshake:?} {wake:?}");
        let table = if table == Table::Copied { "Copied" } else { "Unshared" };
        let birth = if birth == Birth::Direct { "Direct" } else { "Intermediate" };
        // Those are a wait on the futex, with something else to sleep on.
        let wake = if matches!(wake, Wake::End | Wake::Wait) { Wake::Futex } else { wake };
        format!("{memory:?} {table} {birth} {handshake:?} {wake:?}")
    });
    assert_eq!(Vec::from_iter(shapes.collect::<BTreeSet<_>>()), SHAPES);
}

#[test]
fn every_plan_keeps_the_invariants() {
    for_each_plan(|request, host, plan| {
        let (is_spawn, is_shared) = (!plan.launch.has_handle(), plan.memory == Memory::Shared);
        let (waits, is_direct) =
            (plan.handshake == Handshake::SyncSocket, plan.birth == Birth::Direct);
        let (is_unshared, on_futex) = (
            plan.table != Table::Copied,
            matches!(plan.wake, Wake::Futex | Wake::End | Wake::Wait),
        );
        let is_job = plan.launch == Launch::Job;
        let is_crowded_start = plan.launch == Launch::Start && host.contains(Host::IS_CROWDED);
        let is_withheld = plan.exit_signal == ExitSignal::Withheld;
        let joins_pid = request.joined.contains(CloneFlags::NEWPID);
        let is_risky =
            request.uid.is_some() || request.has_filter() || request.cgroup.is_some() || joins_pid;
        let cannot_share =
            request.enters(CloneFlags::NEWTIME) || host.contains(Host::NO_SHARED_MEMORY);
        let is_frozen = request.cgroup.is_some() && !host.contains(Host::PENDING_PID_NAMESPACE);
        // Each is a name, a condition, and what must then be so.
        #[rustfmt::skip]
        let invariants = [
            ("only consent shares memory at a risk", is_shared && (is_risky || plan.launch == Launch::Hold), request.share_memory),
            ("a score or a foreign path never shares", request.sets_oom_score || request.root.is_some(), !is_shared),
            ("a started hook has its own memory", request.has_hook && !is_spawn, !is_shared),
            ("nothing shares what cannot be shared", cannot_share, !is_shared && plan.birth != Birth::Intermediate(Memory::Shared)),
            ("a shared table needs a caller that waits", is_unshared, is_direct && (is_crowded_start || (is_spawn || is_job) && !waits)),
            ("a shared table holds a channel only until its child has arrived", is_unshared, (on_futex || is_crowded_start && waits) && is_shared && !request.inherit_fds),
            ("a shared table can be left", is_unshared, !host.contains(Host::NO_UNSHARE)),
            ("a fetch may trace the caller", plan.table == Table::Fetched, !request.enters(CloneFlags::NEWUSER) && !host.contains(Host::NO_GETFD)),
            ("the futex is trusted only in our session", on_futex && !host.contains(Host::NO_PIPE), is_shared && !request.setsid),
            ("another session shares only with a hang-up", request.setsid && is_shared, !on_futex),
            ("a handle has a poller, and a spawn none", true, (plan.wake == Wake::Poller) != (is_spawn || is_job)),
            ("a job is a start unless it shares the table", is_job, is_unshared && plan.wake == Wake::Futex && !request.has_hook),
            ("only a caller that is alone sleeps with no pause", plan.wake == Wake::Wait, plan.launch == Launch::Run && host.contains(Host::IS_ALONE) && is_shared && !request.setsid),
            ("work from outside needs a handshake", !is_spawn && !is_job || !is_direct || request.maps_ids_from_outside() || plan.pidfd == Pidfd::Late, waits && !on_futex),
            ("a handshake or a wish brings a pidfd", true, (waits || request.wants_pidfd) == matches!(plan.pidfd, Pidfd::AtClone | Pidfd::Late)),
            ("a plain spawn keeps no descriptor", plan.launch == Launch::Spawn && !request.wants_pidfd && !host.contains(Host::REAPS_AUTOMATICALLY), !plan.keeps_pidfd && plan.pidfd != Pidfd::IfPossible),
            ("a status outlasts another's wait", plan.launch == Launch::Run && host.is_empty(), plan.keeps_pidfd && plan.pidfd.is_at_clone()),
            ("only a run sleeps through the exec", plan.wake == Wake::End, plan.launch == Launch::Run && plan.pidfd.is_at_clone()),
            ("a parked child is on its own", request.parks(), !is_shared && waits && !is_withheld),
            ("a join or a freeze comes after the first steps", joins_pid || is_frozen, !is_direct),
            ("a pending namespace is spared", host.contains(Host::PENDING_PID_NAMESPACE) && request.joined.is_empty(), is_direct),
            ("nothing reaps a spawn's child unasked", (is_spawn || host.contains(Host::REAPS_AUTOMATICALLY)) && !request.parks() && !host.contains(Host::NEEDS_SIGCHLD), is_withheld),
            ("something shows the exec of a child in another session", request.setsid && host.contains(Host::NO_PROC) && !request.parks() && !host.contains(Host::NEEDS_SIGCHLD), is_withheld),
            ("a filter's victim sends no signal", request.has_filter() && !request.parks(), is_withheld),
            ("a handle's failure sends SIGCHLD", !is_spawn && !is_job && !request.has_filter() && host.is_empty(), !is_withheld),
            ("a child is known by its pidfd or its exit signal", (plan.pidfd != Pidfd::AtClone || !is_direct) && plan.calls == Calls::Legacy && !request.parks() && !host.contains(Host::NEEDS_SIGCHLD), is_withheld),
            ("only a child with no handler and no option is born with the caller's mask", plan.mask == Mask::Callers, plan.handlers == Handlers::ResetByClone && is_spawn && !request.has_options()),
            ("the kernel is the only witness where nothing else can reap", plan.witness == Witness::Kernel, host.contains(Host::IS_ALONE) && is_spawn && is_withheld),
            ("the legacy call can carry the plan", host.contains(Host::NO_CLONE3), plan.handlers == Handlers::ResetByChild),
            ("legacy-only mode reaches the steps", true, host.contains(Host::LEGACY_ONLY) == (plan.calls == Calls::Legacy)),
        ];
        for (name, applies, holds) in invariants {
            assert!(!applies || holds, "{name}: {plan:?} on {host:?}");
        }
    });
}

#[test]
fn a_plain_spawn_copies_neither_memory_nor_descriptors() {
    for host in [Host::empty(), Host::NO_CLONE3] {
        let plan = plan(&Request::default(), Launch::Spawn, host);
        assert_eq!((plan.memory, plan.table), (Memory::Shared, Table::Fetched));
    }
}

#[test]
fn a_host_that_refuses_every_clone_runs_out_of_plans() {
    let refusal = Error::at(Step::Clone)(Errno::INVAL);
    for (options, launch) in
        (0..1 << OPTIONS.len()).flat_map(|options| LAUNCHES.map(|launch| (options, launch)))
    {
        let request = request_with(options);
        let next = |&host: &Host| plan(&request, launch, host).revise(host, refusal);
        let hosts: Vec<_> = core::iter::successors(Some(Host::NO_CLONE3), next).take(9).collect();
        assert!(hosts.len() <= 4, "{hosts:?}");
        // The last try is one that an emulator takes.
        let last = plan(&request, launch, hosts[hosts.len() - 1]);
        assert!(last.memory == Memory::Copied && !last.pidfd.is_at_clone(), "{last:?}");
        assert!(last.exit_signal == ExitSignal::Sigchld || request.has_filter(), "{last:?}");
    }
}

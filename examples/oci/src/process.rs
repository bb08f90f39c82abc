//! From a configuration to a `Command`.

use std::{collections::HashSet, fs::File};

use anyhow::{Context, Result, anyhow, ensure};
use bareclone::capability::{MKNOD, SYS_ADMIN, from_name};
use bareclone::{Child, CloneFlags, Command, IdMap, Limit, Resource as R, Signal, Step};
use oci_spec::runtime::{Capabilities, LinuxIdMapping, PosixRlimit, Spec};

/// In the order of `PosixRlimitType`.
#[rustfmt::skip]
const RESOURCES: [R; 16] = [
    R::CPU, R::FSIZE, R::DATA, R::STACK, R::CORE, R::RSS, R::NPROC, R::NOFILE, R::MEMLOCK, R::AS,
    R::LOCKS, R::SIGPENDING, R::MSGQUEUE, R::NICE, R::RTPRIO, R::RTTIME,
];

/// With a `fifo`, the container waits for a byte from it and outlives us. Without, it does neither.
pub fn spawn(spec: &Spec, fifo: Option<File>, terminal: bool) -> Result<Child> {
    let process = spec.process().as_ref().context("process is missing")?;
    let (linux, user) = (spec.linux().as_ref().context("linux is missing")?, process.user());
    let words = process.args().as_deref().and_then(<[_]>::split_first);
    let (program, args) = words.context("process.args is empty")?;
    let kinds = linux.namespaces().iter().flatten().map(|namespace| namespace.typ() as u64);
    let new: CloneFlags = kinds.map(CloneFlags::from_bits_retain).collect();
    // With no cgroup, only the end of a PID namespace takes all of a container's processes along.
    ensure!(new.contains(CloneFlags::NEWPID), "linux.namespaces must have pid");

    let sets = process.capabilities().as_ref().map_or([&None; 5], |all| {
        [all.bounding(), all.effective(), all.permitted(), all.inheritable(), all.ambient()]
    });
    let [bounding, effective, permitted, inheritable, mut ambient] = sets.map(numbers);
    // This is the kernel's rule, and as in runc the two sets do not grow to meet it.
    ambient.retain(|number| inheritable.contains(number) && permitted.contains(number));
    // The one rule that gets here denies all devices. These two capabilities could undo `nodev`.
    let nodev = linux.resources().iter().flat_map(|all| all.devices()).flatten().count() > 0;
    let holds = !nodev || !(bounding.contains(&MKNOD) || bounding.contains(&SYS_ADMIN));
    ensure!(holds, "not supported: linux.resources.devices with CAP_MKNOD or CAP_SYS_ADMIN");

    let mounts = crate::mounts::list(spec, new, nodev, terminal)?;
    let (uids, gids) = (ranges(linux.uid_mappings()), ranges(linux.gid_mappings()));
    let limit = |it: &PosixRlimit| Limit::new(RESOURCES[it.typ() as usize], it.soft(), it.hard());
    let limits: Vec<_> = process.rlimits().iter().flatten().map(limit).collect();
    let types: HashSet<_> = process.rlimits().iter().flatten().map(|it| it.typ() as u8).collect();
    ensure!(types.len() == limits.len(), "process.rlimits has a type twice");
    let mut command = Command::new(program);
    command.args(args).environ(process.env().as_deref().unwrap_or_default());
    command.namespaces(new).mounts(&mounts).limits(&limits);
    command.loopback(new.contains(CloneFlags::NEWNET)).setsid(true).current_dir(process.cwd());
    command.uid(user.uid()).gid(user.gid()).umask(user.umask().unwrap_or(0o022));
    command.bounding_capabilities(&bounding).ambient_capabilities(&ambient);
    command.capability_sets(&effective, &permitted, &inheritable);
    command.no_new_privs(process.no_new_privileges() == Some(true)).kill_on_drop(true);
    (!uids.is_empty() || !gids.is_empty()).then(|| command.uid_map(&uids).gid_map(&gids));
    user.additional_gids().as_ref().filter(|ids| !ids.is_empty()).map(|ids| command.groups(ids));
    spec.hostname().as_ref().filter(|name| !name.is_empty()).map(|name| command.hostname(name));
    terminal.then(crate::attend::size).map(|size| command.new_terminal(size.ws_row, size.ws_col));
    match &fifo {
        Some(fifo) => command.park_on(fifo),
        None => command.parent_death_signal(Signal::KILL),
    };
    command.spawn().map_err(|error| match (error.step(), error.entry()) {
        (Step::Mount, Some(index)) => anyhow!("{}: {error}", mounts[index]),
        _ => anyhow!("{program}: {error}"),
    })
}

fn numbers(set: &Option<Capabilities>) -> Vec<u32> {
    // The spawn refuses a number that no capability has.
    set.iter().flatten().map(|name| from_name(format!("CAP_{name}")).unwrap_or(u32::MAX)).collect()
}

fn ranges(map: &Option<Vec<LinuxIdMapping>>) -> Vec<IdMap> {
    let range = |ids: &LinuxIdMapping| IdMap::new(ids.container_id(), ids.host_id(), ids.size());
    map.iter().flatten().map(range).collect()
}

//! The states that a test puts itself in before it clones.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{CloneFlags, Signal, SignalSet, nr};
use linux_raw_sys::general as k;

use super::child::{flags, run};
use crate::harness::need;
pub use crate::support::unshare;
use crate::support::{Call, fs, process_args};

/// Each kind of namespace that both calls can make, with its name in `/proc`.
pub const NAMESPACES: [(CloneFlags, &str); 7] = [
    (flags!(NEWUSER), "user"),
    (flags!(NEWNS), "mnt"),
    (flags!(NEWUTS), "uts"),
    (flags!(NEWIPC), "ipc"),
    (flags!(NEWNET), "net"),
    (flags!(NEWPID), "pid"),
    (flags!(NEWCGROUP), "cgroup"),
];

/// Those, and the time namespace if this call and this kernel have it.
pub fn namespaces_of(call: Call) -> Vec<(CloneFlags, &'static str)> {
    let has_time = call == Call::Clone3 && fs::exists("/proc/self/ns/time");
    NAMESPACES.into_iter().chain(has_time.then_some((flags!(NEWTIME), "time"))).collect()
}

/// What tells the calling thread's namespace of this kind from any other.
pub fn namespace(kind: &str) -> String {
    fs::read_link(&format!("/proc/thread-self/ns/{kind}")).unwrap()
}

pub fn name_of(flag: CloneFlags) -> &'static str {
    flag.iter_names().next().unwrap().0
}

/// Becomes root of a new user namespace, with these other new namespaces. So a test has every
/// capability, whoever runs it, and none over the machine.
pub fn isolate(others: CloneFlags) {
    need::user_namespace();
    let maps = id_maps();
    unshare(others | flags!(NEWUSER));
    maps.iter().for_each(write_id_map);
}

/// The files and lines that would make the caller root of a user namespace made next.
pub fn id_maps() -> [(&'static str, String); 2] {
    [("uid_map", nr::GETEUID), ("gid_map", nr::GETEGID)]
        .map(|(file, get_id)| (file, format!("0 {} 1", sys!(get_id).unwrap())))
}

pub fn write_id_map((file, line): &(&str, String)) {
    if *file == "gid_map" {
        fs::write("/proc/self/setgroups", "deny").unwrap();
    }
    fs::write(&format!("/proc/self/{file}"), line).unwrap();
}

/// Runs `body` as the init of a new PID namespace.
#[track_caller]
pub fn as_init(body: impl FnOnce()) {
    run(Call::Clone, process_args(flags!(NEWPID)), body);
}

/// Gives up every capability but those whose bits are in `kept`.
pub fn keep_capabilities(kept: u64) {
    let header = [k::_LINUX_CAPABILITY_VERSION_3, 0];
    let sets = [kept as u32, (kept >> 32) as u32].map(|half| [half, half, 0]);
    sys!(nr::CAPSET, &raw const header, &raw const sets).unwrap();
}

pub fn block(signals: &[Signal]) {
    SignalSet::from_iter(signals.iter().copied()).block().unwrap();
}

//! The eight kinds of namespace. Each test is in namespaces of its own, which a child may change.

use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use bareclone::{Errno, nr, process};
use linux_raw_sys::general as k;

use super::caller::{isolate, keep_capabilities, namespace, namespaces_of, unshare};
use super::child::{
    accepted, ask, end_stopped, exec_and_stop, flags, refused, run, start, without_and_with,
};
use crate::harness::{need, temp_dir};
use crate::support::cgroup::{self, Cgroup};
use crate::support::{self, Call, fs, process_args, with_stack};

tests! {
    newtime_is_entered_at_once_without_vm,
    newtime_with_vm_is_entered_at_exec_from_linux_6_2,
    newtime_is_refused_only_by_a_kernel_without_it;
    both:
    each_flag_makes_its_own_kind_and_no_other,
    newns_keeps_mounts_apart,
    newuts_copies_the_hostname_and_keeps_it_apart,
    newipc_hides_the_callers_queues,
    newnet_has_addresses_of_its_own,
    newpid_makes_the_child_an_init,
    newuser_gives_capabilities_and_no_ids,
    newcgroup_makes_the_callers_cgroup_the_root,
    vm_after_unsharing_time_needs_linux_6_2,
}

fn each_flag_makes_its_own_kind_and_no_other(call: Call) {
    isolate(flags!());
    let kinds = namespaces_of(call);
    let own: Vec<_> = kinds.iter().map(|(_, kind)| namespace(kind)).collect();
    for flags in kinds.iter().map(|&(flag, _)| flag).chain([flags!()]) {
        run(call, process_args(flags), || {
            for (&(flag, kind), own) in kinds.iter().zip(&own) {
                assert_eq!(namespace(kind) != *own, flag == flags, "{kind} with {flags:?}");
            }
        });
    }
}

fn newns_keeps_mounts_apart(call: Call) {
    isolate(flags!(NEWNS));
    let file = format!("{}/file", temp_dir());
    for (flags, is_set) in without_and_with(flags!(NEWNS)) {
        fs::mount("tmpfs", temp_dir(), 0).and(fs::write(&file, "")).unwrap();
        run(call, process_args(flags), || {
            assert!(fs::exists(&file));
            fs::mount("tmpfs", temp_dir(), 0).unwrap();
        });
        assert_eq!(fs::exists(&file), is_set);
    }
}

fn newuts_copies_the_hostname_and_keeps_it_apart(call: Call) {
    isolate(flags!(NEWUTS));
    let set_hostname = |name: &str| sys!(nr::SETHOSTNAME, name.as_ptr(), name.len()).unwrap();
    for (flags, is_set) in without_and_with(flags!(NEWUTS)) {
        set_hostname("parent");
        run(call, process_args(flags), || {
            assert_eq!(support::uname(1), "parent");
            set_hostname("child");
        });
        assert_eq!(support::uname(1), if is_set { "parent" } else { "child" });
    }
}

fn newipc_hides_the_callers_queues(call: Call) {
    const KEY: usize = 42;
    const IPC_CREAT: usize = 0o1000;
    isolate(flags!(NEWIPC));
    let queue = sys!(k::__NR_msgget, KEY, IPC_CREAT | 0o600).unwrap();
    for (flags, is_set) in without_and_with(flags!(NEWIPC)) {
        let found = ask(call, flags, || sys!(k::__NR_msgget, KEY, 0));
        assert_eq!(found, if is_set { Err(Errno::NOENT) } else { Ok(queue) });
    }
}

fn newnet_has_addresses_of_its_own(call: Call) {
    const AF_UNIX: u16 = 1;
    const SOCK_SEQPACKET: usize = 5;
    isolate(flags!(NEWNET));
    // A name that starts with a zero is no file: it belongs to the network namespace.
    let address = [AF_UNIX, 0, 42];
    let bind = || {
        let socket = sys!(nr::SOCKET, AF_UNIX, SOCK_SEQPACKET, 0).unwrap();
        sys!(nr::BIND, socket, &raw const address, size_of_val(&address)).map_err(Errno::as_raw)
    };
    bind().unwrap();
    let taken = Err(linux_raw_sys::errno::EADDRINUSE as i32);
    for (flags, is_set) in without_and_with(flags!(NEWNET)) {
        assert_eq!(ask(call, flags, bind), if is_set { Ok(0) } else { taken });
    }
}

fn newpid_makes_the_child_an_init(call: Call) {
    isolate(flags!());
    let own = process::id().as_raw() as usize;
    for (flags, is_set) in without_and_with(flags!(NEWPID)) {
        let seen = ask(call, flags, || (sys!(nr::GETPID) == Ok(1), sys!(nr::GETPPID)));
        assert_eq!(seen, (is_set, Ok(if is_set { 0 } else { own })));
    }
}

fn newuser_gives_capabilities_and_no_ids(call: Call) {
    isolate(flags!());
    keep_capabilities(0);
    let setting = |name| fs::read(&format!("/proc/sys/kernel/{name}")).trim().parse().unwrap();
    let (nobody, all) = (setting("overflowuid"), (2u64 << setting("cap_last_cap")) - 1);
    for (flags, is_set) in without_and_with(flags!(NEWUSER)) {
        let seen = ask(call, flags, || {
            let capabilities = u64::from_str_radix(&support::status_field("self", "CapEff"), 16);
            (sys!(nr::GETEUID).unwrap(), capabilities.unwrap())
        });
        assert_eq!(seen, if is_set { (nobody, all) } else { (0, 0) });
    }
}

fn newcgroup_makes_the_callers_cgroup_the_root(call: Call) {
    let group = Cgroup::new();
    support::in_child(|| {
        group.write("cgroup.procs", "0");
        for (flags, is_set) in without_and_with(flags!(NEWCGROUP)) {
            let expected = if is_set { "/" } else { group.name() };
            run(call, process_args(flags), || assert_eq!(cgroup::of("self"), expected));
        }
    });
}

const OFFSET: Duration = Duration::from_secs(1_000_000);

/// The kernel takes this only while no process has entered the namespace.
fn set_clock_offset() -> Result<(), Errno> {
    fs::write("/proc/self/timens_offsets", format!("monotonic {} 0", OFFSET.as_secs()))
}

fn newtime_is_entered_at_once_without_vm() {
    need::time_namespace();
    isolate(flags!());
    let own = namespace("time");
    let seen =
        ask(Call::Clone3, flags!(NEWTIME), || (namespace("time") != own, set_clock_offset()));
    assert_eq!(seen, (true, Err(Errno::ACCES)));
}

fn newtime_with_vm_is_entered_at_exec_from_linux_6_2() {
    need::time_namespace();
    isolate(flags!());
    let own = namespace("time");
    if support::kernel_version() < (6, 2) {
        return assert!(ask(Call::Clone3, flags!(NEWTIME | VM), || namespace("time") != own));
    }
    let pid = start(Call::Clone3, process_args(flags!(NEWTIME | VM)), || {
        assert_eq!((&namespace("time"), set_clock_offset()), (&own, Ok(())));
        let before = support::now();
        assert!(ask(Call::Clone3, flags!(), support::now) >= before + OFFSET);
        assert!(support::now() < before + OFFSET);
        exec_and_stop();
    });
    let pid = pid.unwrap();
    end_stopped(pid, || assert_ne!(fs::read_link(&format!("/proc/{pid}/ns/time")).unwrap(), own));
}

fn newtime_is_refused_only_by_a_kernel_without_it() {
    need::clone3();
    need::linux(5, 6);
    isolate(flags!());
    let args = process_args(flags!(NEWTIME));
    if fs::exists("/proc/self/ns/time") {
        accepted(Call::Clone3, args);
    } else {
        refused(Call::Clone3, args, Errno::INVAL, "built without that kind of namespace");
    }
}

fn vm_after_unsharing_time_needs_linux_6_2(call: Call) {
    need::time_namespace();
    isolate(flags!());
    unshare(flags!(NEWTIME));
    let args = process_args(flags!(VM));
    if support::kernel_version() < (6, 2) {
        refused(call, with_stack(args), Errno::INVAL, "has unshared a time namespace");
    } else {
        accepted(call, args);
    }
}

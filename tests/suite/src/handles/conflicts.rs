//! For random sets of flags: an error names a conflict if, and only if, the kernel refuses the set.

use alloc::collections::BTreeSet;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::ffi::{c_int, c_void};
use core::ptr;

use bareclone::{CloneArgs, CloneFlags as F, Errno, Error, Signal, nr};
use linux_raw_sys::general as k;

use super::tools::{until, until_gone};
use crate::harness::{Host, host, need};
use crate::support::{self, Call, Random, port};

tests! { ; both: a_conflict_is_named_exactly_when_the_kernel_refuses }

const SEED: u64 = 0x5eed_c10e;
const CLOSED_FD: i32 = 999;
const NEWEST: F = F::AUTOREAP.union(F::NNP).union(F::PIDFD_AUTOKILL).union(F::EMPTY_MNTNS);

/// Sets that the kernel takes. A few more flags seldom break two rules, of which one could hide
/// that the other is missing.
const BASES: [F; 4] = [
    F::empty(),
    F::VM.union(F::SIGHAND),
    F::VM.union(F::SIGHAND).union(F::THREAD),
    F::PIDFD.union(F::AUTOREAP),
];

/// Makes the child, if the kernel will, and waits until it is gone.
fn attempt(call: Call, args: CloneArgs, flags: F) -> Result<(), Errno> {
    extern "C" fn child(_: *mut c_void) -> c_int {
        0
    }
    let mut pidfd = -1;
    let id = unsafe { call.raw(&args.pidfd(&raw mut pidfd), child, ptr::null_mut()) }?;
    if flags.contains(F::THREAD) {
        until_gone(id);
    } else if flags.contains(F::PARENT) {
        until(|| sys!(nr::KILL, id.as_raw(), 0).is_err());
    }
    reap_all();
    if flags.contains(F::PIDFD) {
        sys!(nr::CLOSE, pidfd).unwrap();
    }
    Ok(())
}

fn reap_all() {
    while support::wait4(-1, k::__WALL).is_ok() {}
}

fn a_conflict_is_named_exactly_when_the_kernel_refuses(call: Call) {
    need::root();
    // This process is there to reap the children that are made with PARENT.
    let prober = support::fork(|| {
        probe(call);
        0
    });
    while let Ok(Some((pid, status))) = support::wait4(-1, k::__WALL) {
        assert_eq!(status, support::Status::Exited(0), "{pid}; the prober is {prober}");
    }
}

fn probe(call: Call) {
    let (memory, tls) = (support::map(68 << 10, k::MAP_PRIVATE), port::tls_argument(4096));
    let args_of = |flags, signal: Option<Signal>| {
        let args = CloneArgs::new(flags).exit_signal(signal).tls(tls).cgroup(CLOSED_FD);
        let words = memory.cast::<i32>();
        args.stack(memory.wrapping_add(4096), 64 << 10)
            .parent_tid(words)
            .child_tid(words.wrapping_add(1))
    };
    let mut carried = F::from_bits_retain(if call == Call::Clone { 0xffff_ff00 } else { !0 });
    // A kernel can be built without time namespaces, which is no conflict.
    if attempt(call, args_of(F::NEWTIME, None), F::NEWTIME).is_err() {
        carried -= F::NEWTIME;
    }
    let pool: Vec<_> = carried.iter_names().map(|(_, flag)| flag).collect();
    // Every flag on every base, and then random sets.
    let singles = BASES.iter().flat_map(|&base| pool.iter().map(move |&flag| base | flag));
    let mut random = Random(SEED);
    let rounds = if host() == Host::Guest { 500 } else { 2000 };
    let sets: Vec<_> = singles
        .chain((0..rounds).map(|_| {
            let base = BASES[random.below(BASES.len())];
            (0..2 + random.below(5)).fold(base, |set, _| set | pool[random.below(pool.len())])
        }))
        .collect();

    // Where the version promises flags that the kernel lacks, that is only one of the possible causes.
    let is_version_false = support::kernel_version() >= (7, 1) && !support::has_newest_flags();
    let (mut texts, mut accepted) = (BTreeSet::new(), 0);
    for flags in sets.into_iter().map(|flags| flags & carried) {
        let args = args_of(flags, (random.below(4) == 0).then_some(Signal::CHLD));
        let explain = if call == Call::Clone { Error::from_clone } else { Error::from_clone3 };
        let text = explain(&args, Errno::INVAL).to_string();
        let is_named = !text.contains("one of: ");
        let is_refused = match attempt(call, args, flags) {
            Ok(()) => false,
            // The descriptor is checked after all the flags.
            Err(Errno::BADF) if flags.contains(F::INTO_CGROUP) => false,
            Err(Errno::INVAL) => true,
            Err(errno) => panic!("{args:?}: {errno}"),
        };
        if is_version_false && flags.intersects(NEWEST) {
            let is_explained = is_named || text.contains("lacks a flag of Linux 7.1");
            assert!(is_refused && is_explained, "{flags:?}: {text}");
        } else {
            assert_eq!(is_named, is_refused, "{flags:?}: {text}");
        }
        accepted += usize::from(!is_refused);
        if text.contains(" cannot be ") && is_named {
            texts.insert(text);
        }
    }
    let rules = if call == Call::Clone { 8 } else { 18 };
    assert!(texts.len() == rules && accepted > rounds / 10, "{accepted} accepted; {texts:#?}");
}

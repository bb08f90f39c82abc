//! For random requests that both calls can carry, the two have the same outcome.

use alloc::string::String;
use core::cell::Cell;

use bareclone::{CloneArgs, CloneFlags, Errno, Signal, nr, process};
use linux_raw_sys::general as k;

use super::caller::{NAMESPACES, block, isolate, namespace};
use super::child::{BARE_THREAD, await_end, flags, start};
use crate::harness::{Host, host, need};
use crate::support::{self, Call, Random, Status, fs, port, signals, wait4};

tests! { both_calls_give_the_same_outcome }

const SEED: u64 = 0x5eed_c10e;
const TLS: usize = 0x7654_3210;
/// The flags of the legacy call, but for `DETACHED`, which clone3 refuses.
const COMMON: CloneFlags = CloneFlags::from_bits_retain(0xffff_ff00).difference(flags!(DETACHED));

/// What a request did, in terms that do not depend on the PIDs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Outcome {
    is_thread: bool,
    parent_is_caller: bool,
    exit_signal: i32,
    has_tls: bool,
    child_tid_was_set: bool,
    new_namespaces: [bool; NAMESPACES.len()],
    /// Memory, the umask, descriptors and handlers.
    shares: [bool; 4],
    parent_tid_was_set: bool,
    child_tid_was_cleared: bool,
    has_pidfd: bool,
}

fn random_request(random: &mut Random) -> (CloneFlags, Option<Signal>) {
    // Left to chance, few sets would have all that a thread needs.
    let mut flags = [flags!(), flags!(VM), flags!(VM | SIGHAND), BARE_THREAD][random.below(4)];
    flags.extend(COMMON.iter().filter(|_| random.below(5) == 0));
    if flags.contains(flags!(PIDFD | PARENT_SETTID)) {
        flags -= [flags!(PIDFD), flags!(PARENT_SETTID)][random.below(2)];
    }
    let signal = [None, Some(Signal::CHLD), Some(Signal::USR1)][random.below(3)];
    (flags, signal.filter(|_| !flags.intersects(flags!(THREAD | PARENT))))
}

fn own_exit_signal() -> i32 {
    let stat = fs::read("/proc/thread-self/stat");
    // Field 38, counted from the end of the second, which is a name.
    stat.rsplit_once(") ").unwrap().1.split(' ').nth(35).unwrap().parse().unwrap()
}

/// Makes the request. The child changes what it may share, so the caller must be a throwaway.
fn observe(call: Call, args: CloneArgs, namespaces: &[String]) -> Result<Outcome, Errno> {
    let [pidfd, parent_tid, child_tid] = [-1; 3].map(Cell::new);
    let args = args.pidfd(pidfd.as_ptr()).parent_tid(parent_tid.as_ptr());
    let args = args.child_tid(child_tid.as_ptr()).tls(port::tls_argument(TLS));
    let (caller, written) = (process::id(), Cell::new(false));
    let (seen, fd) = (support::shared(Cell::new(None)), sys!(nr::DUP, 1).unwrap() as i32);
    let id = start(call, args, || {
        seen.set(Some(Outcome {
            is_thread: process::id() == caller,
            parent_is_caller: sys!(nr::GETPPID) == Ok(caller.as_raw() as usize),
            exit_signal: own_exit_signal(),
            has_tls: port::thread_pointer() == TLS,
            child_tid_was_set: child_tid.get() == support::gettid(),
            new_namespaces: core::array::from_fn(|at| {
                namespace(NAMESPACES[at].1) != namespaces[at]
            }),
            ..Outcome::default()
        }));
        written.set(true);
        sys!(nr::UMASK, 0o777).unwrap();
        sys!(nr::FCNTL, fd, k::F_SETFD, k::FD_CLOEXEC).unwrap();
        signals::set_action(Signal::USR2, signals::IGNORE);
    })?;
    await_end(id);
    Ok(Outcome {
        shares: [
            written.get(),
            sys!(nr::UMASK, 0) == Ok(0o777),
            sys!(nr::FCNTL, fd, k::F_GETFD) != Ok(0),
            signals::action(Signal::USR2) == signals::IGNORE,
        ],
        parent_tid_was_set: parent_tid.get() == id.as_raw(),
        child_tid_was_cleared: child_tid.get() == 0,
        has_pidfd: fs::is_open(pidfd.get()),
        ..seen.get().unwrap()
    })
}

fn both_calls_give_the_same_outcome() {
    need::clone3();
    isolate(flags!());
    process::set_subreaper(true).unwrap();
    block(&[Signal::USR1]);
    let namespaces = NAMESPACES.map(|(_, kind)| namespace(kind));
    let result = support::shared(Cell::new(None));
    let (mut random, mut worked, mut refusals) = (Random(SEED), flags!(), 0);
    let requests = if host() == Host::Guest { 64 } else { 500 };
    for _ in 0..requests {
        let (flags, signal) = random_request(&mut random);
        let args = CloneArgs::new(flags).exit_signal(signal);
        let [legacy, modern] = [Call::Clone, Call::Clone3].map(|call| {
            support::in_child(|| result.set(Some(observe(call, args, &namespaces))));
            while let Ok(Some((_, status))) = wait4(-1, k::__WALL) {
                assert_eq!(status, Status::Exited(0));
            }
            result.take().unwrap()
        });
        assert_eq!(legacy, modern, "{flags:?} with {signal:?}");
        match legacy {
            Ok(_) => worked |= flags,
            Err(_) => refusals += 1,
        }
    }
    assert_eq!(worked, COMMON, "a flag was never in a request that worked");
    assert!(refusals >= requests / 10);
}

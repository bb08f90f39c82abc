//! What libc has cached or kept for itself does not make the crate harm its caller.

use bareclone::{Signal, SignalFd, SignalSet, process};

/// As musl's does in a raw child, this ends the wrong process, and so fails the test.
#[unsafe(no_mangle)]
extern "C" fn abort() -> ! {
    process::exit(99)
}

#[test]
#[cfg(feature = "std")]
fn a_panic_that_unwinds_in_a_child_does_not_reach_abort() {
    // Unlike `panic!`, this runs no hook, which would take a lock.
    let closure = || std::panic::resume_unwind(Box::new(()));
    // SAFETY: glibc's allocator has an arena for this thread that no other uses.
    let mut child = unsafe { process::Builder::new().spawn(closure) }.unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(Signal::ABRT));
}

#[test]
fn raising_a_signal_that_libc_keeps_for_itself_is_harmless() {
    // glibc installs its handler with the first thread.
    std::thread::spawn(|| process::raise(Signal::from_raw(33).unwrap()).unwrap()).join().unwrap();
    for signal in (32..=34).map(|number| Signal::from_raw(number).unwrap()) {
        let signals = SignalFd::new(SignalSet::empty().with(signal)).unwrap();
        process::raise(signal).unwrap();
        let info = signals.read().unwrap();
        assert_eq!((info.signal(), info.sender()), (signal, Some(process::id())));
    }
}

//! `Signal::set_handler`, and signalling one thread.

use alloc::format;
use core::ffi::c_void;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicI32, AtomicUsize};

use bareclone::{Errno, Signal, nr};
use linux_raw_sys::general as k;

use super::threads;
use crate::handles::tools::{as_init, here, until, until_gone};
use crate::support::{Latch, fs, signals};

tests! {
    a_handler_gets_its_context_on_the_signal_stack_and_returns,
    a_signal_right_after_the_spawn_finds_the_signal_stack,
    kill_and_stop_take_no_handler,
    a_signal_that_was_sent_is_handled_before_the_thread_is_finished,
    a_signal_never_reaches_a_thread_that_has_the_same_id,
}

static CALLS: AtomicUsize = AtomicUsize::new(0);
static THREAD: AtomicI32 = AtomicI32::new(0);
/// The handler's three arguments, and an address in its frame.
static SEEN: [AtomicUsize; 4] = [const { AtomicUsize::new(0) }; 4];

extern "C" fn note(signal: i32, info: *mut c_void, context: *mut c_void) {
    SEEN[0].store(signal as usize, SeqCst);
    SEEN[1].store(unsafe { *info.cast::<i32>() } as usize, SeqCst);
    // On every port, two words come before the signal stack.
    SEEN[2].store(unsafe { *context.cast::<usize>().add(2) }, SeqCst);
    SEEN[3].store(here(), SeqCst);
    THREAD.store(unsafe { bareclone::syscall(nr::GETTID, []) }.unwrap_or(0) as i32, SeqCst);
    CALLS.fetch_add(1, SeqCst);
}

fn a_handler_gets_its_context_on_the_signal_stack_and_returns() {
    unsafe { Signal::USR1.set_handler(note) }.unwrap();
    let (reader, writer) = bareclone::pipe().unwrap();
    let is_ready = Latch::new();
    let work = move || {
        let (mut stack, mut byte): (k::sigaltstack, _) = (unsafe { core::mem::zeroed() }, 0u8);
        sys!(nr::SIGALTSTACK, 0, &raw mut stack).unwrap();
        is_ready.open();
        assert_eq!(
            sys!(nr::READ, reader.as_raw_fd(), &raw mut byte, 1),
            Ok(1),
            "the call restarts"
        );
        assert_eq!(signals::mask(), 0);
        stack.ss_sp as usize..stack.ss_sp as usize + stack.ss_size as usize
    };
    let thread = threads().spawn(work).unwrap();
    is_ready.wait();
    let status = format!("/proc/self/task/{}/status", thread.id());
    until(|| fs::read(&status).contains("State:\tS"));
    thread.kill(Signal::USR1).unwrap();
    until(|| CALLS.load(SeqCst) == 1);
    assert_eq!(THREAD.load(SeqCst), thread.id().as_raw());
    writer.as_fd().write_all(b"x").unwrap();
    let signal_stack = thread.join();
    let [signal, in_info, in_context, frame] = SEEN.each_ref().map(|seen| seen.load(SeqCst));
    assert_eq!([signal, in_info], [Signal::USR1.as_raw() as usize; 2]);
    assert!(in_context == signal_stack.start && signal_stack.contains(&frame));
}

fn a_signal_right_after_the_spawn_finds_the_signal_stack() {
    unsafe { Signal::USR1.set_handler(note) }.unwrap();
    for round in 1..=20 {
        let work = move || (until(|| CALLS.load(SeqCst) == round), threads().current_stack()).1;
        let thread = threads().spawn(work).unwrap();
        thread.kill(Signal::USR1).unwrap();
        assert!(!thread.join().contains(&SEEN[3].load(SeqCst)));
    }
}

fn kill_and_stop_take_no_handler() {
    for signal in [Signal::KILL, Signal::STOP] {
        assert_eq!(unsafe { signal.set_handler(note) }, Err(Errno::INVAL));
    }
}

fn a_signal_that_was_sent_is_handled_before_the_thread_is_finished() {
    // These are queued, so each one counts.
    let signal = Signal::from_raw(40).unwrap();
    unsafe { signal.set_handler(note) }.unwrap();
    let mut sent = 0;
    for round in 0..300 {
        threads().scope(|scope| {
            let spin = move || (0..round * 20).for_each(|_| core::hint::spin_loop());
            let thread = scope.spawn(spin).unwrap();
            sent += (0..4).filter(|_| thread.kill(signal).is_ok()).count();
            until(|| thread.is_finished());
            assert_eq!((CALLS.load(SeqCst), thread.kill(signal)), (sent, Err(Errno::SRCH)));
            thread.join();
        });
    }
}

fn a_signal_never_reaches_a_thread_that_has_the_same_id() {
    as_init(|| {
        unsafe { Signal::USR1.set_handler(note) }.unwrap();
        let ends: [fn(); 2] = [|| (), || _ = sys!(nr::EXIT, 0)];
        for end in ends {
            let (old, latch) = (threads().spawn(end).unwrap(), Latch::new());
            until_gone(old.id());
            // The number is free only a moment after the thread has gone.
            let new = loop {
                fs::write("/proc/sys/kernel/ns_last_pid", format!("{}", old.id().as_raw() - 1))
                    .unwrap();
                let new = threads().spawn(move || latch.wait()).unwrap();
                if new.id() == old.id() {
                    break new;
                }
            };
            assert_eq!(old.kill(Signal::USR1), Err(Errno::SRCH));
            latch.open();
            new.join();
        }
        assert_eq!(CALLS.load(SeqCst), 0);
    });
}

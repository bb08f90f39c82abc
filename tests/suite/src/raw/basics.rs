//! Arguments in, and results out.

use alloc::format;
use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicI32, AtomicUsize};

use bareclone::{CloneArgs, CloneFlags, Errno, Fork, Pid, Signal, nr, process};
use linux_raw_sys::general as k;

use crate::harness::{Host, host};
use crate::support::{self, Call, Latch, Status, THREAD, port, process_args, wait, with_stack};

tests! {
    numbers_are_the_ports_own,
    values_print_by_name,
    numbers_out_of_range_are_refused,
    no_host_writes_more_than_an_action_with_a_restorer,
    syscall_passes_six_arguments_and_returns_errors;
    both:
    entry_gets_its_argument_and_gives_the_status,
    without_a_stack_the_child_has_a_copy_of_the_parents,
    fork_returns_twice,
    thread_gets_each_of_its_three_pointers,
}

/// The crate gives `rt_sigaction` that much room, because QEMU writes a restorer on ports that have none.
fn no_host_writes_more_than_an_action_with_a_restorer() {
    let (mut room, mask_size) = ([0xaau8; 128], k::_NSIG as usize / 8);
    sys!(nr::RT_SIGACTION, k::SIGUSR1, 0, &raw mut room, mask_size).unwrap();
    let written = room.iter().rposition(|&byte| byte != 0xaa).unwrap() + 1;
    assert!(written <= 3 * size_of::<usize>() + mask_size, "{written}");
}

extern "C" fn return_argument(arg: *mut c_void) -> c_int {
    arg as c_int
}

fn entry_gets_its_argument_and_gives_the_status(call: Call) {
    let args = with_stack(process_args(CloneFlags::empty()));
    for code in [0, 1, 42, 255] {
        let pid = unsafe { call.raw(&args, return_argument, code as *mut c_void) }.unwrap();
        assert_eq!(wait(pid), Status::Exited(code));
    }
}

fn without_a_stack_the_child_has_a_copy_of_the_parents(call: Call) {
    extern "C" fn take(local: *mut c_void) -> c_int {
        let own = 0u8;
        let is_just_below = (local as usize).wrapping_sub(&raw const own as usize) < 16 << 10;
        if is_just_below { unsafe { local.cast::<c_int>().replace(0) } } else { 1 }
    }
    let local = AtomicI32::new(9);
    let pid = unsafe { call.raw(&process_args(CloneFlags::empty()), take, local.as_ptr().cast()) };
    assert_eq!((wait(pid.unwrap()), local.load(SeqCst)), (Status::Exited(9), 9));
}

fn fork_returns_twice(call: Call) {
    let seen = support::shared(AtomicI32::new(0));
    match unsafe { call.fork(&process_args(CloneFlags::empty())) }.unwrap() {
        Fork::Child => {
            seen.store(support::gettid(), SeqCst);
            process::exit(5);
        }
        Fork::Parent(pid) => {
            assert_eq!((wait(pid), seen.load(SeqCst)), (Status::Exited(5), pid.as_raw()));
        }
    }
}

/// That the test lives to check them also shows that the thread ends by `exit`, not `exit_group`.
fn thread_gets_each_of_its_three_pointers(call: Call) {
    const TLS: usize = 0x1234_5670_9abc_u64 as usize;
    static PARENT_TID: AtomicI32 = AtomicI32::new(-1);
    static CHILD_TID: AtomicI32 = AtomicI32::new(-1);
    static SEEN_IDS: [AtomicI32; 2] = [const { AtomicI32::new(0) }; 2];
    static SEEN_TLS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn look(latch: *mut c_void) -> c_int {
        SEEN_IDS[0].store(support::gettid(), SeqCst);
        SEEN_IDS[1].store(CHILD_TID.load(SeqCst), SeqCst);
        SEEN_TLS.store(port::thread_pointer(), SeqCst);
        unsafe { *latch.cast::<Latch>() }.open();
        1
    }
    let flags = CloneFlags::PARENT_SETTID | CloneFlags::CHILD_SETTID | CloneFlags::CHILD_CLEARTID;
    let args = with_stack(CloneArgs::new(THREAD | flags | CloneFlags::SETTLS))
        .parent_tid(PARENT_TID.as_ptr())
        .child_tid(CHILD_TID.as_ptr())
        .tls(port::tls_argument(TLS));
    let (mut looked, own_tls) = (Latch::new(), port::thread_pointer());
    let id = unsafe { call.raw(&args, look, (&raw mut looked).cast()) }.unwrap().as_raw();
    assert_eq!(PARENT_TID.load(SeqCst), id);
    looked.wait();
    assert_eq!(SEEN_IDS.each_ref().map(|seen| seen.load(SeqCst)), [id, id]);
    assert_eq!(SEEN_TLS.load(SeqCst), TLS);
    // QEMU's x86 has one table of segments for all threads.
    assert!(port::thread_pointer() == own_tls || host() == Host::Emulator);
    support::wait_while(&CHILD_TID, id);
    assert_eq!((PARENT_TID.load(SeqCst), CHILD_TID.load(SeqCst)), (id, 0));
}

fn numbers_are_the_ports_own() {
    let [chld, usr1, stop] = [Signal::CHLD, Signal::USR1, Signal::STOP].map(Signal::as_raw);
    assert_eq!([chld, usr1, stop, Errno::NOSYS.as_raw(), Errno::OPNOTSUPP.as_raw()], port::NUMBERS);
    assert_eq!(sys!(k::__NR_clone3 + 400), Err(Errno::NOSYS));
}

fn values_print_by_name() {
    let (errno, signal, pid) = (Errno::NOSYS, Signal::USR1, Pid::from_raw(7).unwrap());
    assert_eq!(
        format!("{errno} {errno:?} {signal} {signal:?} {pid}"),
        "ENOSYS ENOSYS SIGUSR1 SIGUSR1 7"
    );
    let (errno, signal) = (Errno::from_raw(4000).unwrap(), Signal::from_raw(40).unwrap());
    assert_eq!(format!("{errno}, {signal}"), "errno 4000, SIG40");
    for signal in (1..32).map(|number| Signal::from_raw(number).unwrap()) {
        assert!(format!("{signal}").bytes().nth(3).unwrap().is_ascii_uppercase(), "{signal}");
    }
}

fn numbers_out_of_range_are_refused() {
    let last = k::_NSIG as i32;
    assert_eq!(
        [-1, 0, last, last + 1].map(|n| Signal::from_raw(n).is_some()),
        [false, false, true, false]
    );
    assert_eq!(
        [-1, 0, 4095, 4096].map(|n| Errno::from_raw(n).is_some()),
        [false, false, true, false]
    );
    assert_eq!([-1, 0, 1].map(|n| Pid::from_raw(n).is_some()), [false, false, true]);
}

fn syscall_passes_six_arguments_and_returns_errors() {
    // A wait by bits reads its mask from the sixth argument, and refuses an empty one.
    let word = 0i32;
    let wait = |mask: u32| sys!(nr::FUTEX, &raw const word, k::FUTEX_WAIT_BITSET, 1, 0, 0, mask);
    assert_eq!((wait(0), wait(1)), (Err(Errno::INVAL), Err(Errno::AGAIN)));
    // The fifth is the size of the mask.
    let (mut zero, mask) = ([0i64; 2], [0u64; 2]);
    let mut poll = |size: u32| sys!(nr::PPOLL, 0, 0, &raw mut zero, &raw const mask, size);
    assert_eq!((poll(1), poll(k::_NSIG / 8)), (Err(Errno::INVAL), Ok(0)));
}

//! Sizes, pointers and numbers that are wrong in themselves.

use core::{mem, ptr};

use bareclone::{CloneArgs, Errno, Pid, Signal, process};
use linux_raw_sys::general as k;

use super::child::{accepted, attempt, flags, refused, refused_only_for};
use crate::harness::need;
use crate::support::{self, Call, Status, fs, process_args, signals, wait};

tests! {
    the_structure_may_be_any_size_from_64_bytes_to_a_page,
    the_exit_signal_may_be_any_of_the_ports_signals,
    a_stack_outside_user_space_is_refused,
    the_library_explains_its_own_refusals;
    both:
    a_bad_pidfd_pointer_is_a_fault,
    only_x86_checks_the_thread_pointer,
}

const PORT: &str = env!("SUITE_PORT");
/// Never mapped; and in the kernel's part of the address space, where it has one.
const HIGH: usize = usize::MAX - 0x1fff;

/// clone3 with what `CloneArgs` cannot hold.
fn direct(structure: *const u64, size: usize) -> Result<Status, Errno> {
    match Pid::from_raw(sys!(k::__NR_clone3, structure, size)? as i32) {
        Some(pid) => Ok(wait(pid)),
        None => process::exit(0),
    }
}

fn the_structure_may_be_any_size_from_64_bytes_to_a_page() {
    const LARGEST_PAGE: usize = 64 << 10;
    need::clone3();
    let zeros = support::map(2 * LARGEST_PAGE, k::MAP_PRIVATE).cast::<u64>();
    for size in [64, 80, 88, 4096] {
        assert_eq!(direct(zeros, size), Ok(Status::Exited(0)));
    }
    assert_eq!(direct(zeros, 63), Err(Errno::INVAL));
    assert_eq!(direct(zeros, LARGEST_PAGE + 1), Err(Errno::TOOBIG));
    assert_eq!(direct(ptr::dangling(), 88), Err(Errno::FAULT));
    unsafe { zeros.add(511).write(1) };
    assert_eq!(direct(zeros, 4096), Err(Errno::TOOBIG));
}

fn the_exit_signal_may_be_any_of_the_ports_signals() {
    need::clone3();
    let last = Signal::from_raw(k::_NSIG as i32).unwrap();
    signals::set_action(last, signals::IGNORE);
    let args = CloneArgs::new(flags!()).exit_signal(last);
    accepted(Call::Clone3, args);
    let mut words: [u64; 11] = unsafe { mem::transmute(args) };
    words[mem::offset_of!(k::clone_args, exit_signal) / 8] += 1;
    assert_eq!(direct(words.as_ptr(), size_of_val(&words)), Err(Errno::INVAL));
}

fn a_stack_outside_user_space_is_refused() {
    need::clone3();
    let args = process_args(flags!()).stack(HIGH as *mut u8, 4096);
    if PORT == "s390x" || usize::BITS == 32 && support::uname(4).ends_with("64") {
        // These kernels are outside the program's address space, so every address could be the user's.
        // On mips, such an address is a bus error. If the child never touches it, the kernel refuses its
        // exit, and the trampoline traps.
        let signals: &[_] =
            if PORT == "mips" { &[Signal::BUS, Signal::TRAP] } else { &[Signal::SEGV] };
        let status = wait(attempt(Call::Clone3, args).unwrap());
        assert!(signals.iter().any(|&signal| status == Status::Killed(signal)), "{status:?}");
    } else {
        refused(Call::Clone3, args, Errno::INVAL, "the stack is outside user space");
    }
}

fn the_library_explains_its_own_refusals() {
    let plain = process_args(flags!());
    for call in [Call::Clone, Call::Clone3] {
        let cause = "VM needs a stack and an entry function";
        refused_only_for(call, process_args(flags!(VM)), Errno::INVAL, cause);
        refused(call, plain.stack(ptr::null_mut(), 4096), Errno::INVAL, "the stack is null");
    }
    for (args, cause) in [
        (process_args(flags!(NEWTIME)), "NEWTIME needs clone3"),
        (process_args(flags!(CLEAR_SIGHAND)), "CLEAR_SIGHAND needs clone3"),
        (plain.set_tid(&7, 1), "set_tid needs clone3"),
    ] {
        refused_only_for(Call::Clone, args, Errno::INVAL, cause);
    }
}

fn a_bad_pidfd_pointer_is_a_fault(call: Call) {
    need::linux(5, 2);
    let (args, before) = (process_args(flags!(PIDFD)).pidfd(ptr::dangling_mut()), fs::open_fds());
    refused_only_for(call, args, Errno::FAULT, "the pidfd pointer is bad");
    assert_eq!(fs::open_fds(), before);
}

fn only_x86_checks_the_thread_pointer(call: Call) {
    need::real_kernel();
    let with_tls = |tls: usize| process_args(flags!(SETTLS)).tls(tls as *mut _);
    match PORT {
        "x86_64" => _ = refused(call, with_tls(HIGH), Errno::PERM, "tls is not a user address"),
        "x86" => {
            refused(call, with_tls(HIGH), Errno::FAULT, "tls does not point to a user_desc");
            let zeros = support::map(16, k::MAP_PRIVATE) as usize;
            refused(call, with_tls(zeros), Errno::INVAL, "the user_desc is not valid");
        }
        _ => accepted(call, with_tls(HIGH)),
    }
}

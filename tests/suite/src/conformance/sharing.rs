//! What a child shares with its parent: it changes a thing, and the parent looks.

use core::cell::Cell;
use core::time::Duration;

use bareclone::{Errno, Signal, nr};
use linux_raw_sys::general as k;

use super::caller::{block, isolate};
use super::child::{ask, end_stopped, exec_and_stop, flags, run, start, without_and_with};
use crate::harness::{need, temp_dir};
use crate::support::{self, Call, Status, fs, process_args, signals, wait};

tests! {
    clear_sighand_resets_handlers_and_nothing_else;
    both:
    vm_shares_memory_and_mappings,
    fs_shares_the_root_the_directory_and_the_umask,
    files_shares_the_descriptor_table,
    sighand_shares_handlers_but_not_the_mask,
    sysvsem_shares_semaphore_adjustments,
    io_shares_the_io_priority,
    vfork_suspends_the_caller_until_exit,
    vfork_resumes_the_caller_at_exec,
}

extern "C" fn handler(_: i32) {}

fn vm_shares_memory_and_mappings(call: Call) {
    need::real_kernel();
    for (flags, is_set) in without_and_with(flags!(VM)) {
        let written = Cell::new(false);
        let page = ask(call, flags, || {
            written.set(true);
            support::map(1, k::MAP_PRIVATE)
        });
        let is_mapped = sys!(nr::MPROTECT, page, 1, k::PROT_READ).is_ok();
        assert_eq!([written.get(), is_mapped], [is_set; 2]);
    }
}

fn fs_shares_the_root_the_directory_and_the_umask(call: Call) {
    isolate(flags!());
    let folder = fs::c(temp_dir()).as_ptr();
    sys!(nr::CHDIR, folder).unwrap();
    fs::make_dir("outer").and(fs::make_dir("outer/inner")).unwrap();
    sys!(nr::UMASK, 0o022).unwrap();
    for (flags, is_set) in without_and_with(flags!(FS)) {
        run(call, process_args(flags), || {
            sys!(nr::CHROOT, folder).unwrap();
            sys!(nr::CHDIR, c"outer".as_ptr()).unwrap();
            sys!(nr::UMASK, 0o077).unwrap();
        });
        let has_umask = sys!(nr::UMASK, 0o022) == Ok(0o077);
        assert_eq!([fs::exists("/outer/inner"), fs::exists("inner"), has_umask], [is_set; 3]);
    }
}

fn files_shares_the_descriptor_table(call: Call) {
    need::real_kernel();
    for (flags, is_set) in without_and_with(flags!(FILES)) {
        let old = fs::open("/", k::O_RDONLY).unwrap().into_raw_fd();
        let new = ask(call, flags, || {
            let new = sys!(nr::DUP, old).unwrap();
            sys!(nr::CLOSE, old).unwrap();
            new as i32
        });
        assert_eq!([fs::is_open(new), !fs::is_open(old)], [is_set; 2]);
    }
}

fn sighand_shares_handlers_but_not_the_mask(call: Call) {
    need::real_kernel();
    for (flags, is_set) in without_and_with(flags!(SIGHAND)) {
        run(call, process_args(flags | flags!(VM)), || {
            signals::handle(Signal::USR1, handler);
            block(&[Signal::USR2]);
        });
        assert_eq!(signals::action(Signal::USR1) != signals::DEFAULT, is_set);
        assert_eq!(signals::mask(), 0);
    }
}

fn clear_sighand_resets_handlers_and_nothing_else() {
    need::clone3();
    need::linux(5, 5);
    signals::handle(Signal::USR1, handler);
    signals::set_action(Signal::USR2, signals::IGNORE);
    block(&[Signal::TERM]);
    let look = || (signals::action(Signal::USR1), signals::action(Signal::USR2), signals::mask());
    let own = look();
    assert_eq!(ask(Call::Clone3, flags!(), look), own);
    assert_eq!(ask(Call::Clone3, flags!(CLEAR_SIGHAND), look), (signals::DEFAULT, own.1, own.2));
    assert_eq!(look(), own);
}

/// The child's adjustment is undone at its exit only if the list is its own.
fn sysvsem_shares_semaphore_adjustments(call: Call) {
    #[cfg(target_pointer_width = "64")]
    const SEMTIMEDOP: u32 = k::__NR_semtimedop;
    #[cfg(target_pointer_width = "32")]
    const SEMTIMEDOP: u32 = k::__NR_semtimedop_time64;
    const IPC_NOWAIT: i16 = 0o4000;
    const SEM_UNDO: i16 = 0x1000;
    isolate(flags!(NEWIPC));
    let set = sys!(k::__NR_semget, 0, 1, 0o600).unwrap();
    let add = |amount: i16, how: i16| {
        let operation = [0, amount, how];
        sys!(SEMTIMEDOP, set, &raw const operation, 1, 0)
    };
    for (flags, is_set) in without_and_with(flags!(SYSVSEM)) {
        assert_eq!(ask(call, flags, || add(1, SEM_UNDO)), Ok(0));
        assert_eq!(add(-1, IPC_NOWAIT), if is_set { Ok(0) } else { Err(Errno::AGAIN) });
    }
}

fn io_shares_the_io_priority(call: Call) {
    const OF_PROCESS: usize = 1;
    const BEST_EFFORT: usize = 2 << 13;
    need::real_kernel();
    let set_level = |level| sys!(k::__NR_ioprio_set, OF_PROCESS, 0, BEST_EFFORT | level);
    // Until this there is no context to share.
    set_level(5).unwrap();
    for (flags, is_set) in without_and_with(flags!(IO)) {
        ask(call, flags, || set_level(6)).unwrap();
        let level = if is_set { 6 } else { 5 };
        assert_eq!(sys!(k::__NR_ioprio_get, OF_PROCESS, 0), Ok(BEST_EFFORT | level));
    }
}

/// The caller signals the child as soon as it can. Only a suspended one misses it.
fn vfork_suspends_the_caller_until_exit(call: Call) {
    need::real_kernel();
    block(&[Signal::USR1]);
    for memory in [flags!(), flags!(VM)] {
        for (flags, is_set) in without_and_with(flags!(VFORK)) {
            let patience = Duration::from_millis(if is_set { 30 } else { 30_000 });
            let listen = || assert_eq!(signals::take(Signal::USR1, patience), !is_set);
            let pid = start(call, process_args(flags | memory), listen).unwrap();
            support::kill(pid, Signal::USR1);
            assert_eq!(wait(pid), Status::Exited(0));
        }
    }
}

fn vfork_resumes_the_caller_at_exec(call: Call) {
    need::real_kernel();
    let pid = start(call, process_args(flags!(VM | VFORK)), exec_and_stop).unwrap();
    end_stopped(pid, || assert!(support::status_field(pid, "State").starts_with('t')));
}

//! Requests that get an error and no child.

use core::ptr;

use bareclone::{CloneArgs, CloneFlags, Errno};
use linux_raw_sys::general as k;

use crate::harness::{Host, host, need};
use crate::support::{self, Call, assert_no_children, process_args, with_stack};

tests! {
    vm_needs_a_stack,
    a_stack_must_be_enterable,
    returning_twice_takes_neither_vm_nor_a_stack,
    the_legacy_call_refuses_what_it_cannot_carry,
    clone3_raw_never_falls_back;
    both:
    the_kernels_refusal_comes_back,
}

const BOTH: [Call; 2] = [Call::Clone, Call::Clone3];

fn enter(call: Call, args: CloneArgs) -> Option<Errno> {
    let result = support::attempt(call, args);
    assert_no_children();
    result.err()
}

fn fork(call: Call, args: CloneArgs) -> Option<Errno> {
    let result = unsafe { call.fork(&args) };
    assert_no_children();
    result.err()
}

fn vm_needs_a_stack() {
    for call in BOTH {
        for flags in [CloneFlags::VM, CloneFlags::VM | CloneFlags::VFORK] {
            assert_eq!(enter(call, process_args(flags)), Some(Errno::INVAL));
        }
    }
}

fn a_stack_must_be_enterable() {
    let memory = support::map(4096, k::MAP_PRIVATE) as usize;
    let wrapping = [(memory, usize::MAX), (usize::MAX - 4095, 4096), (usize::MAX - 100, 4096)];
    for (base, size) in
        [(memory, 0), (memory, 1), (memory, 255), (0, 4096)].into_iter().chain(wrapping)
    {
        for call in BOTH {
            let args = process_args(CloneFlags::empty()).stack(base as *mut u8, size);
            assert_eq!(enter(call, args), Some(Errno::INVAL), "{call:?} {base:#x} {size:#x}");
        }
    }
}

fn returning_twice_takes_neither_vm_nor_a_stack() {
    let (plain, vm) =
        (process_args(CloneFlags::empty()), process_args(CloneFlags::VM | CloneFlags::VFORK));
    for args in [vm, with_stack(vm), with_stack(plain)] {
        assert_eq!(BOTH.map(|call| fork(call, args)), [Some(Errno::INVAL); 2], "{args:?}");
    }
}

fn the_legacy_call_refuses_what_it_cannot_carry() {
    let mut slots = [0; 2];
    let [first, second] = slots.each_mut().map(ptr::from_mut);
    let two_slots =
        process_args(CloneFlags::PIDFD | CloneFlags::PARENT_SETTID).pidfd(first).parent_tid(second);
    let set_tid = process_args(CloneFlags::empty()).set_tid(first, 1);
    let bits = (0..8).chain(32..64).map(|bit| process_args(CloneFlags::from_bits_retain(1 << bit)));
    for args in bits.chain([two_slots, set_tid]) {
        let errors = [enter(Call::Clone, args), fork(Call::Clone, args)];
        assert_eq!(errors, [Some(Errno::INVAL); 2], "{args:?}");
    }
}

fn clone3_raw_never_falls_back() {
    if host() != Host::Emulator {
        need::clone3();
        support::seccomp::fail(k::__NR_clone3, Errno::NOSYS);
    }
    let args = process_args(CloneFlags::empty());
    assert_eq!([enter(Call::Clone3, args), fork(Call::Clone3, args)], [Some(Errno::NOSYS); 2]);
}

fn the_kernels_refusal_comes_back(call: Call) {
    let args = process_args(CloneFlags::SIGHAND);
    assert_eq!([enter(call, with_stack(args)), fork(call, args)], [Some(Errno::INVAL); 2]);
}

//! The state in which a child starts, and in which its parent goes on.

use core::cell::Cell;
use core::ffi::{c_int, c_void};
use core::hint::black_box;
use core::sync::atomic::AtomicI32;
use core::{ptr, slice};

use bareclone::{CloneArgs, CloneFlags, Errno, Fork, Pid, nr};
use linux_raw_sys::general as k;

use crate::support::{self, Call, Status, THREAD, port, process_args, wait};

tests! {
    syscall_keeps_the_callers_values;
    both:
    any_stack_is_aligned_and_has_the_callees_area,
    the_parents_stack_is_aligned_too,
    nothing_outside_the_stack_is_written,
    the_smallest_stack_works_below_a_hole,
    callee_saved_registers_survive,
    values_in_vector_registers_survive_a_fork,
}

/// Runs `record_entry` on the given stack, in a process or a thread, and returns what it recorded.
fn enter(call: Call, as_thread: bool, base: *mut u8, size: usize) -> [usize; 2] {
    let recorded = support::shared(Cell::new([1usize; 2]));
    let alive = AtomicI32::new(1);
    let args = match as_thread {
        true => CloneArgs::new(THREAD | CloneFlags::CHILD_CLEARTID).child_tid(alive.as_ptr()),
        false => process_args(CloneFlags::empty()),
    };
    let pid =
        unsafe { call.raw(&args.stack(base, size), port::record_entry, recorded.as_ptr().cast()) };
    match as_thread {
        true => {
            support::wait_while(&alive, pid.map(|_| 1).unwrap());
            support::until_thread_is_gone(pid.unwrap());
        }
        false => assert_eq!(wait(pid.unwrap()), Status::Exited(0)),
    }
    recorded.get()
}

fn any_stack_is_aligned_and_has_the_callees_area(call: Call) {
    let base = support::map(8192, k::MAP_PRIVATE);
    for (as_thread, odd) in (0..=16).flat_map(|odd| [(false, odd), (true, odd)]) {
        let top = base as usize + 3 + 4096 + odd;
        let [sp, frame_pointer] = enter(call, as_thread, base.wrapping_add(3), 4096 + odd);
        let at_call = sp + port::PUSHED_BY_CALL;
        assert_eq!(at_call % port::STACK_ALIGN, 0, "top {top:#x}, sp {sp:#x}");
        assert!(
            (port::CALLEE_AREA..port::CALLEE_AREA + 48).contains(&(top - at_call)),
            "sp {sp:#x}"
        );
        assert_eq!(frame_pointer, 0);
    }
}

fn the_parents_stack_is_aligned_too(call: Call) {
    let [sp, frame_pointer] = enter(call, false, ptr::null_mut(), 0);
    assert_eq!(((sp + port::PUSHED_BY_CALL) % port::STACK_ALIGN, frame_pointer), (0, 0));
}

fn nothing_outside_the_stack_is_written(call: Call) {
    let memory = support::map(4096, k::MAP_SHARED);
    for (as_thread, start) in (1024..1040).flat_map(|start| [(false, start), (true, start)]) {
        unsafe { memory.write_bytes(0xa5, 4096) };
        enter(call, as_thread, memory.wrapping_add(start), 256);
        let bytes = unsafe { slice::from_raw_parts(memory, 4096) };
        assert!(bytes[..start].iter().chain(&bytes[start + 256..]).all(|&byte| byte == 0xa5));
    }
}

/// A mips kernel reads above the stack pointer at every system call, the child's exit included.
fn the_smallest_stack_works_below_a_hole(call: Call) {
    const HALF: usize = 64 << 10;
    let top = support::map(2 * HALF, k::MAP_PRIVATE).wrapping_add(HALF);
    sys!(nr::MPROTECT, top, HALF, k::PROT_NONE).unwrap();
    let [sp, _] = enter(call, false, top.wrapping_sub(256), 256);
    assert!((0..=256).contains(&(top as usize - sp)));
}

fn callee_saved_registers_survive(call: Call) {
    static mut REQUEST: Option<(Call, CloneArgs)> = None;
    static mut RESULT: Option<Result<Pid, Errno>> = None;
    extern "C" fn child(_: *mut c_void) -> c_int {
        0
    }
    // As little as can be between the registers and the trampoline.
    extern "C" fn clone() {
        if let Some((call, args)) = unsafe { (&raw const REQUEST).as_ref() }.unwrap_or(&None) {
            unsafe { RESULT = Some(call.raw(args, child, ptr::null_mut())) };
        }
    }
    for flags in [CloneFlags::empty(), CloneFlags::SIGHAND] {
        unsafe { REQUEST = Some((call, support::with_stack(process_args(flags)))) };
        let before = core::array::from_fn(|index| 0x0101_0101 * (index + 1));
        let mut registers = before;
        unsafe { port::call_with_registers(&mut registers, clone) };
        assert_eq!(registers, before);
        let expected = if flags.is_empty() { Ok(Status::Exited(0)) } else { Err(Errno::INVAL) };
        assert_eq!(unsafe { RESULT }.unwrap().map(wait), expected);

        // Here the compiler fills the registers itself, with whatever it takes the call to keep.
        let args = process_args(flags);
        let result = across(|| unsafe { call.raw(&args, child, ptr::null_mut()) });
        assert_eq!(result.map(wait), expected);
    }
}

fn syscall_keeps_the_callers_values() {
    assert!(across(|| sys!(nr::GETPID)).is_ok());
    assert_eq!(across(|| sys!(nr::CLOSE, -1i32)), Err(Errno::BADF));
}

/// Calls `call` with more live values than any port has registers, and checks them afterwards.
#[inline(always)]
fn across<T>(call: impl FnOnce() -> T) -> T {
    macro_rules! live {
        ($($name:ident)*) => {{
            $(let $name = black_box(stringify!($name).as_bytes()[0] as usize);)*
            let result = call();
            $(assert!(black_box($name) == stringify!($name).as_bytes()[0] as usize);)*
            result
        }};
    }
    live!(a b c d e f g h i j k l m n o p q r s t u v w x y z)
}

fn values_in_vector_registers_survive_a_fork(call: Call) {
    /// An optimised build keeps `live` in vector registers across `fork`, wherever it may.
    #[inline(never)]
    fn across(
        input: &[u32; 16],
        output: &mut [[u32; 16]; 2],
        fork: impl FnOnce() -> Result<Fork, Errno>,
    ) -> Fork {
        let live = input.map(|number| number.wrapping_mul(0x0101_0101) ^ 0x55aa);
        output[0] = live.map(|number| !number);
        black_box(&mut *output);
        let side = fork();
        output[1] = live.map(|number| number.wrapping_add(1).wrapping_neg());
        side.unwrap()
    }
    let (input, args, mut output) = (
        black_box(core::array::from_fn(|index| index as u32 + 1)),
        process_args(CloneFlags::empty()),
        [[0; 16]; 2],
    );
    let side = match call {
        Call::Clone => across(&input, &mut output, || unsafe { bareclone::clone_fork(&args) }),
        Call::Clone3 => across(&input, &mut output, || unsafe { bareclone::clone3_fork(&args) }),
    };
    assert_eq!(output[0], output[1], "in {side:?}");
    match side {
        Fork::Child => bareclone::process::exit(0),
        Fork::Parent(child) => assert_eq!(wait(child), Status::Exited(0)),
    }
}

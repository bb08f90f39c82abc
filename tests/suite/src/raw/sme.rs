//! aarch64's ZA array, which a caller may have left to be saved lazily.

use core::arch::asm;
use core::cell::Cell;
use core::ffi::{c_int, c_void};

use bareclone::{CloneFlags, nr};

use crate::harness::need;
use crate::support::{self, Call, Status, process_args, wait};

tests! { a_pending_save_is_made_before_the_clone }

/// `SVCR`, whose second bit says that ZA is on, and the address of the block for a pending save.
fn state() -> [usize; 2] {
    let (control, block);
    unsafe {
        asm!(".arch_extension sme", "mrs {}, svcr", "mrs {}, tpidr2_el0", out(reg) control, out(reg) block)
    };
    [control, block]
}

fn a_pending_save_is_made_before_the_clone() {
    extern "C" fn record(seen: *mut c_void) -> c_int {
        unsafe { seen.cast::<[usize; 2]>().write(state()) };
        0
    }
    const PR_SME_GET_VL: u32 = 64;
    let slice_len = sys!(nr::PRCTL, PR_SME_GET_VL).unwrap_or(0) & 0xffff;
    need::that(slice_len > 0, "sme");
    let (contents, mut saved) = ([[7u8; 256], [9; 256]], [0u8; 1024]);
    let (block, seen) = ([saved.as_mut_ptr() as usize, 2], support::shared(Cell::new([1; 2])));
    let args = process_args(CloneFlags::empty());
    let child = unsafe {
        asm!(
            ".arch_extension sme",
            "smstart za",
            "ldr za[w12, 0], [{first}]",
            "ldr za[w13, 0], [{second}]",
            "msr tpidr2_el0, {block}",
            first = in(reg) &contents[0],
            second = in(reg) &contents[1],
            block = in(reg) &block,
            in("x12") 0,
            in("x13") 1,
        );
        Call::Clone.raw(&args, record, seen.as_ptr().cast())
    };
    assert_eq!((wait(child.unwrap()), state(), seen.get()), (Status::Exited(0), [0; 2], [0; 2]));
    let expected = [&contents[0][..slice_len], &contents[1][..slice_len], &[0]].concat();
    assert_eq!(core::hint::black_box(&mut saved)[..expected.len()], expected);
}

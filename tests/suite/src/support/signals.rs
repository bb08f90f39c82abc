//! Handlers, masks and pending signals.

use core::hint::black_box;
use core::mem::offset_of;
use core::time::Duration;

use bareclone::{Signal, nr};
use linux_raw_sys::general as k;

use super::{port, sys};
use crate::harness::{Host, host};

const MASK_SIZE: usize = k::_NSIG as usize / 8;
/// The handler and the flags are the first two words of an action, in an order that differs by port.
const HANDLER: usize = (offset_of!(k::sigaction, sa_flags) == 0) as usize;

pub const DEFAULT: usize = 0;
pub const IGNORE: usize = 1;

/// Sets the action, without `SA_RESTART`.
pub fn set_action(signal: Signal, handler: usize) {
    let mut action = [0usize; 8];
    action[HANDLER] = handler;
    if let Some((flag, restorer)) = port::RESTORER {
        (action[1], action[2]) = (flag as usize, restorer as usize);
    }
    sys!(nr::RT_SIGACTION, signal.as_raw(), &raw const action, 0, MASK_SIZE).unwrap();
}

pub fn handle(signal: Signal, handler: extern "C" fn(i32)) {
    static mut HANDLERS: [Option<extern "C" fn(i32)>; 129] = [None; 129];
    // QEMU 7.2 enters an x86 handler on a misaligned stack. Such a local makes a function realign it.
    extern "C" fn realigned(number: i32) {
        #[repr(align(64))]
        struct Aligned(i32);
        let number = black_box(&Aligned(number)).0;
        unsafe { HANDLERS[number as usize].unwrap()(black_box(number)) };
        black_box(());
    }
    unsafe { HANDLERS[signal.as_raw() as usize] = Some(handler) };
    set_action(signal, if host() == Host::Emulator { realigned } else { handler } as usize);
}

/// `DEFAULT`, `IGNORE`, or the address of the handler.
pub fn action(signal: Signal) -> usize {
    let mut action = [0usize; 8];
    sys!(nr::RT_SIGACTION, signal.as_raw(), 0, &raw mut action, MASK_SIZE).unwrap();
    action[HANDLER]
}

/// The calling thread's mask, in which signal `n` is bit `n - 1`.
pub fn mask() -> u128 {
    let mut words = [0usize; 4];
    sys!(nr::RT_SIGPROCMASK, k::SIG_BLOCK, 0, &raw mut words, MASK_SIZE).unwrap();
    let words = &words[..MASK_SIZE / size_of::<usize>()];
    words.iter().rev().fold(0, |mask, &word| mask << usize::BITS | word as u128)
}

pub fn bit(signal: Signal) -> u128 {
    1 << (signal.as_raw() - 1)
}

/// Takes `signal`, which must be blocked, if it is pending or comes within `timeout`.
pub fn take(signal: Signal, timeout: Duration) -> bool {
    let set: [usize; 4] = core::array::from_fn(|index| {
        bit(signal).checked_shr(index as u32 * usize::BITS).unwrap_or(0) as usize
    });
    let timeout = [timeout.as_secs(), timeout.subsec_nanos().into()];
    sys!(nr::RT_SIGTIMEDWAIT, &raw const set, 0, &raw const timeout, MASK_SIZE).is_ok()
}

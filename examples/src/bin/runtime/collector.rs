//! Stopping the workers, and finding their roots.

use core::ffi::c_void;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::thread::{JoinHandle, Threads};
use bareclone::{Errno, Signal, SignalSet, process};

use crate::heap::{self, WORKERS};

const STOP: Signal = Signal::USR1;
const HAS_STOPPED: Signal = Signal::ALRM;
const GO_ON: Signal = Signal::USR2;

/// On every port, the general registers are within this many bytes of the start of a handler's context.
const REGISTERS: usize = 80 * size_of::<usize>();

/// From the worker that has stopped last: its context, and both ends of its stack.
static ROOTS: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; 3];

/// Call this before the workers start, so that they inherit the mask.
#[expect(unsafe_code, reason = "the handler")]
pub fn prepare() -> Result<(), Errno> {
    SignalSet::empty().with(HAS_STOPPED).with(GO_ON).block()?;
    // SAFETY: the handler only writes atomics and makes system calls.
    unsafe { STOP.set_handler(stop) }
}

extern "C" fn stop(_signal: i32, _info: *mut c_void, context: *mut c_void) {
    // QEMU 7.2 enters a handler on x86 with a misaligned stack. Such a local makes this realign it.
    #[repr(align(32))]
    struct Aligned(*mut c_void);
    let context = core::hint::black_box(&Aligned(context)).0;
    let stack = Threads::get().expect("there are workers").current_stack();
    for (root, address) in ROOTS.iter().zip([context as usize, stack.start, stack.end]) {
        root.store(address, SeqCst);
    }
    process::kill(process::id(), HAS_STOPPED).expect("a process may signal itself");
    SignalSet::empty().with(GO_ON).wait().expect("a thread may wait");
}

/// Returns how many objects it has freed.
pub fn collect(mut workers: [Option<&JoinHandle<()>>; WORKERS]) -> Result<usize, Errno> {
    let mut roots = [[0; 3]; WORKERS];
    for (worker, roots) in workers.iter_mut().zip(&mut roots) {
        // A worker that `kill` reaches is sure to run its handler. One that it does not reach has no roots.
        match worker.map_or(Err(Errno::SRCH), |worker| worker.kill(STOP)) {
            Err(Errno::SRCH) => *worker = None,
            result => {
                result.and_then(|()| SignalSet::empty().with(HAS_STOPPED).wait())?;
                *roots = ROOTS.each_ref().map(|root| root.load(SeqCst));
            }
        }
    }
    for [context, lowest, end] in roots.into_iter().filter(|roots| roots[0] != 0) {
        scan(context..context + REGISTERS);
        scan(lowest..end);
    }
    let freed = heap::sweep();
    workers.iter().flatten().try_for_each(|worker| worker.kill(GO_ON)).map(|()| freed)
}

#[expect(unsafe_code, reason = "the scan")]
fn scan(range: Range<usize>) {
    for address in range.step_by(size_of::<usize>()) {
        // SAFETY: the memory is that of a thread which is stopped.
        heap::mark(unsafe { (address as *const usize).read_volatile() });
    }
}

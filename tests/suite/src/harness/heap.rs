//! A heap for the tests' own strings and vectors. Each test is a process, so it never frees.
//!
//! It takes no lock and makes no mapping, so any child can use it, and no count of mappings sees it.

use core::alloc::{GlobalAlloc, Layout};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

const SIZE: usize = 64 << 20;

static mut SPACE: [u8; SIZE] = [0; SIZE];

struct Heap(AtomicUsize);

#[global_allocator]
static HEAP: Heap = Heap(AtomicUsize::new(0));

unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = layout.size() + layout.align();
        let offset = self.0.fetch_add(size, Relaxed);
        if offset + size > SIZE {
            return core::ptr::null_mut();
        }
        let start = (&raw mut SPACE).cast::<u8>().wrapping_add(offset);
        start.wrapping_add(start.align_offset(layout.align()))
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

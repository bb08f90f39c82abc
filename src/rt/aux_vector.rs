//! The kernel's auxiliary vector.

use core::ptr::NonNull;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

pub(super) static AUX_VECTOR: AtomicPtr<[usize; 2]> = AtomicPtr::new(core::ptr::null_mut());

/// getauxval(3): the entry `key` of the kernel's auxiliary vector, such as 6 for the page size.
///
/// It is always `None` in a program whose entry point is not from [`start!`](crate::rt::start).
pub fn aux_value(key: usize) -> Option<usize> {
    let first = NonNull::new(AUX_VECTOR.load(Relaxed))?;
    // SAFETY: the start-up stored the kernel's vector, whose last entry has the key 0.
    let entries = (0..).map(|index| unsafe { first.add(index).read() });
    entries.take_while(|entry| entry[0] != 0).find(|entry| entry[0] == key).map(|entry| entry[1])
}

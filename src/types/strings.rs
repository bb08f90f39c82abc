//! Borrowed strings and lists of them, in whatever form the caller has.

use core::ffi::{CStr, c_char};
use core::iter::FusedIterator;
use core::marker::PhantomData;
use core::{fmt, ptr, slice};

use static_assertions::assert_impl_all;

/// A string of bytes: a path, an argument, a variable or a name.
///
/// `CStr`, `str`, `[u8]` and references to them are all `Arg`s. The feature `alloc` adds `CString`,
/// `String` and `Vec<u8>`, and `std` adds `OsStr`, `OsString`, `Path` and `PathBuf`. The bytes reach
/// the kernel unchanged. A NUL among them is an error of the call that uses them.
pub trait Arg: sealed::Bytes + Sync {}

impl<T: sealed::Bytes + Sync + ?Sized> Arg for T {}

#[allow(unnameable_types, reason = "this is what seals the trait")]
mod sealed {
    pub trait Bytes {
        /// Whether the bytes have no NUL among them, and one right after them.
        #[doc(hidden)]
        const TERMINATED: bool = false;

        #[doc(hidden)]
        fn arg_bytes(&self) -> &[u8];
    }
}

pub(crate) use sealed::Bytes;

impl Bytes for CStr {
    const TERMINATED: bool = true;

    #[inline]
    fn arg_bytes(&self) -> &[u8] {
        self.to_bytes()
    }
}

impl Bytes for str {
    #[inline]
    fn arg_bytes(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl Bytes for [u8] {
    #[inline]
    fn arg_bytes(&self) -> &[u8] {
        self
    }
}

impl<const N: usize> Bytes for [u8; N] {
    fn arg_bytes(&self) -> &[u8] {
        self
    }
}

impl<T: Bytes + ?Sized> Bytes for &T {
    const TERMINATED: bool = T::TERMINATED;

    fn arg_bytes(&self) -> &[u8] {
        T::arg_bytes(self)
    }
}

type Item<'a> = unsafe fn(*const (), usize) -> &'a [u8];

/// A slice of [`Arg`]s, with its type erased.
#[derive(Clone, Copy)]
pub(crate) struct List<'a> {
    items: *const (),
    len: usize,
    item: Option<Item<'a>>,
    lacks_nul: bool,
}

// SAFETY: a `List` is a shared slice of items that are `Sync`.
unsafe impl Send for List<'_> {}
// SAFETY: as above.
unsafe impl Sync for List<'_> {}

impl Default for List<'_> {
    #[inline]
    fn default() -> Self {
        Self::EMPTY
    }
}

impl<'a> List<'a> {
    /// All zeros, which take little code to write.
    pub(crate) const EMPTY: Self =
        Self { items: ptr::null(), len: 0, item: None, lacks_nul: false };

    pub(crate) fn new<S: Arg>(items: &'a [S]) -> Self {
        Self {
            items: items.as_ptr().cast(),
            len: items.len(),
            // SAFETY: `iter` passes this slice and an index within it.
            item: Some(|items, index| S::arg_bytes(unsafe { &*items.cast::<S>().add(index) })),
            lacks_nul: !S::TERMINATED,
        }
    }

    /// The first of each pair, and then its second.
    pub(crate) fn of_pairs<A: Arg, B: Arg>(pairs: &'a [(A, B)]) -> Self {
        let item = |pairs: *const (), index: usize| {
            // SAFETY: `iter` passes this slice, and an index within twice its length.
            let (first, second): &'a (A, B) = unsafe { &*pairs.cast::<(A, B)>().add(index / 2) };
            if index & 1 == 0 { first.arg_bytes() } else { second.arg_bytes() }
        };
        Self {
            items: pairs.as_ptr().cast(),
            len: pairs.len().saturating_mul(2),
            item: Some(item),
            lacks_nul: true,
        }
    }

    /// Copies of this list's strings, in its place.
    ///
    /// # Safety
    /// They have the same bytes, and a NUL after each.
    pub(crate) unsafe fn with_copies(self, copies: &'a [&'a [u8]]) -> Self {
        Self { lacks_nul: self.lacks_nul, ..Self::new(copies) }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Whether each string can go to the kernel as it is.
    #[inline]
    pub(crate) fn is_terminated(&self) -> bool {
        !self.lacks_nul
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &'a [u8]> {
        // SAFETY: `item` was made for `items`, which has `len` of them.
        (0..self.len).map_while(|index| self.item.map(|item| unsafe { item(self.items, index) }))
    }
}

/// A C string by its address alone, as `argv` holds it.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Thin<'a>(*const c_char, PhantomData<&'a CStr>);

// SAFETY: this stands for a `&CStr`.
unsafe impl Sync for Thin<'_> {}

impl<'a> Thin<'a> {
    #[inline]
    fn get(&self) -> &'a CStr {
        // SAFETY: the contract of `CStrs::from_ptr`, from which every `Thin` comes.
        unsafe { CStr::from_ptr(self.0) }
    }
}

impl Bytes for Thin<'_> {
    const TERMINATED: bool = true;

    #[inline]
    fn arg_bytes(&self) -> &[u8] {
        self.get().to_bytes()
    }
}

/// An iterator over an array of C strings, such as `argv` or `envp`.
///
/// ```
/// use bareclone::{CStrs, Command};
///
/// let argv = [c"test".as_ptr(), c"-d".as_ptr(), c"/".as_ptr(), core::ptr::null()];
/// // SAFETY: a null pointer ends the array, which outlives the iterator.
/// let mut words = unsafe { CStrs::from_ptr(argv.as_ptr()) };
/// let program = words.next().expect("there is a first word");
/// assert!(Command::new(program).args(words.as_slice()).spawn()?.wait()?.success());
/// # Ok::<(), bareclone::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct CStrs<'a>(slice::Iter<'a, Thin<'a>>);

assert_impl_all!(CStrs<'_>: Send, Sync);

impl<'a> CStrs<'a> {
    /// The strings of a null-terminated array, such as libc's `environ`. Null is an empty array.
    ///
    /// # Safety
    ///
    /// The array and its strings stay valid and unchanged for the lifetime that the result is given.
    #[inline]
    pub unsafe fn from_ptr(array: *const *const c_char) -> Self {
        if array.is_null() {
            return Self::default();
        }
        // SAFETY: the caller's contract.
        unsafe {
            let len = (0..).take_while(|&index| !array.add(index).read().is_null()).count();
            Self(slice::from_raw_parts(array.cast(), len).iter())
        }
    }

    /// The strings that are left, for [`Command::args`](crate::Command::args) or
    /// [`Command::environ`](crate::Command::environ). Nothing is copied.
    #[inline]
    pub fn as_slice(&self) -> &'a [impl Arg + use<'a>] {
        self.0.as_slice()
    }
}

impl<'a> Iterator for CStrs<'a> {
    type Item = &'a CStr;

    #[inline]
    fn next(&mut self) -> Option<&'a CStr> {
        self.0.next().map(Thin::get)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl ExactSizeIterator for CStrs<'_> {}

impl FusedIterator for CStrs<'_> {}

impl fmt::Debug for CStrs<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}

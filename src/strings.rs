//! Borrowed strings and lists of them, in whatever form the caller has.

use core::ffi::{CStr, c_char};
use core::iter::FusedIterator;
use core::marker::PhantomData;
use core::{fmt, ptr, slice};

/// A string of bytes: a path, an argument, a variable or a name.
///
/// `CStr`, `str`, `[u8]` and references to them are all `Arg`s, and with the `std` feature so are
/// `CString`, `String`, `Vec<u8>`, `OsStr`, `OsString`, `Path` and `PathBuf`. The bytes reach the
/// kernel unchanged. A NUL among them is an error of the call that uses them.
pub trait Arg: sealed::Bytes + Sync {}

impl<T: sealed::Bytes + Sync + ?Sized> Arg for T {}

/// A borrowed list of [`Arg`]s: a reference to a slice or an array (with the `std` feature, to a
/// `Vec`), or [`CStrs`].
pub trait ArgList<'a>: sealed::IntoList<'a> {}

impl<'a, T: sealed::IntoList<'a>> ArgList<'a> for T {}

#[allow(unnameable_types, reason = "this is what seals the traits")]
pub(crate) mod sealed {
    pub trait Bytes {
        /// Whether the bytes have no NUL among them, and one right after them.
        #[doc(hidden)]
        const TERMINATED: bool = false;

        #[doc(hidden)]
        fn arg_bytes(&self) -> &[u8];
    }

    pub trait IntoList<'a> {
        fn into_arg_list(self) -> List<'a>;
    }

    /// A list of strings with its type erased.
    #[derive(Clone, Copy, Debug)]
    pub struct List<'a> {
        pub(super) items: *const (),
        pub(super) len: usize,
        pub(super) item: unsafe fn(*const (), usize) -> &'a [u8],
        pub(super) terminated: bool,
    }
}

pub(crate) use sealed::{Bytes, IntoList, List};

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

// SAFETY: a `List` is a shared slice of items that are `Sync`.
unsafe impl Send for List<'_> {}
// SAFETY: as above.
unsafe impl Sync for List<'_> {}

impl<'a> List<'a> {
    pub(crate) const EMPTY: Self =
        Self { items: ptr::null(), len: 0, item: |_, _| &[], terminated: true };

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Whether each string can go to the kernel as it is.
    #[inline]
    pub(crate) fn is_terminated(&self) -> bool {
        self.terminated
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &'a [u8]> {
        // SAFETY: `item` was made for `items`, which has `len` of them.
        (0..self.len).map(|index| unsafe { (self.item)(self.items, index) })
    }
}

impl<'a, S: Arg> IntoList<'a> for &'a [S] {
    fn into_arg_list(self) -> List<'a> {
        List {
            items: self.as_ptr().cast(),
            len: self.len(),
            // SAFETY: `List::iter` passes this slice and an index within it.
            item: |items, index| S::arg_bytes(unsafe { &*items.cast::<S>().add(index) }),
            terminated: S::TERMINATED,
        }
    }
}

impl<'a, S: Arg, const N: usize> IntoList<'a> for &'a [S; N] {
    fn into_arg_list(self) -> List<'a> {
        self.as_slice().into_arg_list()
    }
}

/// An iterator over an array of C strings, such as `argv` or `envp`.
///
/// What is left of it is an [`ArgList`], so a program can pass on its arguments or its environment
/// with no copy.
///
/// ```
/// use bareclone::CStrs;
///
/// let envp = [c"A=1".as_ptr(), c"B=2".as_ptr(), core::ptr::null()];
/// // SAFETY: a null pointer ends the array, which outlives the iterator.
/// let mut strings = unsafe { CStrs::from_ptr(envp.as_ptr()) };
/// assert_eq!((strings.next(), strings.len()), (Some(c"A=1"), 1));
/// ```
#[derive(Clone)]
pub struct CStrs<'a> {
    pointers: slice::Iter<'a, *const c_char>,
    strings: PhantomData<&'a CStr>,
}

// SAFETY: this stands for a `&[&CStr]`.
unsafe impl Send for CStrs<'_> {}
// SAFETY: as above.
unsafe impl Sync for CStrs<'_> {}

impl CStrs<'_> {
    /// The strings of a null-terminated array, such as libc's `environ`. Null is an empty array.
    ///
    /// # Safety
    ///
    /// The array and its strings stay valid and unchanged for the lifetime that the result is given.
    #[inline]
    pub unsafe fn from_ptr(array: *const *const c_char) -> Self {
        let mut pointers: &[_] = &[];
        if !array.is_null() {
            // SAFETY: the caller's contract.
            pointers = unsafe {
                let len = (0..).take_while(|&index| !array.add(index).read().is_null()).count();
                slice::from_raw_parts(array, len)
            };
        }
        Self { pointers: pointers.iter(), strings: PhantomData }
    }
}

impl<'a> Iterator for CStrs<'a> {
    type Item = &'a CStr;

    #[inline]
    fn next(&mut self) -> Option<&'a CStr> {
        // SAFETY: the contract of `from_ptr`.
        self.pointers.next().map(|&string| unsafe { CStr::from_ptr(string) })
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.pointers.size_hint()
    }
}

impl ExactSizeIterator for CStrs<'_> {}

impl FusedIterator for CStrs<'_> {}

impl fmt::Debug for CStrs<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}

impl<'a> IntoList<'a> for CStrs<'a> {
    #[inline]
    fn into_arg_list(self) -> List<'a> {
        List {
            items: self.pointers.as_slice().as_ptr().cast(),
            len: self.len(),
            // SAFETY: `List::iter` passes this array and an index within it.
            item: |items, index| unsafe {
                CStr::from_ptr(items.cast::<*const c_char>().add(index).read()).to_bytes()
            },
            terminated: true,
        }
    }
}

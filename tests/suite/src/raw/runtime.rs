//! What `entry!` supplies, which this program runs on.

use alloc::string::String;
use alloc::vec::Vec;
use core::ffi::{c_char, c_int, c_void};
use core::hint::black_box;

use bareclone::{nr, rt};

use crate::support::{self, Status, fs};

tests! {
    memmove_is_right_for_every_overlap_and_alignment,
    memset_fills_exactly_its_range,
    comparisons_are_of_unsigned_bytes,
    printing_keeps_order_past_its_buffer,
    a_panic_prints_and_exits_with_101,
    the_auxiliary_vector_is_the_kernels,
}

type Copier = unsafe extern "C" fn(*mut c_void, *const c_void, usize) -> *mut c_void;
type Comparer = unsafe extern "C" fn(*const c_void, *const c_void, usize) -> c_int;

unsafe extern "C" {
    fn memcpy(to: *mut c_void, from: *const c_void, len: usize) -> *mut c_void;
    fn memmove(to: *mut c_void, from: *const c_void, len: usize) -> *mut c_void;
    fn memset(to: *mut c_void, byte: c_int, len: usize) -> *mut c_void;
    fn memcmp(left: *const c_void, right: *const c_void, len: usize) -> c_int;
    fn bcmp(left: *const c_void, right: *const c_void, len: usize) -> c_int;
    fn strlen(string: *const c_char) -> usize;
}

/// Bytes that hold their own offsets.
#[repr(align(8))]
struct Counting([u8; 48]);

impl Counting {
    fn new() -> Self {
        Self(core::array::from_fn(|offset| offset as u8))
    }

    fn is(&self, expected: impl Fn(usize) -> usize) -> bool {
        self.0.iter().enumerate().all(|(offset, &byte)| byte == expected(offset) as u8)
    }
}

fn memmove_is_right_for_every_overlap_and_alignment() {
    let offsets = [0, 1, 3, 4, 8, 9, 16, 24];
    for (to, from) in offsets.into_iter().flat_map(|to| offsets.map(|from| (to, from))) {
        for len in 0..=24 {
            let copy: Copier =
                black_box(if usize::abs_diff(to, from) >= len { memcpy } else { memmove });
            let mut bytes = Counting::new();
            let base = bytes.0.as_mut_ptr().cast::<c_void>();
            unsafe { assert_eq!(copy(base.add(to), base.add(from), len), base.add(to)) };
            assert!(bytes.is(|at| if (to..to + len).contains(&at) { at - to + from } else { at }));
        }
    }
}

fn memset_fills_exactly_its_range() {
    for (start, len) in (0..9).flat_map(|start| (0..30).map(move |len| (start, len))) {
        let mut bytes = Counting::new();
        let to = bytes.0[start..].as_mut_ptr().cast();
        assert_eq!(
            unsafe { black_box(memset as unsafe extern "C" fn(_, _, _) -> _)(to, 0x1ee, len) },
            to
        );
        assert!(bytes.is(|at| if (start..start + len).contains(&at) { 0xee } else { at }));
    }
}

fn comparisons_are_of_unsigned_bytes() {
    let sign = |compare: Comparer, left: &[u8], right: &[u8], len| {
        unsafe { black_box(compare)(left.as_ptr().cast(), right.as_ptr().cast(), len) }.signum()
    };
    let (low, high) = (b"ab\x01z", b"ab\xffa");
    assert_eq!(
        [sign(memcmp, low, high, 4), sign(memcmp, high, low, 4), sign(memcmp, low, high, 2)],
        [-1, 1, 0]
    );
    assert_eq!([sign(bcmp, low, high, 3).abs(), sign(bcmp, low, high, 0)], [1, 0]);
    assert_eq!([c"", c"four"].map(|text| unsafe { strlen(black_box(text.as_ptr())) }), [0, 4]);
}

/// Runs `body` in a child, and returns what it wrote to `fd`.
fn output(fd: i32, body: impl FnOnce() -> i32) -> (Status, String) {
    let (reader, writer) = bareclone::pipe().unwrap();
    let pid = support::fork(|| {
        sys!(nr::DUP3, writer.as_raw_fd(), fd).unwrap();
        body()
    });
    drop(writer);
    let text = String::from_utf8(fs::read_to_end(reader.as_fd()).unwrap()).unwrap();
    (support::wait(pid), text)
}

fn printing_keeps_order_past_its_buffer() {
    let parts: Vec<_> = [("a", 500), ("b", 20), ("c", 2000)].map(|(text, n)| text.repeat(n)).into();
    let (status, text) = output(1, || {
        rt::print!("{}{}", parts[0], parts[1]);
        rt::println!("{}{}", parts[2], 7);
        rt::println!();
        0
    });
    assert_eq!((status, text), (Status::Exited(0), parts.concat() + "7\n\n"));
}

fn a_panic_prints_and_exits_with_101() {
    let (status, text) = output(2, || panic!("on purpose, {}", 7));
    assert_eq!(status, Status::Exited(101));
    assert!(text.contains("runtime.rs") && text.ends_with("on purpose, 7\n"), "{text}");
}

fn the_auxiliary_vector_is_the_kernels() {
    let file = fs::open("/proc/self/auxv", 0).unwrap();
    let bytes = fs::read_to_end(file.as_fd()).unwrap();
    let words = bytes.chunks(size_of::<usize>()).map(|word| word.try_into().unwrap());
    let words: Vec<_> = words.map(usize::from_ne_bytes).collect();
    const AT_PAGESZ: usize = 6;
    let page_size = words.chunks(2).find(|entry| entry[0] == AT_PAGESZ).unwrap()[1];
    assert_eq!([AT_PAGESZ, 0, 9999].map(rt::aux_value), [Some(page_size), None, None]);
}

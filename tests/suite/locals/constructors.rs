//! Functions for each array and for `atexit`, which say when they run.

use core::ffi::{CStr, c_char, c_void};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::CStrs;
use bareclone::rt::{Start, println};

type Strings = *const *const c_char;

unsafe extern "C" {
    safe fn atexit(function: extern "C" fn()) -> i32;
    fn __cxa_atexit(
        function: extern "C" fn(*mut c_void),
        argument: *const c_char,
        module: *const u8,
    ) -> i32;
    static __dso_handle: u8;
}

/// A digit for each constructor that has run.
static ORDER: AtomicUsize = AtomicUsize::new(0);
/// argc, and the addresses of the last argument and of the first variable.
static GIVEN: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; 3];

extern "C" fn note<const DIGIT: usize>(count: i32, args: Strings, environ: Strings) {
    ORDER.store(ORDER.load(SeqCst) * 10 + DIGIT, SeqCst);
    let [args, environ] = [args, environ].map(|array| unsafe { CStrs::from_ptr(array) });
    for (place, value) in GIVEN.iter().zip(summary(count as usize, args, environ)) {
        assert!([0, value].contains(&place.swap(value, SeqCst)));
    }
}

fn summary(count: usize, args: CStrs<'_>, mut environ: CStrs<'_>) -> [usize; 3] {
    let address = |text: Option<&CStr>| text.map_or(1, |text| text.as_ptr() as usize);
    [count, address(args.last()), address(environ.next())]
}

macro_rules! place {
    ($($section:literal: $type:ty = $function:expr;)*) => {$(
        const _: () = {
            #[used]
            #[unsafe(link_section = $section)]
            static ENTRY: $type = $function;
        };
    )*};
}

place! {
    ".init_array": extern "C" fn(i32, Strings, Strings) = note::<3>;
    ".init_array.00200": extern "C" fn(i32, Strings, Strings) = note::<2>;
    ".preinit_array": extern "C" fn(i32, Strings, Strings) = note::<1>;
    ".fini_array.00200": extern "C" fn() = last;
    ".fini_array": extern "C" fn() = first;
}

extern "C" fn say(text: *mut c_void) {
    println!("{}", unsafe { CStr::from_ptr(text.cast()) }.to_str().unwrap());
}

fn say_at_exit(text: &'static CStr) {
    assert_eq!(unsafe { __cxa_atexit(say, text.as_ptr(), &raw const __dso_handle) }, 0);
}

extern "C" fn adds_another() {
    say_at_exit(c"added at exit");
}

extern "C" fn first() {
    // A value that is made now would never be dropped.
    assert!(crate::touch(&crate::PLAIN).is_err() && crate::touch(&crate::NUMBER).is_ok());
    println!("the first of .fini_array");
}

extern "C" fn last() {
    println!("the last of .fini_array");
}

pub fn check(start: &Start) {
    assert_eq!(ORDER.load(SeqCst), 123);
    let expected = summary(start.args().len(), start.args(), start.environ());
    assert_eq!(GIVEN.each_ref().map(|place| place.load(SeqCst)), expected);
    say_at_exit(c"added first");
    assert_eq!(atexit(adds_another), 0);
    say_at_exit(c"added last");
}

//! From the program's first instruction to `main`.

use core::ffi::{CStr, c_char};
use core::mem::MaybeUninit;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::auxvec::{AT_HWCAP2, AT_PAGESZ, AT_PHDR, AT_PHNUM, AT_RANDOM, AT_SECURE};
use linux_raw_sys::elf::{Elf_Phdr, PT_DYNAMIC, PT_INTERP, PT_LOAD, PT_TLS};
use linux_raw_sys::general::MAP_PRIVATE;

use super::aux_vector::AUX_VECTOR;
use super::image::{Image, RELRO, refuse};
use super::{ensure_standard_fds, overflow};
use crate::sys::{self, Errno, arch};
use crate::task::process;
use crate::task::thread::current::HAS_THREADS;
use crate::task::thread::storage::{self, Template};
use crate::task::thread::{Threads, destructors};
use crate::types::CStrs;
use crate::types::text::value_if_named;

/// What the kernel gave the program.
#[derive(Clone, Debug)]
pub struct Start {
    args: CStrs<'static>,
    environ: CStrs<'static>,
    /// Whether this crate made the main thread's storage.
    has_storage: bool,
}

impl Start {
    /// The arguments, from the program's name on.
    #[inline]
    pub fn args(&self) -> CStrs<'static> {
        self.args.clone()
    }

    /// The environment with which the program was started, as `NAME=value` strings.
    #[inline]
    pub fn environ(&self) -> CStrs<'static> {
        self.environ.clone()
    }

    /// The value of the environment variable `name`.
    pub fn var(&self, name: &str) -> Option<&'static CStr> {
        self.environ().find_map(|entry| {
            let value = value_if_named(entry.to_bytes_with_nul(), name.as_bytes())?;
            CStr::from_bytes_with_nul(value).ok()
        })
    }

    /// The way to make threads with no `unsafe`.
    ///
    /// From the first call on, a stack overflow prints which thread it was before the process dies of
    /// `SIGSEGV`. For that, this installs a handler for the signal, unless it is already handled or
    /// ignored, and gives each new thread a signal stack. Call this in the main thread, so that the main
    /// thread gets a signal stack too.
    ///
    /// # Panics
    ///
    /// If the start-up did not set up the main thread's thread-local storage. That is so in a program
    /// that is linked dynamically, that has the `minimal` start-up, or whose ELF program headers are not
    /// loaded into memory. It is also so if a sandbox refused the call that sets the thread pointer.
    pub fn threads(&self) -> Threads {
        assert!(self.has_storage, "threads() needs a static program with the full start-up");
        storage::give_to_new_threads();
        HAS_THREADS.store(true, Relaxed);
        overflow::watch();
        // SAFETY: `has_storage` says that start-up made the main thread's.
        unsafe { Threads::new() }
    }
}

/// `bareclone-build` says that it links a package at a fixed address by setting a variable to the package's `OUT_DIR`.
/// Any other value was inherited.
#[doc(hidden)]
pub const fn __is_own(variable: Option<&str>, out_dir: Option<&str>) -> bool {
    let (Some(variable), Some(own)) = (variable, out_dir) else { return false };
    let (mut variable, mut own) = (variable.as_bytes(), own.as_bytes());
    while let ([first, rest @ ..], [own_first, own_rest @ ..]) = (variable, own)
        && *first == *own_first
    {
        (variable, own) = (rest, own_rest);
    }
    variable.is_empty() && own.is_empty()
}

/// The first half of the start-up, which may call nothing: see [`image`](super::image).
///
/// # Safety
/// `stack` is the stack pointer with which the kernel started the program, and nothing else has run.
#[doc(hidden)]
#[inline(always)]
pub unsafe fn __relocate<const IS_FIXED: bool>(
    room: &mut MaybeUninit<Image>,
    stack: *const usize,
) -> &Image {
    // SAFETY: the caller's contract.
    let image = unsafe { Image::find(room, stack as usize) };
    // SAFETY: as above.
    if !unsafe { if IS_FIXED { image.is_at_fixed_address() } else { image.relocate() } } {
        refuse(b"cannot start: unsupported relocation\n");
    }
    image
}

/// The second half. It is out of line so that the optimiser moves none of its loads into the first.
///
/// # Safety
/// [`__relocate`] has just made `image` from `stack`.
#[doc(hidden)]
#[inline(never)]
pub unsafe fn __run<const IS_FIXED: bool>(
    stack: *const usize,
    image: &Image,
    canary: &AtomicUsize,
    main: fn(Start) -> i32,
) -> ! {
    // SAFETY: the caller's contract.
    unsafe {
        let template = read_template(image, canary);
        template.publish();
        // A dynamic loader has done the rest, in its own way. And a program whose headers are not in
        // memory may have variables of any size, which would overrun whatever storage it was given.
        let has_loader = !IS_FIXED && image.has(PT_INTERP);
        let has_storage = match has_loader || !image.has(PT_LOAD) {
            true => Ok(false),
            false if IS_FIXED => make_storage(image, &template),
            false => protect_relocated(image).and_then(|()| make_storage(image, &template)),
        };
        let Ok(has_storage) = has_storage else { refuse(b"cannot start: RELRO or TLS failed\n") };
        let mut environ = environ_of(stack);
        if has_loader {
            environ = copy_of(environ).unwrap_or_else(|_| refuse(b"cannot start: out of memory\n"));
        }
        call_main(stack, environ, image, has_storage, main)
    }
}

/// The whole of the `minimal` start-up.
///
/// # Safety
/// As for [`__relocate`].
#[doc(hidden)]
#[inline(always)]
pub unsafe fn __run_minimal(stack: *const usize, main: fn(Start) -> i32) -> ! {
    let mut room = MaybeUninit::uninit();
    // SAFETY: the caller's contract.
    unsafe {
        let image = Image::find(&mut room, stack as usize);
        if !image.is_at_fixed_address() || image.has(PT_TLS) {
            refuse(b"cannot start: minimal, with PIE or TLS\n");
        }
        call_main(stack, environ_of(stack), image, false, main)
    }
}

/// The stack holds argc, and then argv and envp, each ended by a null pointer.
#[inline]
unsafe fn environ_of(stack: *const usize) -> *const *const c_char {
    // SAFETY: as above.
    unsafe { stack.add(*stack + 2).cast() }
}

/// A libc that the dynamic loader has started moves the pointers of the original when a variable is removed.
unsafe fn copy_of(environ: *const *const c_char) -> Result<*const *const c_char, Errno> {
    // SAFETY: the array ends with a null pointer, and the new mapping has a place for each.
    unsafe {
        let len = CStrs::from_ptr(environ).len();
        let copy = sys::mmap((len + 1) * size_of::<usize>(), MAP_PRIVATE)?.cast::<*const c_char>();
        copy.copy_from_nonoverlapping(environ, len);
        Ok(copy)
    }
}

#[inline(always)]
unsafe fn call_main(
    stack: *const usize,
    environ: *const *const c_char,
    image: &Image,
    has_storage: bool,
    main: fn(Start) -> i32,
) -> ! {
    AUX_VECTOR.store(image.aux_vector as *mut _, Relaxed);
    // Whoever starts a set-id program could otherwise have it print into a file that only it may write.
    if image.aux[AT_SECURE as usize] != 0 && ensure_standard_fds().is_err() {
        refuse(b"cannot start: no /dev/null\n");
    }
    // SAFETY: each array ends with a null pointer, and nothing changes it.
    let start = unsafe {
        Start {
            args: CStrs::from_ptr(stack.add(1).cast()),
            environ: CStrs::from_ptr(environ),
            has_storage,
        }
    };
    let code = main(start);
    // SAFETY: `main` has returned.
    unsafe { destructors::run_in_main_if_used() };
    process::exit(code)
}

/// Describes each thread's storage. It also stores the stack protector's value in `canary`, for the
/// ports on which compiled code reads that from a global.
#[inline]
fn read_template(image: &Image, canary: &AtomicUsize) -> Template {
    // SAFETY: the kernel points every program to 16 random bytes.
    let random = unsafe { (image.aux[AT_RANDOM as usize] as *const usize).read_unaligned() };
    // A first byte of zero keeps a string function from reading or writing past it unnoticed.
    let random = random & usize::from_le(!0xff);
    canary.store(random, Relaxed);
    let mut template = Template::new(random);
    if let Some(segment) = image.segment(PT_TLS) {
        template.set_variables(segment, image.bias);
    }
    template
}

/// Makes the data that only relocation writes read-only.
///
/// # Safety
/// The program is relocated.
#[inline]
unsafe fn protect_relocated(image: &Image) -> Result<(), Errno> {
    let Some(relro) = image.segment(RELRO).filter(|_| image.has(PT_DYNAMIC)) else { return Ok(()) };
    let end_of = |segment: &Elf_Phdr| segment.p_vaddr + segment.p_memsz;
    let (first, count) = (image.aux[AT_PHDR as usize], image.aux[AT_PHNUM as usize]);
    // SAFETY: the kernel gave the address and the number of the headers.
    let segments = unsafe { core::slice::from_raw_parts(first as *const Elf_Phdr, count) };
    // A linker that expects small pages can end the data in the middle of a large one. That page can
    // be protected too if its segment has nothing more in it.
    let is_last =
        segments.iter().any(|other| other.p_type == PT_LOAD && end_of(other) == end_of(relro));
    let in_page = image.aux[AT_PAGESZ as usize] - 1;
    let start = image.bias.wrapping_add(relro.p_vaddr) & !in_page;
    let end = image.bias.wrapping_add(end_of(relro));
    // The kernel rounds the length up.
    let end = if is_last { end } else { end & !in_page };
    // SAFETY: the linker put only relocated constants there.
    unsafe { sys::make_read_only(start, end - start) }
}

/// Gives the main thread its storage, and says whether it has it. A program with no variables gets
/// the control block, in which C's stack protector may look.
///
/// # Safety
/// This is the only call, and `template` is published.
#[inline]
unsafe fn make_storage(image: &Image, template: &Template) -> Result<bool, Errno> {
    const SMALL: usize = 512;
    static mut SMALL_AREA: [u8; SMALL] = [0; SMALL];
    let area = match template.size() {
        ..=SMALL => (&raw mut SMALL_AREA).cast(),
        size => sys::mmap(size, MAP_PRIVATE)?,
    };
    // SAFETY: the area is large enough, all zeros, and the main thread's for good.
    let result = unsafe {
        let pointer = template.fill(area, true);
        let is_set = arch::set_thread_pointer_directly(pointer, image.aux[AT_HWCAP2 as usize]);
        if is_set { 0 } else { arch::set_thread_pointer(pointer) }
    };
    // A program with no variables goes on even in a sandbox that refuses the call.
    if image.has(PT_TLS) {
        Errno::check(result)?;
        storage::give_to_new_threads();
    }
    Ok(result == 0)
}

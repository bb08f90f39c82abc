// A program that checks what the start-up has done for it. It is linked in three ways.
//
// `startup-KIND` prints its load address and its canary, and `startup-KIND smash` overruns a buffer.

use core::hint::black_box;
use core::slice;

use bareclone::rt::{Start, aux_value, println};
use bareclone::thread::{Builder, Threads};
use bareclone::{Errno, Stack, nr, syscall};
use linux_raw_sys::auxvec::{AT_PHDR, AT_PHNUM, AT_RANDOM};
use linux_raw_sys::elf::{self, Elf_Ehdr, Elf_Phdr};

bareclone::entry!(main);

unsafe extern "C" {
    static __ehdr_start: Elf_Ehdr;
    safe fn variables(places: &mut [*mut u8; 4]) -> usize;
    safe fn with_protected_buffer(look: extern "C" fn(*mut usize) -> usize) -> usize;
}

fn main(start: Start) -> i32 {
    if start.args().nth(1) == Some(c"smash") {
        extern "C" fn smash(buffer: *mut usize) -> usize {
            unsafe { *canary_above(buffer) ^= 0x100 };
            0
        }
        with_protected_buffer(smash);
        return 0;
    }
    check_relocation();
    check_fresh_and_spoil();
    check_builder_threads();
    check_safe_threads(start.threads());
    assert_eq!(own_variables().0, [0xee; 4], "another thread has reset main's variables");
    println!("loaded at {:p}\ncanary {:#x}", &raw const __ehdr_start, canary());
    0
}

fn check_relocation() {
    // More pointers than one entry of a packed table covers, with gaps, and one that is misaligned.
    static TARGET: u8 = 9;
    static DENSE: [&u8; 200] = [&TARGET; 200];
    static SPARSE: [(&u8, [usize; 70]); 3] = [(&TARGET, [1; 70]); 3];
    #[repr(C, packed)]
    struct Packed(u8, &'static u8);
    #[repr(align(8))]
    struct Aligned(Packed);
    static MISALIGNED: Aligned = Aligned(Packed(0, &TARGET));
    let is_right = |pointer: &u8| core::ptr::eq(pointer, &TARGET);
    assert!(black_box(&DENSE).iter().all(|pointer| is_right(pointer)));
    assert!(black_box(&SPARSE).iter().all(|(pointer, gap)| is_right(pointer) && *gap == [1; 70]));
    assert!(is_right(black_box(&MISALIGNED).0.1));

    let name = env!("CARGO_BIN_NAME");
    let header = &raw const __ehdr_start;
    assert_eq!(unsafe { (*header).e_type } == elf::ET_DYN, name != "startup-fixed");
    let [first, count] = [AT_PHDR, AT_PHNUM].map(|key| aux_value(key as usize).unwrap());
    let segments = unsafe { slice::from_raw_parts(first as *const Elf_Phdr, count) };
    let find = |kind| segments.iter().find(|segment| segment.p_type == kind);
    let Some(dynamic) = find(elf::PT_DYNAMIC) else { return };

    const DT_RELR: usize = 36;
    let tags = (header as usize + dynamic.p_vaddr) as *const [usize; 2];
    let mut tags = (0..).map(|at| unsafe { (*tags.add(at))[0] }).take_while(|&tag| tag != 0);
    assert_eq!(tags.any(|tag| tag == DT_RELR), name == "startup-packed");

    let relro = find(elf::PT_GNU_RELRO).unwrap();
    let start = header as usize + relro.p_vaddr;
    for address in [start, &raw const DENSE as usize, start + relro.p_memsz - 1] {
        let (reader, writer) = bareclone::pipe().unwrap();
        writer.as_fd().write_all(b"x").unwrap();
        let result = unsafe { syscall(nr::READ, [reader.as_raw_fd() as usize, address, 1]) };
        assert_eq!(result, Err(Errno::FAULT), "{address:#x} is writable");
    }
}

/// The calling thread's number, page, zeros and pointer.
fn own_variables<'a>() -> (&'a mut [u8], &'a mut [u8], &'a mut [u8], &'a mut *const u8) {
    let mut places = [core::ptr::null_mut(); 4];
    let len = variables(&mut places);
    let bytes = |at: usize, len| unsafe { slice::from_raw_parts_mut(places[at], len) };
    (bytes(0, 4), bytes(1, 3), bytes(2, len), unsafe { &mut *places[3].cast() })
}

/// Checks that the calling thread's variables have their first values, changes them all, and returns
/// the address of one.
fn check_fresh_and_spoil() -> usize {
    let (number, page, zeros, pointer) = own_variables();
    assert_eq!((&*number, &*page), (&[1, 2, 3, 4][..], &[5, 6, 7][..]));
    assert_eq!((black_box(page.as_ptr()) as usize % 4096, unsafe { **pointer }), (0, 77));
    // Every byte of a small one, and a sample of a large one, whose last byte it includes.
    let step = zeros.len() / 1024 * 64 + 1;
    for at in (0..zeros.len()).step_by(step).chain([zeros.len() - 1]) {
        assert_eq!(zeros[at], 0, "at {at}");
    }
    (0..zeros.len()).step_by(step).chain([zeros.len() - 1]).for_each(|at| zeros[at] = 0xee);
    number.fill(0xee);
    page.fill(0xee);
    *pointer = core::ptr::null();
    assert_eq!(with_protected_buffer(read_canary), canary());
    number.as_ptr() as usize
}

/// The unsafe builder, before `threads` has been called, on each kind of stack.
fn check_builder_threads() {
    static mut MEMORY: [u8; 64 << 10] = [0; 64 << 10];
    let run = |builder: Builder| unsafe { builder.spawn(check_fresh_and_spoil) }.unwrap().join();
    let places = [run(Builder::new()), run(Builder::new())];
    // Small storage is on a cached stack, so the second thread finds the first one's changes.
    assert!(places[0] == places[1] || own_variables().2.len() > 1 << 20);
    for _ in 0..2 {
        run(Builder::new().stack(Stack::new(1).unwrap()));
        run(Builder::new()
            .stack(unsafe { Stack::from_raw_parts((&raw mut MEMORY).cast(), 64 << 10) }));
    }
}

fn check_safe_threads(threads: Threads) {
    let with_a_thread = move || {
        check_fresh_and_spoil();
        threads.spawn(check_fresh_and_spoil).unwrap().join();
        assert_eq!(own_variables().0, [0xee; 4]);
    };
    threads.spawn(with_a_thread).unwrap().join();
    threads.scope(|scope| {
        for _ in 0..3 {
            scope.spawn(with_a_thread).unwrap();
            scope.spawn_with(Builder::new().stack(Stack::new(1).unwrap()), with_a_thread).unwrap();
        }
    });
}

/// The kernel's random word, with a first byte of zero.
fn canary() -> usize {
    let random = aux_value(AT_RANDOM as usize).unwrap() as *const usize;
    let mut bytes = unsafe { random.read_unaligned() }.to_ne_bytes();
    bytes[0] = 0;
    usize::from_ne_bytes(bytes)
}

/// Where the compiler has put the canary in the frame of `buffer`.
fn canary_above(buffer: *mut usize) -> *mut usize {
    let mut places = (4..12).map(|at| buffer.wrapping_add(at));
    places.find(|place| unsafe { place.read_volatile() } == canary()).expect("a canary")
}

extern "C" fn read_canary(buffer: *mut usize) -> usize {
    unsafe { *canary_above(buffer) }
}

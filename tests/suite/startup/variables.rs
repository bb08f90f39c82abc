//! Thread-local variables and a stack protector, which stable Rust lacks. `build.rs` compiles this
//! file by itself, with unstable features, into an object file for each start-up program.

#![no_std]
#![feature(thread_local)]

use core::hint::black_box;

/// A large one makes the storage too large for the cache of stacks.
const ZEROS_LEN: usize = if cfg!(large) { 3 << 20 } else { 1001 };

#[repr(align(4096))]
struct Page([u8; 3]);

static TARGET: u8 = 77;

// The compiler reaches exported and private variables in different ways.
#[thread_local]
#[unsafe(no_mangle)]
static mut NUMBER: [u8; 4] = [1, 2, 3, 4];
#[thread_local]
static mut PAGE: Page = Page([5, 6, 7]);
#[thread_local]
static mut ZEROS: [u8; ZEROS_LEN] = [0; ZEROS_LEN];
#[thread_local]
static mut POINTER: &u8 = &TARGET;

#[unsafe(no_mangle)]
extern "C" fn variables(places: &mut [*mut u8; 4]) -> usize {
    places[0] = (&raw mut NUMBER).cast();
    places[1] = (&raw mut PAGE).cast();
    places[2] = (&raw mut ZEROS).cast();
    places[3] = (&raw mut POINTER).cast();
    ZEROS_LEN
}

/// Lends `look` a buffer in a frame that the stack protector guards.
#[unsafe(no_mangle)]
extern "C" fn with_protected_buffer(look: extern "C" fn(*mut usize) -> usize) -> usize {
    let mut buffer = [0usize; 4];
    black_box(look(buffer.as_mut_ptr()))
}

//! Another Rust static library, with std or without. An index out of range gives 99 through a panic.

#![cfg_attr(panic = "abort", no_std)]

const VALUES: [i32; 2] = [10, 20];

#[cfg(panic = "unwind")]
#[unsafe(no_mangle)]
extern "C" fn neighbour(index: i32) -> i32 {
    std::panic::set_hook(Box::new(|_| {}));
    std::panic::catch_unwind(|| VALUES[index as usize]).unwrap_or(99)
}

#[cfg(panic = "abort")]
mod without_std {
    unsafe extern "C" {
        safe fn _exit(code: i32) -> !;
    }

    #[unsafe(no_mangle)]
    extern "C" fn neighbour(index: i32) -> i32 {
        super::VALUES[index as usize]
    }

    #[panic_handler]
    fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
        _exit(99)
    }

    #[unsafe(no_mangle)]
    extern "C" fn rust_eh_personality() {}
}

//! The example of clone(2): a child sets its hostname in a new UTS namespace, and the parent's stays.

#![no_std]
#![no_main]

use core::ffi::{CStr, c_int, c_void};

use bareclone::rt::{Start, eprintln, println};
use bareclone::{BorrowedFd, CloneArgs, CloneFlags, Errno, Error, Signal, Stack};
use bareclone::{clone_raw, nr, process, syscall};

bareclone::entry!(main);

const USAGE: &str = "usage: uts HOSTNAME\n\nSets HOSTNAME in a child with a UTS namespace of its own, and prints both names.";
const LONGEST_NAME: usize = 64;

fn main(start: Start) -> i32 {
    let mut args = start.args().skip(1);
    match (args.next(), args.next()) {
        (Some(name), None) if name == c"--help" || name == c"-h" => {
            println!("{USAGE}");
            0
        }
        (Some(name), _) if name.to_bytes().starts_with(b"-") => {
            eprintln!("uts: unknown option '{}'\n{USAGE}", name.to_bytes().escape_ascii());
            2
        }
        (Some(name), None) if name.count_bytes() > LONGEST_NAME => {
            eprintln!("uts: the hostname is too long: at most {LONGEST_NAME} bytes fit");
            2
        }
        (Some(name), None) => parent(name).unwrap_or_else(|error| {
            eprintln!("uts: {error}");
            1
        }),
        _ => {
            eprintln!("{USAGE}");
            2
        }
    }
}

fn parent(name: &CStr) -> Result<i32, Error> {
    let stack = Stack::new(64 << 10)?;
    let start_child = |flags| {
        let args = CloneArgs::new(flags)
            .exit_signal(Signal::CHLD)
            .stack(stack.lowest_byte(), stack.size());
        // SAFETY: the child has its own copy of the stack and the name, and there are no other threads.
        unsafe { clone_raw(&args, child, name.as_ptr().cast_mut().cast()) }
            .map_err(|errno| Error::from_clone(&args, errno))
    };
    // An ordinary user gets the right to make a UTS namespace from a user namespace.
    start_child(CloneFlags::NEWUTS).or_else(|error| match error.errno() {
        Errno::PERM => start_child(CloneFlags::NEWUTS | CloneFlags::NEWUSER),
        _ => Err(error),
    })?;
    if process::reap()?.is_some_and(|(_, status)| !status.success()) {
        return Ok(1);
    }
    print_hostname(b"parent: ")?;
    Ok(0)
}

unsafe extern "C" fn child(name: *mut c_void) -> c_int {
    // SAFETY: the parent passes a C string, and sethostname reads that many bytes of it.
    let result = unsafe {
        let name = CStr::from_ptr(name.cast());
        syscall(nr::SETHOSTNAME, [name.as_ptr() as usize, name.count_bytes()])
    };
    match result.and_then(|_| print_hostname(b"child: ")) {
        Ok(()) => 0,
        Err(errno) => {
            eprintln!("uts: the child failed: {} ({errno})", errno.message());
            1
        }
    }
}

fn print_hostname(label: &[u8]) -> Result<(), Errno> {
    // `struct utsname` is six C strings, of which the second is the hostname.
    let mut names = [[0u8; LONGEST_NAME + 1]; 6];
    // SAFETY: the kernel fills that structure.
    unsafe { syscall(nr::UNAME, [&raw mut names as usize]) }?;
    let hostname = CStr::from_bytes_until_nul(&names[1]).unwrap_or_default();
    [label, hostname.to_bytes(), b"\n"]
        .iter()
        .try_for_each(|part| BorrowedFd::STDOUT.write_all(part))
}

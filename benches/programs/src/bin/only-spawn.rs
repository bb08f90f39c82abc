//! Runs its arguments as a program and waits, to be weighed. `only-spawn.c` does the same.

#![no_std]
#![no_main]

use bareclone::{Command, rt::Start};

bareclone::entry!(main);

fn main(start: Start) -> i32 {
    let mut args = start.args();
    let Some(program) = args.nth(1) else { return 2 };
    let child =
        Command::new(program).args(args.as_slice()).environ(start.environ().as_slice()).spawn();
    child.and_then(|mut child| child.wait()).ok().and_then(|status| status.code()).unwrap_or(1)
}

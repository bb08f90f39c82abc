//! Spawns from two threads, for `tests/run` to build with a sanitizer.

use bareclone::{Command, Errno, FdMap};

fn spawn_many() {
    let maps = [FdMap::null(0)];
    for round in 0..300 {
        let mut command = Command::new(c"true");
        command.fds(&maps);
        let child =
            if round % 4 == 0 { command.start().unwrap().finish() } else { command.spawn() };
        assert!(child.unwrap().wait().unwrap().success());
        assert_eq!(command.current_dir(c"/no/such").spawn().unwrap_err().errno(), Errno::NOENT);
    }
}

fn main() {
    // A join, unlike the end of a scope, is seen by a sanitizer although std is not built with it.
    let other = std::thread::spawn(spawn_many);
    spawn_many();
    other.join().unwrap();
}

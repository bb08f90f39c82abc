//! Bytes and system calls, of programs that do nothing but spawn and wait.

use std::process::Command;

use crate::program;

const SPAWNERS: [(&str, &str); 3] =
    [("bareclone", "only-spawn"), ("musl", "only-spawn-musl"), ("glibc", "only-spawn-glibc")];

/// Runs `command`, which must succeed, and returns its output and its errors.
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

pub fn sizes() {
    let size = |file| program(file).metadata().unwrap().len();
    for (name, file) in SPAWNERS {
        run(Command::new(program(file)).arg(program("exit")));
        let ratio = size(file) as f64 / size("only-spawn-musl") as f64;
        println!(
            "  {name:<24} {:>7} bytes in a program that spawns   {ratio:>6.2} × musl",
            size(file)
        );
    }
    for (name, file) in [
        ("the same as a static PIE", "only-spawn-pie"),
        ("the manual's profile", "only-spawn-z"),
        ("that with opt-level s", "only-spawn-s"),
        ("init", "init"),
    ] {
        println!("  {name:<24} {:>7} bytes", size(file));
    }
    run(&mut Command::new(program("only-clone3")));
    let sections = run(Command::new("size").arg("-A").arg(program("only-clone3")));
    let code = sections.split_whitespace().skip_while(|&word| word != ".text").nth(1).unwrap();
    println!(
        "  {:<24} {code:>7} bytes of code, in a file of {}",
        "clone3_raw and wait",
        size("only-clone3")
    );
}

/// Counts the calls of both sides that one spawn and its wait add to a program.
pub fn system_calls() {
    let calls = |file, child: Option<_>| {
        let mut strace = Command::new("strace");
        let output = strace
            .args(["-f", "-qq", "-e", "signal=none"])
            .arg(program(file))
            .args(child)
            .output()
            .unwrap();
        String::from_utf8(output.stderr)
            .unwrap()
            .lines()
            .filter(|line| !line.contains(" resumed>"))
            .count()
    };
    for (name, file) in SPAWNERS {
        // The child's own exit is no part of the spawn.
        let count = calls(file, Some(program("exit"))) - calls(file, None) - 1;
        println!("  {name:<24} {count:>4} in a process's first spawn and wait");
    }
}

//! Runs a program in new namespaces, as an ordinary user.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

mod pid_1;

use bareclone::rt::{Start, eprintln};
use bareclone::{CloneFlags, Command, Error, Signal};
use examples::{Ending, Group, Job, Parser};

bareclone::entry!(main);

const USAGE: [&str; 2] = [
    "usage: sandbox [OPTIONS] [--] PROGRAM [ARG...]",
    "\
Runs PROGRAM in new namespaces. An ordinary user needs --user or --map-root-user.
PROGRAM gets descriptors 0, 1 and 2, and the signals that are sent to sandbox.
As a PID 1 it ignores Ctrl-C unless it handles it: run it under init to change that.

  -U, --user            a new user namespace
  -m, --mount           a new mount namespace, with private mounts
  -p, --pid             a new PID namespace, in which PROGRAM is PID 1
  -n, --net             a new network namespace
  -i, --ipc             a new IPC namespace
  -u, --uts             a new UTS namespace
  -C, --cgroup          a new cgroup namespace
  -T, --time            a new time namespace
  -r, --map-root-user   be root in the user namespace (implies --user)
      --mount-proc      mount a fresh /proc (implies --mount)
      --hostname NAME   set the hostname (implies --uts)
  -R, --root DIR        change the root
  -w, --wd DIR          change the working directory
  -f, --fork            do nothing: PROGRAM always runs in a new process
  -h, --help            print this
      --version         print the version

Exits with PROGRAM's status, or 128 plus the signal that killed it; with 127 if
it is not found, 126 if it cannot be executed, and 125 if sandbox itself fails.",
];

#[derive(Default)]
struct Options {
    namespaces: CloneFlags,
    map_root_user: bool,
    mount_proc: bool,
    hostname: Option<&'static [u8]>,
    root: Option<&'static [u8]>,
    dir: Option<&'static [u8]>,
}

impl Options {
    fn set(&mut self, option: &[u8], parser: &mut Parser) {
        match option {
            b"U" | b"user" => self.namespaces |= CloneFlags::NEWUSER,
            b"m" | b"mount" => self.namespaces |= CloneFlags::NEWNS,
            b"p" | b"pid" => self.namespaces |= CloneFlags::NEWPID,
            b"n" | b"net" => self.namespaces |= CloneFlags::NEWNET,
            b"i" | b"ipc" => self.namespaces |= CloneFlags::NEWIPC,
            b"u" | b"uts" => self.namespaces |= CloneFlags::NEWUTS,
            b"C" | b"cgroup" => self.namespaces |= CloneFlags::NEWCGROUP,
            b"T" | b"time" => self.namespaces |= CloneFlags::NEWTIME,
            b"r" | b"map-root-user" => {
                self.map_root_user = true;
                self.namespaces |= CloneFlags::NEWUSER;
            }
            b"mount-proc" => {
                self.mount_proc = true;
                self.namespaces |= CloneFlags::NEWNS;
            }
            b"hostname" => {
                self.hostname = Some(parser.value());
                self.namespaces |= CloneFlags::NEWUTS;
            }
            b"R" | b"root" => self.root = Some(parser.value()),
            b"w" | b"wd" => self.dir = Some(parser.value()),
            b"f" | b"fork" => {}
            _ => parser.other(),
        }
    }
}

fn main(start: Start) -> i32 {
    let (mut parser, mut options) = (Parser::new("sandbox", USAGE, &start), Options::default());
    while let Some(option) = parser.next_option() {
        options.set(option, &mut parser);
    }
    let (program, args) = parser.program();

    let mut command = Command::new(program);
    command.args(args.as_slice()).environ(start.environ().as_slice());
    command.namespaces(options.namespaces).mount_proc(options.mount_proc);
    // Whatever ends the sandbox ends the program, even if that is a PID 1 with no handlers.
    command.parent_death_signal(Signal::KILL);
    if options.map_root_user {
        command.map_root_user();
    }
    options.hostname.map(|name| command.hostname(name));
    options.root.map(|path| command.chroot(path));
    options.dir.map(|path| command.current_dir(path));

    match run(command, options.namespaces.contains(CloneFlags::NEWPID)) {
        Ok(ending) => ending.follow(),
        Err(error) => {
            eprintln!("sandbox: {}: {error}", program.escape_ascii());
            examples::failure_code(error)
        }
    }
}

fn run(command: Command<'_>, is_pid_1: bool) -> Result<Ending, Error> {
    let job = Job::start(command, Group::Shared)?;
    if is_pid_1 { pid_1::run(job) } else { job.run(|_, _| {}) }
}

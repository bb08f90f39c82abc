//! Runs a program in new namespaces, as an ordinary user.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::fmt::Display;

use bareclone::rt::{Start, eprintln, println};
use bareclone::{
    BorrowedFd, CStrs, CloneFlags, Command, Errno, Error, Signal, SignalSet, Step, process,
};

bareclone::entry!(main);

const USAGE: &str = "\
usage: sandbox [OPTIONS] [--] PROGRAM [ARG...]

Runs PROGRAM in new namespaces. An ordinary user needs --user or --map-root-user.
PROGRAM gets descriptors 0, 1 and 2. As a PID 1 it ignores signals that it does
not handle, Ctrl-C among them: run it under init to change that.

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

Exits with PROGRAM's status, or 128 plus the signal that killed it; with 127 if
it is not found, 126 if it cannot be executed, and 125 if sandbox itself fails.";

const OWN_FAILURE: i32 = 125;

#[derive(Default)]
struct Options {
    namespaces: CloneFlags,
    map_root_user: bool,
    mount_proc: bool,
    hostname: Option<&'static [u8]>,
    root: Option<&'static [u8]>,
    dir: Option<&'static [u8]>,
}

fn main(start: Start) -> i32 {
    let mut args = start.args();
    args.next();
    let (options, program) = parse(&mut args);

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

    run(&command).unwrap_or_else(|error| {
        eprintln!("sandbox: {}: {error}", program.escape_ascii());
        match (error.step(), error.errno()) {
            (Step::Exec, Errno::NOENT) => 127,
            (Step::Exec, _) => 126,
            _ => OWN_FAILURE,
        }
    })
}

fn run(command: &Command<'_>) -> Result<i32, Error> {
    // The terminal sends the first two to the program as well, which may want to live on.
    SignalSet::empty().with(Signal::INT).with(Signal::QUIT).with(Signal::TTOU).block()?;
    SignalSet::empty().with(Signal::CHLD).reset_to_default()?;
    let had_terminal = BorrowedFd::STDIN.is_foreground();
    let status = command.spawn()?.wait()?;
    // From a PID namespace, a shell or an init cannot name our group to give the terminal back.
    if had_terminal {
        let _ = BorrowedFd::STDIN.take_foreground();
    }
    Ok(status.code().unwrap_or(128 + status.signal().map_or(0, Signal::as_raw)))
}

/// Takes the options and the program from `args`, and leaves the program's arguments.
fn parse(args: &mut CStrs<'static>) -> (Options, &'static [u8]) {
    let mut options = Options::default();
    let mut next = || args.next().map(|word| word.to_bytes());
    let program = loop {
        match next() {
            Some(b"--") => break next(),
            Some([b'-', b'-', long @ ..]) if long.len() > 1 => {
                let mut parts = long.splitn(2, |&byte| byte == b'=');
                let (name, mut attached) = (parts.next().unwrap_or_default(), parts.next());
                options.set(name, || attached.take().or_else(&mut next));
                if attached.is_some() {
                    misuse(format_args!("option '{}' takes no value", name.escape_ascii()));
                }
            }
            Some([b'-', letters @ ..]) if !letters.is_empty() => {
                let mut rest = letters;
                while let Some(letter) = rest.split_off(..1) {
                    options.set(letter, || match core::mem::take(&mut rest) {
                        [] => next(),
                        attached => Some(attached),
                    });
                }
            }
            word => break word,
        }
    };
    (options, program.unwrap_or_else(|| misuse("no program is given")))
}

impl Options {
    fn set(&mut self, name: &[u8], value: impl FnOnce() -> Option<&'static [u8]>) {
        let shown = name.escape_ascii();
        let value = || value().or_else(|| misuse(format_args!("option '{shown}' needs a value")));
        match name {
            b"r" | b"map-root-user" => self.map_root_user = true,
            b"mount-proc" => self.mount_proc = true,
            b"hostname" => self.hostname = value(),
            b"R" | b"root" => self.root = value(),
            b"w" | b"wd" => self.dir = value(),
            _ => {}
        }
        self.namespaces |= match name {
            b"U" | b"user" | b"r" | b"map-root-user" => CloneFlags::NEWUSER,
            b"m" | b"mount" | b"mount-proc" => CloneFlags::NEWNS,
            b"p" | b"pid" => CloneFlags::NEWPID,
            b"n" | b"net" => CloneFlags::NEWNET,
            b"i" | b"ipc" => CloneFlags::NEWIPC,
            b"u" | b"uts" | b"hostname" => CloneFlags::NEWUTS,
            b"C" | b"cgroup" => CloneFlags::NEWCGROUP,
            b"T" | b"time" => CloneFlags::NEWTIME,
            b"R" | b"root" | b"w" | b"wd" | b"f" | b"fork" => CloneFlags::empty(),
            b"h" | b"help" => {
                println!("{USAGE}");
                process::exit(0)
            }
            _ => misuse(format_args!("unknown option '{shown}'")),
        };
    }
}

fn misuse(problem: impl Display) -> ! {
    eprintln!("sandbox: {problem}\nTry 'sandbox --help'.");
    process::exit(OWN_FAILURE)
}

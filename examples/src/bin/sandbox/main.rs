//! Runs a program in new namespaces, as an ordinary user.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

mod map_auto;
mod pid_1;
mod text;
mod tree;

use core::{array, mem};

use bareclone::rt::{self, Start, eprintln};
use bareclone::{CStrs, CloneFlags, Command, Mount, Signal, Step};
use examples::{Ending, Group, Job, OWN_FAILURE, Parser};

use self::map_auto::Failure;

bareclone::entry!(main);

const USAGE: [&str; 2] = [
    "usage: sandbox [OPTIONS] [--] PROGRAM [ARG...]",
    "\
Runs PROGRAM in new namespaces. An ordinary user needs --user, or what implies it.
PROGRAM gets descriptors 0, 1 and 2, and the signals that are sent to sandbox.
As a PID 1 it ignores Ctrl-C unless it handles it: run it under init to change that.

  -U, --user            a new user namespace
  -m, --mount           a new mount namespace, with private mounts
  -p, --pid             a new PID namespace, in which PROGRAM is PID 1
  -n, --net             a new network namespace, with its loopback up
  -i, --ipc             a new IPC namespace
  -u, --uts             a new UTS namespace
  -C, --cgroup          a new cgroup namespace
  -T, --time            a new time namespace
  -r, --map-root-user   be root in the user namespace (implies --user)
      --map-auto        map the user's first ranges in /etc/subuid and /etc/subgid
                        from 0 on, or from 1 on with -r (implies --user)
      --keep-fds        leave PROGRAM all inherited descriptors
      --mount-proc      mount a fresh /proc (implies --mount)
      --hostname NAME   set the hostname (implies --uts)
  -R, --root DIR        change the root
  -w, --wd DIR          change the working directory
  -f, --fork            do nothing: PROGRAM always runs in a new process
  -h, --help            print this
      --version         print the version

These build a new root, in order, from an empty tmpfs. They imply --mount, and
--user for an ordinary user. PROGRAM gets no_new_privs, and no CAP_SYS_ADMIN.

      --bind SRC DEST       the file or folder SRC, with the mounts below it
      --ro-bind SRC DEST    the same, read-only
      --tmpfs DEST          an empty file system in memory
      --proc DEST           a fresh procfs with --pid, and otherwise the caller's
      --dev DEST            a minimal /dev
      --dir DEST            a folder
      --symlink TEXT DEST   a symbolic link to TEXT

bwrap's --chdir and --unshare-user, -pid, -net, -ipc, -uts and -cgroup work too.

Exits with PROGRAM's status, or 128 plus the signal that killed it; with 127 if
it is not found, 126 if it cannot be executed, and 125 if sandbox itself fails.",
];

#[derive(Default)]
struct Options {
    namespaces: CloneFlags,
    map_root_user: bool,
    map_auto: bool,
    keep_fds: bool,
    mount_proc: bool,
    hostname: Option<&'static [u8]>,
    root: Option<&'static [u8]>,
    dir: Option<&'static [u8]>,
}

impl Options {
    fn set(&mut self, option: &[u8], parser: &mut Parser) {
        match option {
            b"U" | b"user" | b"unshare-user" => self.namespaces |= CloneFlags::NEWUSER,
            b"m" | b"mount" => self.namespaces |= CloneFlags::NEWNS,
            b"p" | b"pid" | b"unshare-pid" => self.namespaces |= CloneFlags::NEWPID,
            b"n" | b"net" | b"unshare-net" => self.namespaces |= CloneFlags::NEWNET,
            b"i" | b"ipc" | b"unshare-ipc" => self.namespaces |= CloneFlags::NEWIPC,
            b"u" | b"uts" | b"unshare-uts" => self.namespaces |= CloneFlags::NEWUTS,
            b"C" | b"cgroup" | b"unshare-cgroup" => self.namespaces |= CloneFlags::NEWCGROUP,
            b"T" | b"time" => self.namespaces |= CloneFlags::NEWTIME,
            b"r" | b"map-root-user" => {
                self.map_root_user = true;
                self.namespaces |= CloneFlags::NEWUSER;
            }
            b"map-auto" => {
                self.map_auto = true;
                self.namespaces |= CloneFlags::NEWUSER;
            }
            b"keep-fds" => self.keep_fds = true,
            b"mount-proc" => {
                self.mount_proc = true;
                self.namespaces |= CloneFlags::NEWNS;
            }
            b"hostname" => {
                self.hostname = Some(parser.value());
                self.namespaces |= CloneFlags::NEWUTS;
            }
            b"R" | b"root" => self.root = Some(parser.value()),
            b"w" | b"wd" | b"chdir" => self.dir = Some(parser.value()),
            b"f" | b"fork" => {}
            _ => parser.other(),
        }
    }
}

/// Reads the command line, and gives each mount option's entry to `add`.
fn parse(
    start: &Start,
    has_own_pids: bool,
    add: &mut dyn FnMut(Mount<'static>),
) -> (Options, &'static [u8], CStrs<'static>) {
    let (mut parser, mut options) = (Parser::new("sandbox", USAGE, start), Options::default());
    while let Some(option) = parser.next_option() {
        match tree::entry(option, &mut parser, has_own_pids) {
            Some(entry) => add(entry),
            None => options.set(option, &mut parser),
        }
    }
    let (program, args) = parser.program();
    (options, program, args)
}

/// The effective uid and gid.
fn own_ids() -> [u32; 2] {
    const AT_EUID: usize = 12;
    const AT_EGID: usize = 14;
    [AT_EUID, AT_EGID].map(|key| rt::aux_value(key).unwrap_or_default() as u32)
}

fn main(start: Start) -> i32 {
    // The first reading tells how long the list of mounts is, and the second fills it.
    let mut count = 0;
    let (mut options, program, args) = parse(&start, false, &mut |_| count += 1);
    // A new root has no /proc to mount over, so there --mount-proc is one more entry.
    let adds_proc = count > 0 && options.root.is_none() && mem::take(&mut options.mount_proc);
    let len = if count == 0 { 0 } else { 1 + count + usize::from(adds_proc) };
    if len > tree::MOST_ENTRIES {
        eprintln!("sandbox: a tree can have at most {} entries", tree::MOST_ENTRIES);
        return OWN_FAILURE;
    }

    tree::with_list(len, &mut |mounts| {
        let mut places = mounts.iter_mut().skip(1);
        let mut add = |entry| _ = places.next().map(|place| *place = entry);
        parse(&start, options.namespaces.contains(CloneFlags::NEWPID), &mut add);
        if adds_proc {
            add(Mount::proc("/proc"));
        }
        let mut command = Command::new(program);
        command.args(args.as_slice()).environ(start.environ().as_slice());
        match run(command, &options, mounts, &start) {
            Ok(ending) => ending.follow(),
            Err(failure) => report(failure, program, mounts),
        }
    })
}

fn run(
    command: Command<'_>,
    options: &Options,
    mounts: &[Mount<'_>],
    start: &Start,
) -> Result<Ending, Failure> {
    const CAP_SYS_ADMIN: usize = 21;
    let all_but_admin: [u32; 63] =
        array::from_fn(|n| if n < CAP_SYS_ADMIN { n } else { n + 1 } as u32);
    let terminal = examples::open_terminal();
    // Bound anew, so that it can borrow those two.
    let (mut command, mut namespaces) = (command, options.namespaces);
    if !mounts.is_empty() {
        let [uid, gid] = own_ids();
        namespaces |= CloneFlags::NEWNS;
        if uid != 0 {
            namespaces |= CloneFlags::NEWUSER;
        }
        // With CAP_SYS_ADMIN, root inside could make a read-only bind writable.
        command.mounts(mounts).no_new_privs(true).bounding_capabilities(&all_but_admin);
        if options.map_auto && !options.map_root_user {
            // Our own ids are not in these maps, and the tree needs an owner that is.
            command.uid(0).gid(0);
        } else if !options.map_root_user && namespaces.contains(CloneFlags::NEWUSER) {
            command.map_user(uid).map_group(gid);
        }
    }
    command.namespaces(namespaces).loopback(namespaces.contains(CloneFlags::NEWNET));
    command.mount_proc(options.mount_proc).inherit_fds(options.keep_fds);
    // Whatever ends the sandbox ends the program, even if that is a PID 1 with no handlers.
    command.parent_death_signal(Signal::KILL);
    if options.map_root_user && !options.map_auto {
        command.map_root_user();
    }
    options.hostname.map(|name| command.hostname(name));
    options.root.map(|path| command.chroot(path));
    options.dir.map(|path| command.current_dir(path));

    let spawn = |command: &Command<'_>| match options.map_auto {
        true => map_auto::spawn(command, options.map_root_user, start),
        false => Ok(command.spawn()?),
    };
    let job = Job::start(&mut command, terminal.as_ref(), Group::Shared, spawn)?;
    let is_pid_1 = namespaces.contains(CloneFlags::NEWPID);
    Ok(if is_pid_1 { pid_1::run(job) } else { job.run(|_, _| {}) }?)
}

/// Says what has failed, and returns the exit code for that.
fn report(failure: Failure, program: &[u8], mounts: &[Mount<'_>]) -> i32 {
    let Failure::Spawn(error) = failure else {
        eprintln!("sandbox: --map-auto: {failure}");
        return OWN_FAILURE;
    };
    match error.entry().filter(|_| error.step() == Step::Mount).and_then(|index| mounts.get(index))
    {
        Some(entry) => eprintln!("sandbox: {entry}: {error}"),
        None => eprintln!("sandbox: {}: {error}", program.escape_ascii()),
    }
    examples::failure_code(error)
}

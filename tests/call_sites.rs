//! The forms of call that the API is built around. They must go on compiling as they are written.

mod scratch;
mod skips;

use std::ffi::{c_int, c_void};
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;

use bareclone::*;
use scratch::Package;

type Outcome = Result<(), Box<dyn std::error::Error>>;

/// What a test can need, and whether the kernel gives it. libc asks, so that no fault of ours ends in a skip.
type Need = (&'static str, fn() -> bool);

const ROOT: Need = ("root", || may_unshare(libc::CLONE_NEWUTS));
const USER_NAMESPACE: Need = ("user-namespace", || may_unshare(libc::CLONE_NEWUSER));
const CLONE3: Need = ("clone3", || {
    let failed = unsafe { libc::syscall(libc::SYS_clone3, 0, 0) } < 0;
    failed && std::io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL)
});

/// Whether a child can make these namespaces, and has the right to set its hostname in them.
fn may_unshare(flags: c_int) -> bool {
    let mut child = std::process::Command::new("true");
    let try_it = move || unsafe {
        let is_unshared = libc::unshare(flags | libc::CLONE_NEWUTS) == 0;
        let is_named = is_unshared && libc::sethostname(c"a".as_ptr(), 1) == 0;
        is_named.then_some(()).ok_or_else(std::io::Error::last_os_error)
    };
    unsafe { child.pre_exec(try_it) }.status().is_ok()
}

type Test = (&'static str, &'static [Need], fn() -> Outcome);

macro_rules! tests {
    ($($test:ident [$($need:ident),*],)*) => {
        const TESTS: &[Test] = &[$((stringify!($test), &[$($need),*], $test)),*];
    };
}

tests! {
    one_argument_block_serves_both_raw_calls [ROOT, CLONE3],
    a_setter_sets_no_flag [],
    a_closure_in_a_process [],
    a_closure_in_a_thread [],
    a_program [USER_NAMESPACE],
    a_program_that_is_missing [],
    a_job [],
    a_container [ROOT],
    a_whole_program_with_no_libc [],
}

fn main() -> std::process::ExitCode {
    fn test(name: &str) -> &'static Test {
        TESTS.iter().find(|test| test.0 == name).unwrap()
    }
    fn probe(name: &str) -> skips::Outcome {
        Ok(test(name).1.iter().find(|need| !need.1()).map(|need| need.0.into()))
    }
    let run = |name: &str| match probe(name)? {
        None => Ok(test(name).2().map(|()| None)?),
        lack => Ok(lack),
    };
    skips::main(TESTS.iter().map(|test| test.0.into()).collect(), run, probe)
}

fn exit_code(pid: Pid) -> i32 {
    let mut status = 0;
    unsafe { syscall(nr::WAIT4, [pid.as_raw() as usize, &raw mut status as usize]) }.unwrap();
    status >> 8
}

fn one_argument_block_serves_both_raw_calls() -> Outcome {
    extern "C" fn entry(_arg: *mut c_void) -> c_int {
        0
    }
    let stack = Stack::new(64 << 10)?;
    let (lowest_byte, size, arg) = (stack.lowest_byte(), stack.size(), std::ptr::null_mut());
    let mut pidfd = -1;

    let args = CloneArgs::new(CloneFlags::NEWUTS | CloneFlags::PIDFD)
        .exit_signal(Signal::CHLD)
        .stack(lowest_byte, size)
        .pidfd(&raw mut pidfd);
    let first: Result<Pid, Errno> = unsafe { clone3_raw(&args, entry, arg) };
    let pid: Result<Pid, Errno> = unsafe { clone_raw(&args, entry, arg) };
    let (number, code): (i32, i32) = (pid?.as_raw(), Errno::INVAL.as_raw());
    assert_eq!((exit_code(first?), exit_code(pid?)), (0, 0));
    assert_eq!((number > 0, pidfd > 0, code), (true, true, 22));
    Ok(())
}

fn a_setter_sets_no_flag() -> Outcome {
    let (mut word, fd) = (-1, 0);
    let args = CloneArgs::new(CloneFlags::from_bits_retain(0u64))
        .exit_signal(Signal::CHLD)
        .pidfd(&raw mut word)
        .parent_tid(&raw mut word)
        .child_tid(&raw mut word)
        .tls(std::ptr::null_mut())
        .cgroup(fd)
        .set_tid(std::ptr::null::<i32>(), 0);
    let _: unsafe fn(&CloneArgs) -> Result<Fork, Errno> = clone3_fork;
    match unsafe { clone_fork(&args) }? {
        Fork::Parent(pid) => assert_eq!((exit_code(pid), word), (255, -1)),
        Fork::Child => process::exit(word),
    }
    Ok(())
}

fn a_closure_in_a_process() -> Outcome {
    let mut child = unsafe {
        process::Builder::new().flags(CloneFlags::VM).stack(Stack::new(64 << 10)?).spawn(move || 7)
    }?;
    child.kill(Signal::TERM)?;
    let status = child.wait()?;
    let outcome: (Option<i32>, Option<Signal>) = (status.code(), status.signal());
    assert!(matches!(outcome, (Some(7), None) | (None, Some(Signal::TERM))));
    Ok(())
}

fn a_closure_in_a_thread() -> Outcome {
    let answer: u64 = unsafe { thread::Builder::new().spawn(move || 42u64) }?.join();
    assert_eq!(answer, 42);
    Ok(())
}

fn a_program() -> Outcome {
    let (mut reader, writer) = std::io::pipe()?;
    let pipe = writer.as_raw_fd();

    let fds = [FdMap::new(unsafe { BorrowedFd::borrow_raw(pipe) }, 1)];
    let result: Result<Child, Error> = Command::new(c"/bin/sh")
        .args(&[c"-c", c"echo $A"])
        .environ(&[c"A=1"])
        .fds(&fds)
        .current_dir(c"/")
        .namespaces(CloneFlags::NEWUSER | CloneFlags::NEWUTS)
        .map_root_user()
        .hostname(c"box")
        .spawn();
    drop(writer);
    let mut output = String::new();
    reader.read_to_string(&mut output)?;
    assert_eq!((result?.wait()?.code(), &*output), (Some(0), "1\n"));
    Ok(())
}

fn a_program_that_is_missing() -> Outcome {
    let _: &mut Command<'_> = Command::new(c"a").uid(0u32).gid(0u32).groups(&[0u32]);
    let error = Command::new(c"/no/such").spawn().unwrap_err();
    assert_eq!((error.errno(), error.step()), (Errno::NOENT, Step::Exec));
    assert_eq!(error.to_string(), "exec: no such file or directory (ENOENT)");
    Ok(())
}

fn a_job() -> Outcome {
    let (mut command, grace) = (Command::new("ls"), std::time::Duration::from_secs(60));
    #[cfg(feature = "std")]
    {
        let (paths, bytes, limit) = (vec![std::path::PathBuf::from("/dev/null")], vec![0], grace);
        command.arg("-l").add_args(["-a", "-h"]).add_args(&paths);
        let job =
            command.capture(Capture::new().input(&bytes).timeout(limit).max_output(1 << 20))?;
        let (status, out, err): (ExitStatus, &[u8], &[u8]) =
            (job.status(), job.stdout(), job.stderr());
        let cut_short: bool = job.timed_out() || job.truncated();
        let kept: Command<'static> = command.to_static()?;
        assert_eq!(
            (status.success(), out, err, cut_short),
            (true, &*kept.output()?.stdout, &[][..], false)
        );
    }
    #[cfg(feature = "tokio")]
    tokio::runtime::Runtime::new()?.block_on(async {
        let command = Command::new("true");
        let mut child: Child = command.spawn_async().await?;
        let status: ExitStatus = child.wait_async().await?;
        let output: Output = command.output_async().await?;
        assert_eq!(status, output.status);
        Ok::<(), Error>(())
    })?;
    let status: ExitStatus =
        command.args(&["-d", "/"]).fds(&const { [FdMap::null(1)] }).status()?;
    assert!(status.success());
    let mut command = Command::new("cat");
    command.kill_on_drop(true);
    let mut child = command.new_terminal(24, 80).spawn()?;
    let _master: OwnedFd = child.take_terminal().unwrap();
    let status: ExitStatus = child.terminate(grace)?;
    let error: Error = command.exec();
    assert_eq!((status.signal(), error.errno()), (Some(Signal::TERM), Errno::INVAL));
    Ok(())
}

fn a_container() -> Outcome {
    let (tree, (fifo, starter)) = (OwnedFd::open("/usr", OpenFlags::RDONLY, 0)?, pipe()?);
    let mounts = [
        Mount::tmpfs("/mnt"),
        Mount::proc("/proc"),
        Mount::mask("/proc/kcore"),
        Mount::remount("/proc/sys").read_only(),
        Mount::file("/mnt/hostname", b"box\n"),
        Mount::from_fd(&tree, "/mnt/data"),
    ];
    let mut command = Command::new("test");
    command
        .args(&["-s", "/mnt/hostname", "-a", "-d", "/mnt/data/bin"])
        .namespaces(CloneFlags::NEWNS | CloneFlags::NEWNET);
    command.mounts(&mounts).propagation(Propagation::Slave);
    command.write_proc(&[("sys/net/ipv4/ip_unprivileged_port_start", "0")]).personality(0x0040000);
    let caps: [u32; 2] = [capability::NET_BIND_SERVICE, capability::from_name("CAP_KILL").unwrap()];
    command.capability_sets(&caps, &caps, &[]);

    let mut parked: Child = command.clone().park_on(&fifo).spawn()?;
    starter.as_fd().write_all(b"!")?;
    assert!(parked.wait()?.success());

    // One instruction, which allows every call.
    let first = [&6u16.to_ne_bytes()[..], &[0, 0], &0x7fff_0000u32.to_ne_bytes()].concat();
    let filters = [Filter::new(&first).log(), Filter::new(&first).listener()];
    let mut child = command.filters(&filters).spawn()?;
    let _listener: OwnedFd = child.take_listener().unwrap();
    assert!(child.wait()?.success());
    Ok(())
}

fn a_whole_program_with_no_libc() -> Outcome {
    let link = concat!(env!("CARGO_MANIFEST_DIR"), "/link");
    let package = Package::new(
        "whole",
        &format!(
            "[build-dependencies]\nbareclone-build.path = {link:?}\n[profile.dev]\npanic = \"abort\"\n"
        ),
    );
    package.write("build.rs", "fn main() { bareclone_build::link_without_libc() }");
    package.write(
        "src/main.rs",
        "#![no_std]
         #![no_main]
         use bareclone::{Error, Signal, rt::Start, thread::JoinHandle};
         use core::{cell::Cell, ffi::c_void, ops::Range, time::Duration};

         bareclone::entry!(main, constructors);
         bareclone::thread_local! { static DEPTH: Cell<u32> = Cell::new(0); }
         extern \"C\" fn handler(_signal: i32, _info: *mut c_void, _context: *mut c_void) {}

         fn main(start: Start) -> i32 { run(start).unwrap() }

         fn run(start: Start) -> Result<i32, Error> {
             let (threads, (reader, writer)) = (start.threads(), bareclone::pipe()?);
             DEPTH.with(threads, |depth| depth.set(1));
             let stack: Range<usize> = threads.current_stack();
             assert!(stack.contains(&(&raw const stack as usize)));
             unsafe { Signal::USR1.set_handler(handler) }?;
             let handle = threads.spawn(move || reader.as_fd().read(&mut [0]).unwrap() + start.args().count())?;
             handle.kill(Signal::USR1)?;
             drop(writer);
             let result: Result<usize, JoinHandle<usize>> = handle.join_timeout(Duration::MAX);
             Ok(result.unwrap() as i32)
         }",
    );
    package.cargo(&["build"], true);
    let mut program = std::process::Command::new(package.path("target/debug/whole"));
    assert_eq!(program.args(["a", "b"]).status()?.code(), Some(3));
    Ok(())
}

//! Making a child through either raw call, or failing to.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::{String, ToString};
use core::cell::Cell;
use core::ffi::{c_int, c_void};
use core::ptr;

use bareclone::{CloneArgs, CloneFlags, Errno, Error, Pid, Signal, nr, process};
use linux_raw_sys::{general as k, ptrace};

use crate::harness::own_path;
pub use crate::support::attempt;
use crate::support::{self, Call, Status, fs, process_args, wait, with_stack};

/// The union of the named flags.
macro_rules! flags {
    ($($name:ident)|*) => {
        bareclone::CloneFlags::empty()$(.union(bareclone::CloneFlags::$name))*
    };
}
pub(super) use flags;

/// The least that makes a thread.
pub const BARE_THREAD: CloneFlags = flags!(VM | SIGHAND | THREAD);

/// No flag and then `flag`, each with whether it is set.
pub fn without_and_with(flag: CloneFlags) -> [(CloneFlags, bool); 2] {
    [(flags!(), false), (flag, true)]
}

/// Runs `body` in a child, on a new stack. What it borrows must last until the child has ended.
pub fn start<B: FnOnce()>(call: Call, args: CloneArgs, body: B) -> Result<Pid, Errno> {
    extern "C" fn enter<B: FnOnce()>(body: *mut c_void) -> c_int {
        let body = unsafe { body.cast::<B>().read() };
        body();
        0
    }
    unsafe { call.raw(&with_stack(args), enter::<B>, Box::into_raw(Box::new(body)).cast()) }
}

/// Runs `body` in a child process, which must succeed.
#[track_caller]
pub fn run(call: Call, args: CloneArgs, body: impl FnOnce()) -> Pid {
    let pid = start(call, args, body).unwrap();
    assert_eq!(wait(pid), Status::Exited(0), "{args:?}");
    pid
}

/// What `question` gives in a child process with these flags.
#[track_caller]
pub fn ask<T: Copy + 'static>(call: Call, flags: CloneFlags, question: impl FnOnce() -> T) -> T {
    let answer = support::shared(Cell::new(None));
    run(call, process_args(flags), || answer.set(Some(question())));
    answer.get().unwrap()
}

/// Waits until `id` has ended, and does not reap it. It may be a thread, or another's child.
pub fn await_end(id: Pid) {
    while sys!(nr::TGKILL, process::id().as_raw(), id.as_raw(), 0).is_ok() {
        sys!(nr::SCHED_YIELD).unwrap();
    }
    if let Ok(pidfd) = sys!(nr::PIDFD_OPEN, id.as_raw(), 0) {
        await_readable(pidfd as i32);
        sys!(nr::CLOSE, pidfd).unwrap();
    }
}

pub fn await_readable(fd: i32) {
    let mut request = k::pollfd { fd, events: k::POLLIN as i16, revents: 0 };
    assert_eq!(sys!(nr::PPOLL, &raw mut request, 1, 0, 0, 0), Ok(1));
}

/// Becomes this program again, with nothing to do.
pub fn exec() {
    let argv = [c"suite".as_ptr(), c"--list".as_ptr(), c"no test".as_ptr(), ptr::null()];
    sys!(nr::EXECVE, fs::c(own_path()).as_ptr(), argv.as_ptr(), &raw const argv[3]).unwrap();
}

/// As [`exec`], but the new program is stopped until the parent calls [`end_stopped`].
pub fn exec_and_stop() {
    sys!(nr::PTRACE, ptrace::PTRACE_TRACEME, 0, 0, 0).unwrap();
    exec();
}

/// Calls `look` once `pid` has stopped in [`exec_and_stop`], and then ends it.
pub fn end_stopped(pid: Pid, look: impl FnOnce()) {
    assert_eq!(wait(pid), Status::Stopped(Signal::TRAP.as_raw()));
    look();
    support::kill(pid, Signal::KILL);
    assert_eq!(wait(pid), Status::Killed(Signal::KILL));
}

/// The library's account of `errno`, which must include `cause`.
#[track_caller]
pub fn explained(call: Call, args: CloneArgs, errno: Errno, cause: &str) -> String {
    let (name, error) = match call {
        Call::Clone => ("clone: ", Error::from_clone(&args, errno)),
        Call::Clone3 => ("clone3: ", Error::from_clone3(&args, errno)),
    };
    let text = error.to_string();
    let causes = text.strip_prefix(name).and_then(|rest| rest.strip_suffix(&format!(" ({errno})")));
    causes.filter(|all| all.contains(cause)).unwrap_or_else(|| panic!("{cause}? {text}")).into()
}

/// The request fails with `errno` and makes no child, and `cause` is among those that are named.
#[track_caller]
pub fn refused(call: Call, args: CloneArgs, errno: Errno, cause: &str) -> String {
    assert_eq!(attempt(call, args), Err(errno), "{cause}: {args:x?}");
    support::assert_no_children();
    explained(call, args, errno, cause)
}

/// As [`refused`], where `cause` is the whole account.
#[track_caller]
pub fn refused_only_for(call: Call, args: CloneArgs, errno: Errno, cause: &str) {
    assert_eq!(refused(call, args, errno, cause), cause);
}

/// The request makes a process, which runs.
#[track_caller]
pub fn accepted(call: Call, args: CloneArgs) {
    run(call, args, || {});
}

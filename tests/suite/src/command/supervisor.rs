//! Seeing each system call of a process and its descendants, and deciding its result.
//!
//! A seccomp filter hands every call to this process. Unlike ptrace, that is the same on every port.

use alloc::vec::Vec;
use core::mem;

use bareclone::{Errno, OwnedFd, Pid, nr, pipe};
use linux_raw_sys::general as k;
use linux_raw_sys::prctl::{PR_GET_SECCOMP, PR_SET_NO_NEW_PRIVS};
use linux_raw_sys::ptrace::{self as bpf, seccomp_notif, seccomp_notif_resp, sock_filter};

use crate::harness::need;
use crate::support::seccomp::statement;
use crate::support::{self, Status};

/// `SECCOMP_IOCTL_NOTIF_RECV` and `_SEND`, which linux-raw-sys lacks.
const RECEIVE: u32 = 0xc050_2100;
const SEND: u32 = 0xc018_2101;
/// A call that no tested code makes, with which a process says that its later calls do not count.
const LEAVE: u32 = k::__NR_sched_get_priority_max;
/// Another, and one that every filter lets by. It tells the supervisor where the listener is.
const ANNOUNCE: u32 = nr::WRITEV;

static mut ANNOUNCEMENTS: i32 = -1;

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub pid: Pid,
    /// 0 for the subject, and then in the order of their first calls.
    pub process: usize,
    /// How many calls of that process were seen before.
    pub index: usize,
    pub number: u32,
    /// How many of those had this number. Unlike the index, that does not vary with how long it waited.
    pub nth: usize,
    pub first_argument: u32,
    /// Whether it is one by which a caller looks a process up in /proc.
    is_lookup: bool,
}

impl Call {
    /// Whether this is the same call as `other` was in another run.
    pub fn repeats(&self, other: &Self) -> bool {
        let key = |call: &Self| (call.process, call.number, call.nth, call.is_lookup);
        key(self) == key(other)
    }

    /// Whether the subject makes this call as often as its wait for a child happens to take.
    pub fn is_waiting(&self) -> bool {
        let waits = [k::__NR_futex, nr::WAITID, nr::PPOLL, nr::CLOCK_GETTIME, nr::KILL, nr::PTRACE];
        let questions = [nr::SETPGID, nr::GETSID, nr::SCHED_YIELD, nr::PIDFD_SEND_SIGNAL];
        self.process == 0
            && (waits.contains(&self.number) || questions.contains(&self.number) || self.is_lookup)
    }
}

pub enum Reply {
    Allow,
    Fail(Errno),
    Return(i64),
    /// The call gets no answer.
    Hold,
}

/// Hides the supervisor's filter from the caller.
pub fn as_if_unfiltered(call: &Call) -> Reply {
    match (call.number, call.first_argument) {
        (nr::PRCTL, PR_GET_SECCOMP) => Reply::Return(0),
        _ => Reply::Allow,
    }
}

/// In the subject: its calls count from here on.
pub fn enter() {
    Focus::on_every_call().enter();
}

/// Which calls the supervisor sees. Each costs two context switches, and those are slow in a guest.
pub struct Focus(Vec<sock_filter>);

impl Focus {
    pub fn on_every_call() -> Self {
        Self(statements(&[ANNOUNCE], bpf::SECCOMP_RET_ALLOW, bpf::SECCOMP_RET_USER_NOTIF))
    }

    /// On calls with these numbers, in a run that repeats the one that made `calls`.
    pub fn on(numbers: &[u32], calls: &[Call]) -> Self {
        // A process is known by the order of its first call, so that one is seen too.
        let firsts = calls.iter().filter(|call| call.index == 0).map(|call| call.number);
        // So are those by which a lookup in /proc is told from other uses of its calls.
        let lookup = [nr::WAITID, nr::GETPID, nr::READLINKAT, nr::OPENAT, nr::READ, nr::CLOSE];
        let lookup = lookup
            .into_iter()
            .filter(|_| numbers.iter().any(|number| lookup[1..].contains(number)));
        let numbers: Vec<_> =
            firsts.chain(lookup).chain([LEAVE]).chain(numbers.iter().copied()).collect();
        Self(statements(&numbers, bpf::SECCOMP_RET_USER_NOTIF, bpf::SECCOMP_RET_ALLOW))
    }

    /// As [`enter`].
    pub fn enter(&self) {
        let listener = listen(&self.0) as i32;
        let vector = [&raw const listener as usize, size_of::<i32>()];
        sys!(ANNOUNCE, unsafe { ANNOUNCEMENTS }, &raw const vector, 1).unwrap();
    }
}

/// A filter that takes one action for the calls with these numbers, and another for the rest.
fn statements(numbers: &[u32], action: u32, otherwise: u32) -> Vec<sock_filter> {
    let give = |action| statement(bpf::BPF_RET | bpf::BPF_K, action);
    let unless = |number| sock_filter { jf: 1, ..statement(bpf::BPF_JMP | bpf::BPF_JEQ, number) };
    let mut statements = alloc::vec![statement(bpf::BPF_LD | bpf::BPF_W | bpf::BPF_ABS, 0)];
    statements.extend(numbers.iter().flat_map(|&number| [unless(number), give(action)]));
    statements.push(give(otherwise));
    statements
}

/// Hands the calls with these numbers to another thread of this process, and returns the listener's number.
pub fn listen_for(numbers: &[u32]) -> i32 {
    listen(&statements(numbers, bpf::SECCOMP_RET_USER_NOTIF, bpf::SECCOMP_RET_ALLOW)) as i32
}

fn listen(statements: &[sock_filter]) -> usize {
    let program =
        bpf::sock_fprog { len: statements.len() as u16, filter: statements.as_ptr().cast_mut() };
    let (mode, flags) = (bpf::SECCOMP_SET_MODE_FILTER, bpf::SECCOMP_FILTER_FLAG_NEW_LISTENER);
    // Root does without, so that a test can see whether a command sets it.
    if !support::capabilities::has_effective(k::CAP_SYS_ADMIN) {
        sys!(nr::PRCTL, PR_SET_NO_NEW_PRIVS, 1).unwrap();
    }
    // From Linux 5.19, a stop can be kept from interrupting a call that the supervisor has. arm's kernel
    // would restart such a call as number -1, and so never make it.
    let install = |flags| sys!(nr::SECCOMP, mode, flags, &raw const program);
    let listener = install(flags | bpf::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV);
    listener.or_else(|_| install(flags)).unwrap()
}

/// This fails, as does the reply, if the call's process has been killed meanwhile.
pub fn receive(listener: &OwnedFd) -> Option<seccomp_notif> {
    let mut notice: seccomp_notif = unsafe { mem::zeroed() };
    sys!(nr::IOCTL, listener.as_raw_fd(), RECEIVE, &raw mut notice).ok().map(|_| notice)
}

pub fn reply(listener: &OwnedFd, notice: &seccomp_notif, reply: Reply) {
    let (val, error, flags) = match reply {
        Reply::Hold => return,
        Reply::Allow => (0, 0, bpf::SECCOMP_USER_NOTIF_FLAG_CONTINUE),
        Reply::Fail(errno) => (0, -errno.as_raw(), 0),
        Reply::Return(value) => (value, 0, 0),
    };
    let reply = seccomp_notif_resp { id: notice.id, val, error, flags };
    let _ = sys!(nr::IOCTL, listener.as_raw_fd(), SEND, &raw const reply);
}

/// In the subject or a descendant: its calls count no longer.
pub fn leave() {
    let _ = sys!(LEAVE, 0);
}

/// Runs `subject`, which calls [`enter`] and must succeed, in a child. Returns the calls that count.
#[track_caller]
pub fn run(subject: impl FnOnce(), decide: impl FnMut(&Call) -> Reply) -> Vec<Call> {
    let (status, calls) = watch(subject, decide);
    assert_eq!(status, Status::Exited(0));
    calls
}

/// As [`run`], for a subject that may end in any way. It reaps every child of this process's that
/// makes a call.
pub fn watch(
    subject: impl FnOnce(),
    mut decide: impl FnMut(&Call) -> Reply,
) -> (Status, Vec<Call>) {
    need::linux(5, 8);
    keep_to_one_cpu();
    let (reader, writer) = pipe().unwrap();
    unsafe { ANNOUNCEMENTS = writer.as_raw_fd() };
    let subject = support::fork(|| {
        subject();
        0
    });
    drop(writer);
    let mut number = [0; size_of::<i32>()];
    assert_eq!(reader.as_fd().read(&mut number), Ok(number.len()), "the subject did not enter");
    let listener = copy_of(subject, i32::from_ne_bytes(number));

    let (mut calls, mut processes) = (Vec::new(), alloc::vec![(subject, Some(0))]);
    let mut serve_until_end_of = |pid: Pid, processes: &mut Vec<(Pid, Option<usize>)>| {
        let end = pidfd(pid);
        while poll([&listener, &end])[1] == 0 {
            let Some(notice) = receive(&listener) else { continue };
            let call = count(&notice, processes, &calls);
            calls.extend(call);
            reply(&listener, &notice, call.as_ref().map_or(Reply::Allow, &mut decide));
        }
        support::wait(pid)
    };
    let status = serve_until_end_of(subject, &mut processes);
    for (orphan, _) in processes.clone() {
        if is_child(orphan) {
            serve_until_end_of(orphan, &mut processes);
        }
    }
    (status, calls)
}

/// Every call wakes two processes in turn, which across a guest's CPUs is many times slower.
fn keep_to_one_cpu() {
    let mut set = [0usize; 256];
    sys!(nr::SCHED_GETAFFINITY, 0, size_of_val(&set), &raw mut set).unwrap();
    let first = set.iter().position(|&word| word != 0).unwrap();
    set[first] = 1 << set[first].trailing_zeros();
    sys!(nr::SCHED_SETAFFINITY, 0, size_of_val(&set[..=first]), &raw const set).unwrap();
}

/// `processes` has the index of each one's next call, or `None` if it has left.
fn count(
    notice: &seccomp_notif,
    processes: &mut Vec<(Pid, Option<usize>)>,
    calls: &[Call],
) -> Option<Call> {
    let (pid, number) = (Pid::from_raw(notice.pid as i32).unwrap(), notice.data.nr as u32);
    let process = processes.iter().position(|&(known, _)| known == pid).unwrap_or_else(|| {
        processes.push((pid, Some(0)));
        processes.len() - 1
    });
    let index = processes[process].1.take().filter(|_| number != LEAVE && !is_start_up(notice))?;
    processes[process].1 = Some(index + 1);
    // A caller does that only once it has asked after the process, and begins with its own PID.
    let own = || calls.iter().rev().filter(|call| call.process == process);
    let is_lookup = match number {
        nr::GETPID => own().any(|call| call.number == nr::WAITID),
        nr::READLINKAT | nr::OPENAT | nr::READ | nr::CLOSE => {
            own().next().is_some_and(|last| last.is_lookup && last.number != nr::CLOSE)
        }
        _ => false,
    };
    let is_alike = |call: &&Call| call.number == number && call.is_lookup == is_lookup;
    let (nth, first_argument) = (own().filter(is_alike).count(), notice.data.args[0] as u32);
    Some(Call { pid, process, index, number, nth, first_argument, is_lookup })
}

/// Kills a descendant and waits for its end, but leaves it unreaped.
pub fn kill_and_wait(pid: Pid) {
    let end = pidfd(pid);
    support::kill(pid, bareclone::Signal::KILL);
    poll([&end, &end]);
}

/// Whether this is the first call of a new program, with which it makes its relocated data read-only or sets its
/// thread pointer.
fn is_start_up(notice: &seccomp_notif) -> bool {
    let calls =
        [("x86_64", 158), ("x86", 244), ("arm", 0xf_0005), ("mips", 4283), ("mips64", 5242)];
    notice.data.nr as u32 == nr::MPROTECT && notice.data.args[2] as u32 == k::PROT_READ
        || calls.contains(&(env!("SUITE_PORT"), notice.data.nr))
}

fn is_child(pid: Pid) -> bool {
    sys!(nr::WAITID, k::P_PID, pid.as_raw(), 0, k::WEXITED | k::WNOWAIT | k::WNOHANG).is_ok()
}

/// A copy of a descendant's descriptor.
pub fn copy_of(pid: Pid, fd: i32) -> OwnedFd {
    let pidfd = pidfd(pid);
    owned(sys!(nr::PIDFD_GETFD, pidfd.as_raw_fd(), fd, 0))
}

pub fn owned(fd: Result<usize, Errno>) -> OwnedFd {
    unsafe { OwnedFd::from_raw_fd(fd.unwrap() as i32) }
}

fn pidfd(pid: Pid) -> OwnedFd {
    owned(sys!(nr::PIDFD_OPEN, pid.as_raw(), 0))
}

/// Waits for any of them to be ready. The listener counts only when it has a call.
fn poll(fds: [&OwnedFd; 2]) -> [i16; 2] {
    let mut entries = fds.map(|fd| k::pollfd { fd: fd.as_raw_fd(), events: 1, revents: 0 });
    sys!(nr::PPOLL, &raw mut entries, 2, 0, 0, 0).unwrap();
    if entries[0].revents & k::POLLHUP as i16 != 0 {
        sys!(nr::PPOLL, &raw mut entries[1], 1, 0, 0, 0).unwrap();
    }
    entries.map(|entry| entry.revents)
}

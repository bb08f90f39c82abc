//! One spawn with one disturbance, and what must be true after it.

use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::{CloneFlags, Errno, Fork, OwnedFd, Pid, Signal, Step, nr, process};
use linux_raw_sys::general as k;

use super::Setting;
use super::spawner::{Answer, Fate, Kind, Spawner, Subject, Way};
use crate::command::kit::{CROWDED_FROM, duplicate};
use crate::command::supervisor::{self, Reply};
use crate::support::{self, Random, fs};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Disturbance {
    None,
    /// With this signal, while the process waits at its call or so many system calls after that.
    Kill(Signal, Option<usize>),
    /// A fork makes the caller's memory copy-on-write, and holds its descriptors until the round is over.
    ForkAndKill,
    Stop,
    /// The process is killed and reaped, and another child gets its PID, before the caller can look.
    Replace,
}

#[derive(Debug)]
pub struct Round {
    subject: Subject,
    way: Way,
    disturbance: Disturbance,
    /// How many calls of the spawn's processes come before it.
    after: usize,
    /// Whether the caller seems to have many descriptors.
    is_crowded: bool,
}

/// What the main thread has seen and done in a round.
#[derive(Default)]
struct Log {
    /// The spawn's processes: the intermediate one, if any, and the child.
    processes: [Option<(Pid, OwnedFd)>; 2],
    has_begun_search: bool,
    was_let_exec: bool,
    /// Whether the program has made a call.
    has_run: bool,
    was_killed: bool,
    bystander: Option<OwnedFd>,
}

/// A bystander waits while this is 0. It is told to go with 1, and answers with 2.
static mut BYSTANDER: Option<&AtomicI32> = None;

fn bystander_word() -> &'static AtomicI32 {
    let word = unsafe { BYSTANDER }.unwrap_or_else(|| support::shared(AtomicI32::new(0)));
    unsafe { BYSTANDER = Some(word) };
    word
}

fn signal(pidfd: &OwnedFd, signal: Signal) {
    let _ = sys!(nr::PIDFD_SEND_SIGNAL, pidfd.as_raw_fd(), signal.as_raw(), 0, 0);
}

/// `ECHILD` if something else has reaped it.
fn wait(pidfd: &OwnedFd, options: u32) -> Result<usize, Errno> {
    sys!(nr::WAITID, k::P_PIDFD, pidfd.as_raw_fd(), 0, options | k::WEXITED | k::__WALL)
}

/// Makes a child of this process, with the PID if one is given.
fn make_bystander(pid: Option<Pid>) -> OwnedFd {
    let (word, pids, mut pidfd) = (bystander_word(), [pid.map_or(0, Pid::as_raw)], -1);
    let args = support::process_args(CloneFlags::PIDFD).pidfd(&raw mut pidfd);
    let args = if pid.is_some() { args.set_tid(pids.as_ptr(), 1) } else { args };
    word.store(0, SeqCst);
    loop {
        match unsafe { bareclone::clone3_fork(&args) } {
            Ok(Fork::Parent(_)) => return supervisor::owned(Ok(pidfd as usize)),
            Ok(Fork::Child) => {
                support::wait_while(word, 0);
                word.store(2, SeqCst);
                process::exit(0)
            }
            // Another thread is still reaping the process that had it.
            Err(errno) => assert_eq!((errno, sys!(nr::SCHED_YIELD)), (Errno::EXIST, Ok(0))),
        }
    }
}

impl Round {
    pub fn calm(subject: Subject, way: Way) -> Self {
        bystander_word();
        Self { subject, way, disturbance: Disturbance::None, after: 0, is_crowded: false }
    }

    pub fn generate(random: &mut Random, spawner: &Spawner) -> Self {
        let delay = Some(random.below(400)).filter(|&delay| delay < 300);
        let disturbance = match random.below(32) {
            0 => Disturbance::Stop,
            1..3 => Disturbance::ForkAndKill,
            3..9 => Disturbance::Replace,
            9..12 => Disturbance::Kill(Signal::USR1, delay),
            12..28 => Disturbance::Kill(Signal::KILL, delay),
            _ => Disturbance::None,
        };
        let ways = [
            Way::Spawn,
            Way::Spawn,
            Way::Spawn,
            Way::Status,
            Way::Status,
            Way::Start,
            Way::Hold,
            Way::Poll,
            Way::Drop,
        ];
        let (subject, way) = (
            spawner.subjects[random.below(spawner.subjects.len())],
            ways[random.below(ways.len())],
        );
        let way = if (way, subject.0) == (Way::Status, Kind::Terminal) { Way::Spawn } else { way };
        // Short spawns make few calls, and all should be reached.
        let most = [4, 8, 20][random.below(3)];
        Self {
            subject,
            way,
            disturbance,
            after: random.below(most),
            is_crowded: random.below(2) == 0,
        }
    }

    pub fn play(&self, spawner: &Spawner, setting: Setting) -> Result<(), &'static str> {
        let (mut log, mut calls) = (Log::default(), 0);
        let _crowd =
            self.is_crowded.then(|| duplicate(spawner.answered.as_fd(), CROWDED_FROM as i32));
        spawner.ask(self.subject, self.way);
        let answer = loop {
            let mut entries = [&spawner.answered, &spawner.listener].map(|fd| k::pollfd {
                fd: fd.as_raw_fd(),
                events: 1,
                revents: 0,
            });
            if sys!(nr::PPOLL, &raw mut entries, 2, [30i64, 0].as_mut_ptr(), 0, 0) == Ok(0) {
                return Err("the call did not return");
            } else if entries[0].revents != 0 {
                break spawner.answer();
            }
            let Some(notice) = supervisor::receive(&spawner.listener) else { continue };
            let (pid, number) = (Pid::from_raw(notice.pid as i32).unwrap(), notice.data.nr as u32);
            let go_on = || supervisor::reply(&spawner.listener, &notice, Reply::Allow);
            // The spawner is no process, and one that a dropped handle has killed may be gone.
            let Some(index) = (pid != spawner.thread).then(|| log.index_of(pid)).flatten() else {
                go_on();
                continue;
            };
            let is_child = index == 1 || !self.has_intermediate();
            log.has_run |= log.was_let_exec && is_child;
            log.has_begun_search |= number == nr::READLINKAT || number == nr::EXECVE;
            // A program that is stopped stays so, and its status would never come.
            let would_stay = (self.way, self.disturbance) == (Way::Status, Disturbance::Stop)
                && (number == nr::EXECVE || log.has_run);
            let disturbance = if calls == self.after && !would_stay {
                self.disturbance
            } else {
                Disturbance::None
            };
            calls += 1;
            let has_gone_on = self.disturb(disturbance, (index, go_on), &mut log, spawner);
            log.was_let_exec |= has_gone_on && number == nr::EXECVE && self.subject.1 == Fate::Runs;
        };
        let verdict = self.judge(answer, &log, setting);
        for (_, pidfd) in log.processes.iter().flatten() {
            signal(pidfd, Signal::KILL);
            let _ = wait(pidfd, 0);
        }
        if let Some(bystander) = &log.bystander {
            bystander_word().store(1, SeqCst);
            sys!(nr::FUTEX, bystander_word().as_ptr(), k::FUTEX_WAKE, 1).unwrap();
            assert!(fs::polls_readable(bystander.as_fd(), 30));
            let _ = wait(bystander, 0);
            if bystander_word().load(SeqCst) != 2 {
                return Err("a bystander was killed");
            }
        }
        if spawner.has_run_a_handler_in_a_child() {
            Err("a handler ran in a child")
        } else {
            verdict
        }
    }

    fn has_intermediate(&self) -> bool {
        matches!(self.subject.0, Kind::Joined | Kind::JoinedSharing | Kind::Cgroup)
    }

    /// Acts on the process with this index, which waits at a call. Says whether the call was let through.
    fn disturb(
        &self,
        disturbance: Disturbance,
        (index, go_on): (usize, impl Fn()),
        log: &mut Log,
        spawner: &Spawner,
    ) -> bool {
        let (pid, pidfd) = log.processes[index].as_ref().unwrap();
        log.was_killed |= !matches!(disturbance, Disturbance::None | Disturbance::Stop);
        match disturbance {
            Disturbance::None => go_on(),
            Disturbance::Stop => {
                signal(pidfd, Signal::STOP);
                go_on();
            }
            Disturbance::Kill(how, Some(delay)) => {
                go_on();
                (0..delay).for_each(|_| _ = sys!(nr::GETPID));
                signal(pidfd, how);
            }
            // The child may have this signal blocked, and then goes on for now.
            Disturbance::Kill(Signal::USR1, None) => {
                signal(pidfd, Signal::USR1);
                go_on();
            }
            Disturbance::Kill(..) | Disturbance::ForkAndKill => {
                log.bystander =
                    (disturbance == Disturbance::ForkAndKill).then(|| make_bystander(None));
                signal(pidfd, Signal::KILL);
                return false;
            }
            Disturbance::Replace => {
                // Once the child may be the program, only the PID is left to know it by. And a hook could
                // have execed, which takes the caller seconds to rule out.
                let has_only_pid = log.has_begun_search && self.subject.1 == Fate::Runs
                    || self.subject.0 == Kind::Hook;
                log.bystander = spawner.while_held(|until_held| {
                    // With no pidfd, the kernel has no way to look at a process and to signal it in one step.
                    let may_replace = !has_only_pid && (!spawner.is_legacy_only || until_held());
                    signal(pidfd, Signal::KILL);
                    let _ = wait(pidfd, 0);
                    may_replace.then(|| make_bystander(Some(*pid)))
                });
                return false;
            }
        }
        true
    }

    fn judge(&self, answer: Answer, log: &Log, setting: Setting) -> Result<(), &'static str> {
        let (kind, fate) = self.subject;
        // The kernel cannot say whether a child had execed if another wait has taken it.
        let sends_sigchld = !matches!(self.way, Way::Spawn | Way::Status)
            && !setting.ignores_sigchld
            && kind != Kind::Filter;
        let is_untold = self.disturbance == Disturbance::Replace
            || setting.waits_with.is_some_and(|options| options & k::__WALL != 0 || sends_sigchld);
        let may_be_program = log.was_let_exec
            || is_untold && log.was_killed && log.has_begun_search && fate == Fate::Runs;
        let keeps_status = support::kernel_version() >= (6, 15) && !setting.is_legacy_only;
        let own_failure = match fate {
            Fate::Runs => None,
            Fate::IsMissing => Some((Step::Exec, Errno::NOENT)),
            Fate::FailsEarly => Some((Step::Chdir, Errno::NOENT)),
        };
        let handed_on = match answer {
            Answer::Child(_) | Answer::Ended(_) if !may_be_program => {
                return Err("a child that never execed is the program");
            }
            Answer::Child(pid) => Some(pid),
            Answer::Ended(status) if status.success() || log.was_killed => None,
            Answer::Ended(_) => return Err("the status is not the program's"),
            Answer::Error(error)
                if (error.step(), error.errno()) == (Step::Wait, Errno::CHILD)
                    && may_be_program
                    && !keeps_status =>
            {
                None
            }
            Answer::Error(error) if log.has_run => {
                return Err(alloc::format!("a program that ran is \"{error}\"").leak());
            }
            Answer::Error(error) if Some((error.step(), error.errno())) == own_failure => None,
            Answer::Error(error) if error.errno() == Errno::CANCELED && log.was_killed => None,
            Answer::Error(error) => return Err(alloc::format!("the error is \"{error}\"").leak()),
            Answer::Dropped => None,
        };
        let is_left = |(pid, pidfd): &(Pid, OwnedFd)| {
            Some(*pid) != handed_on && wait(pidfd, k::WNOHANG | k::WNOWAIT).is_ok()
        };
        if log.processes.iter().flatten().any(is_left) { Err("a process is left") } else { Ok(()) }
    }
}

impl Log {
    fn index_of(&mut self, pid: Pid) -> Option<usize> {
        let index = self
            .processes
            .iter()
            .position(|known| known.as_ref().is_none_or(|known| known.0 == pid));
        let index = index.expect("a spawn has at most two processes");
        if self.processes[index].is_none() {
            self.processes[index] =
                Some((pid, supervisor::owned(Ok(sys!(nr::PIDFD_OPEN, pid.as_raw(), 0).ok()?))));
        }
        Some(index)
    }
}

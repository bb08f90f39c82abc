//! The thread that spawns, and the commands that it has.

use alloc::vec::Vec;
use core::cell::Cell;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicI32};

use bareclone::{
    CloneFlags as F, Command, Error, ExitStatus, FdMap, IdMap, Mount, OwnedFd, Pid, Signal, nr,
    pipe, thread,
};
use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::SECCOMP_RET_ALLOW;

use super::Setting;
use crate::command::confinement::filter;
use crate::command::kit::*;
use crate::command::supervisor;
use crate::handles::tools::until;
use crate::harness::{Host, host, own_path};
use crate::support::{self, Latch, fs, signals};

/// The calls at which a child waits for the main thread. The caller makes none of them, or does without
/// one that a signal interrupts.
const STEPS: [u32; 14] = [
    nr::GETPPID,
    nr::CLOSE_RANGE,
    nr::GETDENTS64,
    nr::DUP3,
    nr::SETNS,
    nr::SETSID,
    nr::SETRESGID,
    nr::CHDIR,
    nr::UMASK,
    nr::READLINKAT,
    nr::PRCTL,
    nr::EXECVE,
    nr::EXIT,
    nr::EXIT_GROUP,
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Plain,
    Mapped,
    Session,
    OwnMemory,
    Joined,
    JoinedSharing,
    IdMaps,
    Hook,
    Pidfd,
    Filter,
    Terminal,
    HandedOver,
    Cgroup,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Runs,
    /// The program is in none of several folders.
    IsMissing,
    /// The working directory is missing.
    FailsEarly,
}

pub type Subject = (Kind, Fate);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Spawn,
    Start,
    Hold,
    /// The handle is polled until it is ready.
    Poll,
    /// The handle is dropped at once.
    Drop,
    Status,
}

#[derive(Clone, Copy, Debug)]
pub enum Answer {
    Child(Pid),
    Error(Error),
    Dropped,
    Ended(ExitStatus),
}

/// What the two threads share. The cell belongs to the spawner from the request to the answer.
struct Desk {
    turn: AtomicI32,
    request: Cell<(usize, Way)>,
    answer: Cell<Answer>,
}

pub struct Spawner {
    pub thread: Pid,
    pub listener: OwnedFd,
    /// Readable when there is an answer.
    pub answered: OwnedFd,
    pub subjects: Vec<Subject>,
    pub is_legacy_only: bool,
    desk: &'static Desk,
}

/// If this is 1, `SIGUSR2` makes it 2, and keeps the spawner in its handler for as long as it is.
static IS_HELD: AtomicI32 = AtomicI32::new(0);
static mut RAN_IN_A_CHILD: Option<&AtomicBool> = None;

extern "C" fn handler(signal: i32) {
    if sys!(nr::GETPID) != Ok(1) {
        unsafe { RAN_IN_A_CHILD }.unwrap().store(true, SeqCst);
    } else if signal == Signal::USR2.as_raw() {
        let _ = IS_HELD.compare_exchange(1, 2, SeqCst, SeqCst);
        support::wait_while(&IS_HELD, 2);
    }
}

fn command_for((kind, fate): Subject) -> Command<'static> {
    const RANGES: [IdMap; 1] = [IdMap::new(0, 0, 10)];
    let mut command = Command::new(if fate == Fate::IsMissing { "missing" } else { own_path() });
    command.args(asking(&[])).search_path("/a:/b:/c:/d");
    if fate == Fate::FailsEarly {
        command.current_dir("/missing");
    }
    let own_namespace = || keep(open("/proc/self/ns/pid"));
    match kind {
        Kind::Plain => &mut command,
        Kind::Mapped => {
            command.umask(0).fds(alloc::vec![FdMap::null(0), FdMap::new(raw(2), 5)].leak())
        }
        Kind::Session => command.setsid(true),
        Kind::OwnMemory => command.gid(0),
        Kind::Joined => command.join_namespaces(own_namespace(), F::NEWPID),
        Kind::JoinedSharing => {
            command.join_namespaces(own_namespace(), F::NEWPID).share_memory(true)
        }
        Kind::IdMaps => command.namespaces(F::NEWUSER).uid_map(&RANGES),
        // The kernel can lose its write of `CHILD_CLEARTID`, though seldom. Here it always does.
        Kind::Hook if fate == Fate::IsMissing => unsafe {
            command.pre_exec(&|| sys!(nr::SET_TID_ADDRESS, 0).map(drop))
        },
        Kind::Hook => unsafe { command.pre_exec(&|| sys!(nr::UMASK, 0).map(drop)) },
        Kind::Pidfd => command.pidfd(true),
        Kind::Filter => command.seccomp(filter(&[], 0, SECCOMP_RET_ALLOW)),
        Kind::Terminal => command.new_terminal(1, 1),
        // It borrows the caller's privilege, and gets a source from it.
        Kind::HandedOver => command
            .namespaces(F::NEWUSER | F::NEWNS)
            .nice(1)
            .mounts(alloc::vec![Mount::bind("/dev", "/dev").no_setuid()].leak()),
        Kind::Cgroup => command.cgroup(keep(open("/sys/fs/cgroup"))),
    }
    .clone()
}

fn launch(command: &Command<'_>, way: Way) -> Result<Answer, Error> {
    let child = match way {
        Way::Spawn => Launch::Spawn.of(command),
        Way::Start => Launch::Start.of(command),
        Way::Hold => Launch::Hold.of(command),
        Way::Poll => {
            let starting = command.start()?;
            while !starting.wait_timeout(core::time::Duration::from_micros(200))? {}
            starting.finish()
        }
        Way::Status => return command.status().map(Answer::Ended),
        Way::Drop => return command.start().map(|_| Answer::Dropped),
    }?;
    Ok(Answer::Child(child.pid()))
}

impl Spawner {
    pub fn start(setting: Setting) -> Self {
        use Kind::*;
        unsafe { RAN_IN_A_CHILD = Some(support::shared(AtomicBool::new(false))) };
        [Signal::USR1, Signal::USR2]
            .into_iter()
            .for_each(|signal| signals::handle(signal, handler));
        let mut kinds = alloc::vec![
            Plain,
            Plain,
            Mapped,
            Session,
            OwnMemory,
            Joined,
            JoinedSharing,
            Terminal,
            HandedOver,
            Hook,
            Pidfd,
            Filter,
            IdMaps
        ];
        kinds.extend((host() == Host::Guest && !setting.is_legacy_only).then_some(Cgroup));
        let fates = [Fate::Runs, Fate::Runs, Fate::IsMissing, Fate::FailsEarly];
        let subjects: Vec<_> =
            kinds.into_iter().flat_map(|kind| fates.map(|fate| (kind, fate))).collect();
        let commands: Vec<_> = subjects.iter().copied().map(command_for).collect();

        let (request, answer) = (Cell::new((0, Way::Spawn)), Cell::new(Answer::Dropped));
        let desk = support::shared(Desk { turn: AtomicI32::new(0), request, answer });
        let (address, (answered, has_answered)) =
            (core::ptr::from_ref(desk) as usize, pipe().unwrap());
        let (ids, is_listening) = (support::shared([const { AtomicI32::new(0) }; 2]), Latch::new());
        let serve = move || -> () {
            let desk = unsafe { &*(address as *const Desk) };
            ids[0].store(support::gettid(), SeqCst);
            ids[1].store(supervisor::listen_for(&STEPS), SeqCst);
            is_listening.open();
            for turn in 0.. {
                support::wait_while(&desk.turn, turn);
                let (subject, way) = desk.request.get();
                desk.answer.set(launch(&commands[subject], way).unwrap_or_else(Answer::Error));
                has_answered.as_fd().write_all(b".").unwrap();
            }
        };
        core::mem::forget(unsafe { thread::Builder::new().spawn(serve) }.unwrap());
        is_listening.wait();
        let [thread, listener] = ids.each_ref().map(|id| id.load(SeqCst));
        let listener = supervisor::owned(Ok(listener as usize));
        Self {
            thread: Pid::from_raw(thread).unwrap(),
            listener,
            answered,
            subjects,
            is_legacy_only: setting.is_legacy_only,
            desk,
        }
    }

    pub fn ask(&self, subject: Subject, way: Way) {
        self.desk
            .request
            .set((self.subjects.iter().position(|&other| other == subject).unwrap(), way));
        self.desk.turn.fetch_add(1, SeqCst);
        sys!(nr::FUTEX, self.desk.turn.as_ptr(), k::FUTEX_WAKE, 1).unwrap();
    }

    pub fn answer(&self) -> Answer {
        self.answered.as_fd().read(&mut [0]).unwrap();
        self.desk.answer.get()
    }

    /// Runs `body` while the spawner is held up by a handler, as soon as it takes signals. `body` can ask for that
    /// to be so first. The answer is false if the spawner waits for this thread instead, with its signals blocked.
    pub fn while_held<T>(&self, body: impl FnOnce(&dyn Fn() -> bool) -> T) -> T {
        IS_HELD.store(1, SeqCst);
        sys!(nr::TGKILL, 1, self.thread.as_raw(), k::SIGUSR2).unwrap();
        let is_held = || IS_HELD.load(SeqCst) == 2;
        let result = body(&|| {
            until(|| is_held() || fs::polls_readable(self.listener.as_fd(), 0));
            is_held()
        });
        IS_HELD.store(0, SeqCst);
        sys!(nr::FUTEX, IS_HELD.as_ptr(), k::FUTEX_WAKE, 1).unwrap();
        result
    }

    pub fn has_run_a_handler_in_a_child(&self) -> bool {
        unsafe { RAN_IN_A_CHILD }.unwrap().load(SeqCst)
    }
}

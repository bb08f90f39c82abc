//! The same work, done by the bare system calls, bareclone, glibc, musl and Rust's std.

use std::ffi::{c_int, c_void};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{self, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicI32, Ordering};
use std::{mem, ptr};

use bareclone::{
    CloneArgs, CloneFlags, Command, FdMap, Signal, Stack, clone_raw, clone3_raw, nr, syscall,
};

use crate::measure::Contender;
use crate::{borrow, c_path, program, state};

#[derive(Clone, Copy)]
pub struct State {
    pub descriptors: usize,
    pub resident: usize,
    pub threads: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Spawn {
    Plain,
    /// A pipe that was opened last becomes the child's standard output.
    ToPipe,
}

const VFORK: CloneFlags = CloneFlags::VM.union(CloneFlags::VFORK);

thread_local!(static STACK: Stack = Stack::new(64 << 10).unwrap());

fn on_reused_stack(args: CloneArgs) -> CloneArgs {
    STACK.with(|stack| args.stack(stack.lowest_byte(), stack.size()))
}

pub fn reap(pid: i32) {
    let mut status = -1;
    assert_eq!((unsafe { libc::waitpid(pid, &mut status, 0) }, status), (pid, 0));
}

fn musl(work: &str, state: State) -> Contender {
    let mut peer = process::Command::new(program("peer"));
    peer.arg(work).arg(program("exit"));
    peer.args([state.descriptors, state.resident, state.threads].map(|number| number.to_string()));
    in_own_process("musl", peer, state.threads)
}

/// A contender that cannot share a process with glibc. `programs/peer.c` says what they exchange.
pub fn in_own_process(name: &'static str, mut peer: process::Command, threads: usize) -> Contender {
    peer.stdin(Stdio::piped()).stdout(Stdio::piped());
    #[expect(clippy::zombie_processes, reason = "it ends with this process, when its input does")]
    let mut peer = peer.spawn().unwrap();
    let batch = move |count: usize| {
        peer.stdin.as_mut().unwrap().write_all(&(count as u64).to_ne_bytes()).unwrap();
        let mut bytes = vec![0; 8 * count * threads];
        peer.stdout.as_mut().unwrap().read_exact(&mut bytes).unwrap();
        bytes.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word)).collect()
    };
    Contender { name, batch: Box::new(batch) }
}

pub fn ours(name: &'static str, threads: usize, command: &Command<'static>) -> Contender {
    let command = command.clone();
    Contender::new(name, threads, move || {
        assert!(command.spawn().unwrap().wait().unwrap().success())
    })
}

fn rust_std(threads: usize, configure: impl Fn(&mut process::Command)) -> Contender {
    // Spawning borrows a command mutably, so there is one for each thread.
    let commands: Vec<_> = (0..threads)
        .map(|_| {
            let mut command = process::Command::new(program("exit"));
            configure(command.env_clear());
            Mutex::new(command)
        })
        .collect();
    Contender::new("std", threads, move || {
        let mut command =
            commands.iter().cycle().find_map(|command| command.try_lock().ok()).unwrap();
        assert!(command.status().unwrap().success());
    })
}

pub fn spawns(state: State, kind: Spawn) -> Vec<Contender> {
    extern "C" fn exec(path: *mut c_void) -> c_int {
        let argv = [path, ptr::null_mut()];
        let _ = unsafe {
            syscall(
                nr::EXECVE,
                [path as usize, argv.as_ptr() as usize, &raw const argv[1] as usize],
            )
        };
        127
    }
    let musl = musl(if kind == Spawn::ToPipe { "spawn-to-pipe" } else { "spawn" }, state);
    state::open_descriptors(state.descriptors);
    state::touch_memory(state.resident);
    let (path, threads) = (c_path("exit"), state.threads);
    let pipe = (kind == Spawn::ToPipe).then(|| &Box::leak(Box::new(std::io::pipe().unwrap())).1);

    let mut command = Command::new(path);
    let mut actions = 0;
    if let Some(pipe) = pipe {
        command.fds(vec![FdMap::new(borrow(pipe), 1)].leak());
        unsafe {
            let list = Box::into_raw(Box::new(mem::zeroed()));
            assert_eq!(libc::posix_spawn_file_actions_init(list), 0);
            assert_eq!(libc::posix_spawn_file_actions_adddup2(list, pipe.as_raw_fd(), 1), 0);
            actions = list as usize;
        }
    }
    let floor = move || {
        let args = on_reused_stack(CloneArgs::new(VFORK).exit_signal(Signal::CHLD));
        reap(unsafe { clone_raw(&args, exec, path.as_ptr().cast_mut().cast()) }.unwrap().as_raw());
    };
    let glibc = move || {
        let (argv, mut pid) = ([path.as_ptr().cast_mut(), ptr::null_mut()], 0);
        let error = unsafe {
            libc::posix_spawn(
                &mut pid,
                argv[0],
                actions as *const _,
                ptr::null(),
                argv.as_ptr(),
                &argv[1],
            )
        };
        assert_eq!(error, 0);
        reap(pid);
    };
    vec![
        Contender::new("floor", threads, floor),
        ours("bareclone", threads, &command),
        Contender::new("status", threads, move || assert!(command.status().unwrap().success())),
        Contender::new("glibc", threads, glibc),
        musl,
        rust_std(threads, |command| {
            pipe.map(|pipe| command.stdout(pipe.try_clone().unwrap()));
        }),
    ]
}

/// `posix_spawn` cannot change the uid.
pub fn uid_changes(state: State) -> Vec<Contender> {
    state::touch_memory(state.resident);
    let mut command = Command::new(c_path("exit"));
    vec![
        ours("bareclone", 1, command.uid(state::NOBODY)),
        ours("bareclone, share_memory", 1, command.share_memory(true)),
        rust_std(1, |command| {
            command.uid(state::NOBODY);
        }),
    ]
}

extern "C" fn nothing(_: *mut c_void) -> c_int {
    0
}

pub fn threads(state: State) -> Vec<Contender> {
    extern "C" fn same(arg: *mut c_void) -> *mut c_void {
        arg
    }
    let floor = || {
        let names = ["VM", "FS", "FILES", "SIGHAND", "THREAD", "SYSVSEM", "CHILD_CLEARTID"];
        let flags: CloneFlags =
            names.map(|name| CloneFlags::from_name(name).unwrap()).into_iter().collect();
        move || {
            let alive = AtomicI32::new(1);
            let args = on_reused_stack(CloneArgs::new(flags).child_tid(alive.as_ptr()));
            unsafe { clone_raw(&args, nothing, ptr::null_mut()) }.unwrap();
            while alive.load(Ordering::Acquire) != 0 {
                let _ = unsafe {
                    syscall(nr::FUTEX, [alive.as_ptr() as usize, libc::FUTEX_WAIT as usize, 1])
                };
            }
        }
    };
    let glibc = || unsafe {
        let mut id = 0;
        assert_eq!(libc::pthread_create(&mut id, ptr::null(), same, ptr::null_mut()), 0);
        assert_eq!(libc::pthread_join(id, ptr::null_mut()), 0);
    };
    vec![
        Contender::new("floor", 1, floor()),
        Contender::new("bareclone", 1, || {
            unsafe { bareclone::thread::Builder::new().spawn(|| ()) }.unwrap().join()
        }),
        Contender::new("glibc", 1, glibc),
        musl("thread", state),
        Contender::new("std", 1, || std::thread::spawn(|| ()).join().unwrap()),
    ]
}

/// The cheapest process there is, so that the wrapper has the largest share.
pub fn clones() -> Vec<Contender> {
    let args = on_reused_stack(CloneArgs::new(VFORK).exit_signal(Signal::CHLD));
    let top = STACK.with(|stack| stack.lowest_byte() as usize + stack.size());
    let flags = VFORK.bits() as c_int | libc::SIGCHLD;
    let none = ptr::null_mut;
    vec![
        Contender::new("glibc", 1, move || {
            reap(unsafe { libc::clone(nothing, top as _, flags, none()) })
        }),
        Contender::new("clone_raw", 1, move || {
            reap(unsafe { clone_raw(&args, nothing, none()) }.unwrap().as_raw())
        }),
        Contender::new("clone3_raw", 1, move || {
            reap(unsafe { clone3_raw(&args, nothing, none()) }.unwrap().as_raw())
        }),
    ]
}

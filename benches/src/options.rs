//! What single options of a spawn cost, for how long a start holds its caller, and the example programs.

use std::ffi::CStr;
use std::ptr;

use bareclone::{CloneFlags, Command, FdMap, Signal};

use crate::contenders::{ours, reap};
use crate::measure::{Contender, nanoseconds};
use crate::{borrow, c_path, state};

pub fn parent_death() -> Vec<Contender> {
    let plain = Command::new(c_path("exit"));
    let mut init = plain.clone();
    init.namespaces(CloneFlags::NEWUSER | CloneFlags::NEWPID);
    vec![
        ours("plain", 1, &plain),
        ours("parent_death_signal", 1, plain.clone().parent_death_signal(Signal::TERM)),
        ours("NEWPID", 1, &init),
        ours("NEWPID and SIGKILL", 1, init.parent_death_signal(Signal::KILL)),
    ]
}

/// Under a filter that allows everything, with a pipe that was opened last as standard output.
pub fn high_pipe_under_a_filter() -> Vec<Contender> {
    let mut allow =
        libc::sock_filter { code: libc::BPF_RET as u16, jt: 0, jf: 0, k: libc::SECCOMP_RET_ALLOW };
    let program = libc::sock_fprog { len: 1, filter: &raw mut allow };
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program),
            0
        );
    }
    let pipe = &Box::leak(Box::new(std::io::pipe().unwrap())).1;
    let mut command = Command::new(c_path("exit"));
    vec![
        ours("plain", 1, &command),
        ours("high pipe", 1, command.fds(vec![FdMap::new(borrow(pipe), 1)].leak())),
    ]
}

/// Only the call itself is timed, and not the wait that follows.
pub fn time_held() -> Vec<Contender> {
    let path = c_path("exit");
    let start = move || {
        let mut starting = None;
        let time = nanoseconds(|| starting = Command::new(path).start().ok());
        assert!(starting.unwrap().finish().unwrap().wait().unwrap().success());
        time
    };
    let spawn = move || {
        let mut child = None;
        let time = nanoseconds(|| child = Command::new(path).spawn().ok());
        assert!(child.unwrap().wait().unwrap().success());
        time
    };
    let glibc = move || {
        let (argv, mut pid) = ([path.as_ptr().cast_mut(), ptr::null_mut()], 0);
        let time = nanoseconds(|| unsafe {
            assert_eq!(
                libc::posix_spawn(
                    &mut pid,
                    argv[0],
                    ptr::null(),
                    ptr::null(),
                    argv.as_ptr(),
                    &argv[1]
                ),
                0
            );
        });
        reap(pid);
        time
    };
    vec![
        Contender::timing("start", start),
        Contender::timing("spawn", spawn),
        Contender::timing("glibc", glibc),
    ]
}

fn running(name: &'static str, program: &'static CStr, args: &[&'static str]) -> Contender {
    ours(name, 1, Command::new(program).args(args.to_vec().leak()))
}

/// As an ordinary user, with a new root and user, mount, PID, IPC and UTS namespaces.
pub fn sandboxes() -> Vec<Contender> {
    state::cap_tasks(1000);
    // Without this, its own files in /proc belong to root.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 1) }, 0);
    let exit = c_path("exit").to_str().unwrap();
    let tree = [
        "--ro-bind",
        "/usr",
        "/usr",
        "--ro-bind",
        exit,
        "/exit",
        "--proc",
        "/proc",
        "--dev",
        "/dev",
        "/exit",
    ];
    let unshared = ["--unshare-user", "--unshare-pid", "--unshare-ipc", "--unshare-uts"];
    vec![
        running("bwrap", c"bwrap", &[&unshared[..], &tree].concat()),
        running("sandbox", c_path("sandbox"), &[&["-Upiu"], &tree[..]].concat()),
    ]
}

pub fn inits() -> Vec<Contender> {
    let exit = c_path("exit").to_str().unwrap();
    vec![
        running("init", c_path("init"), &["--", exit]),
        running("tini-static", c"tini-static", &["-s", "--", exit]),
        running("catatonit", c"catatonit", &["--", exit]),
    ]
}

//! `suite --role NAME`: what the examples are given to run, in guests that have no shell.

use alloc::vec::Vec;
use core::time::Duration;

use bareclone::rt::{Start, println};
use bareclone::{BorrowedFd, Signal, SignalFd, SignalSet, nr, process};

use crate::support::{self, fs, signals};

pub fn main(start: &Start) -> i32 {
    let args: Vec<_> = start.args().skip(2).map(|arg| arg.to_str().unwrap()).collect();
    match args[..] {
        ["exit", code] => return code.parse().unwrap(),
        ["kill"] => support::kill(process::id(), Signal::KILL),
        ["echo", ..] => println!("{:?} {:?}", &args[1..], start.var("NAME")),
        ["idle"] => idle(),
        ["close", ..] => {
            args[1..]
                .iter()
                .for_each(|fd| _ = sys!(nr::CLOSE, fd.parse::<i32>().unwrap()).unwrap());
            sys!(nr::PPOLL, 0, 0, 0).unwrap();
        }
        ["lines"] => {
            println!("ready");
            let mut line = [0; 16];
            while let len @ 1.. = BorrowedFd::STDIN.read(&mut line).unwrap() {
                println!("got {}", line[..len - 1].escape_ascii());
            }
        }
        ["handle"] => {
            extern "C" fn leave(_: i32) {
                process::exit(6);
            }
            signals::set_action(Signal::TERM, leave as extern "C" fn(i32) as usize);
            idle();
        }
        ["sigwait"] => {
            SignalSet::empty().with(Signal::TERM).block().unwrap();
            println!("ready");
            return if signals::take(Signal::TERM, Duration::from_secs(50)) { 6 } else { 1 };
        }
        ["drowsy"] => {
            let signals = SignalFd::new(SignalSet::empty().with(Signal::TSTP)).unwrap();
            println!("ready");
            assert!(fs::polls_readable(signals.as_fd(), 50));
            SignalSet::empty().wait_timeout(Duration::from_millis(50)).unwrap();
            println!("took {}", signals.read().unwrap().signal());
            idle();
        }
        ["senders"] => {
            let signals = SignalFd::new(SignalSet::empty().with(Signal::INT).with(Signal::TERM));
            println!("ready");
            while let Ok(info) = signals.as_ref().unwrap().read() {
                println!("{} from the kernel: {};", info.signal(), info.sender_uid().is_none());
                if info.signal() == Signal::TERM {
                    break;
                }
            }
        }
        ["family"] => {
            // The second process outlives a SIGUSR1, which /proc then shows as pending.
            let mask = SignalSet::empty().with(Signal::USR1).block().unwrap();
            support::fork(|| idle());
            mask.set_mask().unwrap();
            loop {
                sys!(nr::PPOLL, 0, 0, 0).unwrap();
            }
        }
        ["inherited"] => {
            println!("mask {:#x}, SIGPIPE {}", signals::mask(), signals::action(Signal::PIPE));
        }
        ["listen"] => {
            let named = start.var("LISTEN_PID").map(|pid| pid.to_str().unwrap().parse().unwrap());
            println!("{named:?} {}", named == Some(process::id().as_raw()));
        }
        ["orphans"] => make_orphans(),
        ["interrupt"] => {
            SignalSet::empty().with(Signal::INT).block().unwrap();
            println!("foreground: {}", BorrowedFd::STDIN.is_foreground());
            assert!(signals::take(Signal::INT, Duration::from_secs(50)));
            println!("interrupted");
            return 9;
        }
        ["identify"] => {
            let pids: Vec<_> =
                fs::list("/proc").iter().filter_map(|n| n.parse::<i32>().ok()).collect();
            let (uid, host) = (sys!(nr::GETUID).unwrap(), support::uname(1));
            println!("uid {uid} on {host}, pid {} of {pids:?}", process::id());
        }
        ["where"] => {
            let mut path = [0u8; 256];
            let len = sys!(nr::GETCWD, path.as_mut_ptr(), path.len()).unwrap();
            println!("{} {}", path[..len - 1].escape_ascii(), fs::exists("/suite"));
        }
        ["link", path] => println!("{}", fs::read_link(path).unwrap()),
        ["read", path] => println!("{}", fs::read(path)),
        ["list", path] => {
            let mut names = fs::list(path);
            names.sort();
            println!("{names:?}");
        }
        ["is-open", fd] => return fs::is_open(fd.parse().unwrap()).into(),
        ["remount", path] => {
            let is_refused = super::sandbox_tree::is_remount_refused(path);
            println!("uid {}, refused: {is_refused}", sys!(nr::GETUID).unwrap());
        }
        // As a script's interpreter, it gets the script's path first. The PID follows.
        ["/bin/newuidmap" | "/bin/newgidmap", _, ..] => println!("{}", args[2..].join(" ")),
        _ => panic!("no such role: {args:?}"),
    }
    0
}

fn idle() -> ! {
    println!("ready");
    loop {
        sys!(nr::PPOLL, 0, 0, 0).unwrap();
    }
}

/// Orphans 300 processes, each of which checks who adopts it, and waits until all are reaped.
fn make_orphans() {
    let reaper = sys!(nr::GETPPID).unwrap();
    let (reader, writer) = bareclone::pipe().unwrap();
    let orphaned = support::Latch::new();
    for _ in 0..300 {
        support::in_child(|| {
            support::fork(|| {
                orphaned.wait();
                assert_eq!(sys!(nr::GETPPID), Ok(reaper));
                writer.as_fd().write_all(&process::id().as_raw().to_ne_bytes()).unwrap();
                0
            });
        });
    }
    drop(writer);
    orphaned.open();
    let pids = fs::read_to_end(reader.as_fd()).unwrap();
    for pid in pids.chunks(4).map(|bytes| i32::from_ne_bytes(bytes.try_into().unwrap())) {
        // A zombie still has its PID.
        while sys!(nr::KILL, pid, 0).is_ok() {
            sys!(nr::SCHED_YIELD).unwrap();
        }
    }
    println!("{} reaped", pids.len() / 4);
}

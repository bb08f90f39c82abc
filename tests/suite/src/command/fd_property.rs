//! Random descriptor tables and maps, against a model, on each kind of host.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{Command, Errno, FdMap, OpenFlags, Signal, nr};
use linux_raw_sys::general as k;

use super::kit::*;
use crate::harness::need;
use crate::harness::{Host, host, own_path, temp_dir};
use crate::support::{self, Random, Status, fs, seccomp};

tests! {
    maps_match_the_model,
    maps_match_the_model_without_close_range,
    maps_match_the_model_without_close_range_or_unshare,
    maps_match_the_model_without_close_range_or_a_listing,
    maps_match_the_model_without_clone3,
    maps_match_the_model_without_clone3_or_close_range,
}

/// Few enough that maps overlap, and collide with the descriptors that the library opens for itself.
const NUMBERS: [i32; 13] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 700, 701];

fn maps_match_the_model() {
    run(1, 60, &[]);
}

fn maps_match_the_model_without_close_range() {
    run(2, 15, &[nr::CLOSE_RANGE]);
}

fn maps_match_the_model_without_close_range_or_unshare() {
    run(3, 15, &[nr::CLOSE_RANGE, nr::UNSHARE]);
}

fn maps_match_the_model_without_close_range_or_a_listing() {
    run(4, 15, &[nr::CLOSE_RANGE, nr::GETDENTS64]);
}

fn maps_match_the_model_without_clone3() {
    run(5, 30, &[k::__NR_clone3]);
}

fn maps_match_the_model_without_clone3_or_close_range() {
    run(6, 15, &[k::__NR_clone3, nr::CLOSE_RANGE]);
}

fn run(stream: u64, cases: u64, missing_calls: &[u32]) {
    need::real_kernel();
    support::set_limit(k::RLIMIT_NOFILE, 720, 720);
    fs::open_fds().into_iter().filter(|&fd| fd > 2).for_each(close);
    missing_calls.iter().for_each(|&call| seccomp::fail(call, Errno::NOSYS));
    make_file("opened", "", 0o644);
    for case in 0..if host() == Host::Guest { cases } else { cases * 4 } {
        let seed = (stream << 32 | case).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let log = make_file(format_args!("log-{case}"), "", 0o644);
        let status = support::wait(support::fork(|| try_case(Random(seed), log)));
        let log = fs::read(log);
        let lines: Vec<_> = log.lines().collect();
        let agrees = matches!(lines[..], [_request, expected, seen] if expected == seen);
        assert!(status == Status::Exited(0) && agrees, "case {case}: {status:?}\n{log}");
    }
}

fn close(fd: i32) {
    let _ = sys!(nr::CLOSE, fd);
}

/// This replaces even standard error, so it writes to `log`: the request, the model, and what came.
fn try_case(mut random: Random, log: &str) -> i32 {
    let mut one_in = |count| random.below(count) == 0;
    let [by_fd, in_folder, watches, inherits, is_second] = [3, 3, 3, 4, 2].map(&mut one_in);
    if is_second {
        support::wait(probe(&[]).spawn().unwrap().pid());
    }
    let (mut open_fds, mut model) = (Vec::new(), BTreeMap::new());
    for fd in NUMBERS {
        close(fd);
        if !one_in(4) {
            let flags = if one_in(2) { k::O_CLOEXEC } else { 0 };
            open_fds.push((put(fd, fd, flags), format!("{fd}")));
            if flags == 0 && (inherits || fd < 3) {
                model.insert(fd, format!("{fd}"));
            }
        }
    }
    let mut command = Command::new(own_path());
    if by_fd {
        let program = keep(open(own_path()));
        open_fds.push((program, own_path().rsplit('/').next().unwrap().into()));
        command = Command::from_fd(program, "suite");
    }
    if in_folder {
        command.current_dir_fd(keep(open(temp_dir())));
    }
    if watches {
        command.parent_death_signal(Signal::KILL);
    }

    // Drawing sources without putting them back makes cycles likely.
    let (mut maps, is_permutation) = (Vec::new(), one_in(2));
    for target in NUMBERS {
        let (map, name) = match random.below(12) {
            0 => (FdMap::null(target), Some("null".into())),
            1 => (FdMap::close(target), None),
            2 => {
                let path = if in_folder { "opened" } else { temp("opened") };
                (FdMap::open(path, OpenFlags::RDONLY, 0, target), Some("opened".into()))
            }
            3..10 if !open_fds.is_empty() => {
                let index = random.below(open_fds.len());
                let (fd, name) =
                    if is_permutation { open_fds.remove(index) } else { open_fds[index].clone() };
                (FdMap::new(fd, target), Some(name))
            }
            _ => continue,
        };
        maps.insert(random.below(maps.len() + 1), map);
        model.remove(&target);
        model.extend(name.map(|name| (target, name)));
    }

    let note = |line: &str| {
        let file = fs::open(log, k::O_WRONLY | k::O_APPEND).unwrap();
        file.as_fd().write_all(format!("{}\n", line.trim()).as_bytes()).unwrap();
    };
    note(&format!("{:?} {maps:?}", [by_fd, in_folder, watches, inherits, is_second]));
    note(&model.iter().map(|(fd, name)| format!("{fd}={name} ")).collect::<String>());
    let before = own("fds", "720");
    command.args(asking(&[&format!("to:{log}"), "fds:720"])).inherit_fds(inherits).fds(&maps);
    match command.spawn() {
        Ok(child) => assert_eq!(support::wait(child.pid()), Status::Exited(0)),
        Err(error) => note(&format!("{error}")),
    }
    i32::from(own("fds", "720") != before)
}

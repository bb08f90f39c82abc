//! The rows of the benchmark. `benches/run` puts this beside the programs that it needs.

mod container;
mod contenders;
mod footprint;
mod measure;
mod options;
mod scale;
mod state;
mod threads;

use std::ffi::{CStr, CString};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use bareclone::BorrowedFd;
use contenders::{Spawn, State};
use measure::compare;

const GIB: usize = 1 << 30;
const PLAIN: State = State { descriptors: 0, resident: 0, threads: 1 };
const MANY_FDS: State = State { descriptors: 10_000, ..PLAIN };
const LARGE: State = State { resident: GIB, ..PLAIN };

const ROWS: &[(&str, fn())] = &[
    ("spawn and wait", || spawn(PLAIN, Spawn::Plain, "floor", 400)),
    ("spawn and wait, not pinned", || {
        compare(contenders::spawns(PLAIN, Spawn::Plain), &["floor"], 200, 20)
    }),
    ("output of one job", || jobs("one")),
    ("output of 1,000 jobs at once", || jobs("many")),
    ("spawn, 10,000 descriptors open", || spawn(MANY_FDS, Spawn::Plain, "bareclone", 100)),
    ("spawn, 10,000 descriptors open, a high pipe as stdout", || {
        spawn(MANY_FDS, Spawn::ToPipe, "bareclone", 100)
    }),
    ("spawn, 1 GiB resident", || spawn(LARGE, Spawn::Plain, "floor", 400)),
    ("spawn with a uid change, 1 GiB resident", change_uid),
    ("spawn from two threads at once", || {
        spawn(State { threads: 2, ..PLAIN }, Spawn::Plain, "floor", 100)
    }),
    ("parent-death signal, 10,000 descriptors open", || {
        among_descriptors(options::parent_death, &["plain", "NEWPID"])
    }),
    ("under a filter, 10,000 descriptors open", || {
        among_descriptors(options::high_pipe_under_a_filter, &["plain"])
    }),
    ("under a filter, 10,000 descriptors open, a low number reserved", || {
        bareclone::FdMap::reserve_low_numbers(1).unwrap();
        among_descriptors(options::high_pipe_under_a_filter, &["plain"])
    }),
    ("time for which the caller is held", || {
        state::pin();
        compare(options::time_held(), &["spawn", "glibc"], 400, 20);
    }),
    ("time for which the caller is held, not pinned", || {
        compare(options::time_held(), &["spawn", "glibc"], 200, 20);
    }),
    ("time for which the caller is held, 10,000 descriptors open", || {
        among_descriptors(options::time_held, &["glibc"])
    }),
    ("sandbox with a new root and five namespaces", || {
        state::pin();
        compare(options::sandboxes(), &["bwrap"], 60, 10);
    }),
    ("container of `runc spec`, run to its end", || container::runs(true)),
    ("container of `runc spec`, with no terminal", || container::runs(false)),
    ("init with a program that only exits", || {
        state::pin();
        compare(options::inits(), &["tini-static", "catatonit"], 200, 20);
    }),
    ("thread spawn and join", || {
        state::pin();
        compare(contenders::threads(PLAIN), &["floor", "glibc"], 400, 100);
    }),
    ("thread, detached, from spawn until it has run", || {
        state::pin();
        compare(threads::detached(), &["glibc"], 400, 100);
    }),
    ("thread, safe and with TLS, spawn and join", || {
        state::pin();
        compare(threads::with_storage(), &["glibc"], 400, 100);
    }),
    ("clone with an entry function", || {
        state::pin();
        compare(contenders::clones(), &["glibc"], 1000, 100);
    }),
    ("size", footprint::sizes),
    ("system calls per spawn", footprint::system_calls),
    ("scale: live children", scale::children),
    ("scale: live threads", scale::threads),
    ("scale: arguments", scale::arguments),
    ("scale: mapped descriptors", scale::descriptors),
    ("scale: variables", scale::variables),
    ("scale: mounts", scale::mounts),
    ("scale: starts in flight", scale::starts),
];

fn main() {
    let args: Vec<_> = std::env::args().skip(1).collect();
    // Each row has a process of its own, so that none inherits another's descriptors or memory.
    if let [flag, index] = &args[..]
        && flag == "--row"
    {
        state::allow_many_descriptors();
        return ROWS[index.parse::<usize>().unwrap()].1();
    }
    let is_wanted =
        |title: &str| args.is_empty() || args.iter().any(|filter| title.contains(filter));
    assert!(ROWS.iter().any(|(title, _)| is_wanted(title)), "no row has {args:?} in its title");
    for (index, (title, _)) in ROWS.iter().enumerate().filter(|(_, (title, _))| is_wanted(title)) {
        println!("\n{title}");
        let mut row = std::process::Command::new(program("benches"));
        assert!(row.args(["--row", &index.to_string()]).status().unwrap().success());
    }
}

fn program(name: &str) -> PathBuf {
    std::env::current_exe().unwrap().with_file_name(name)
}

fn c_path(name: &str) -> &'static CStr {
    Box::leak(CString::new(program(name).into_os_string().into_vec()).unwrap().into_boxed_c_str())
}

fn borrow(owner: &impl AsRawFd) -> BorrowedFd<'_> {
    unsafe { BorrowedFd::borrow_raw(owner.as_raw_fd()) }
}

fn spawn(state: State, kind: Spawn, baseline: &str, rounds: usize) {
    if state.threads == 1 {
        state::pin();
    }
    let batch = if state.threads == 1 { 20 } else { 100 };
    compare(contenders::spawns(state, kind), &[baseline], rounds, batch);
}

fn among_descriptors(contenders: fn() -> Vec<measure::Contender>, baselines: &[&str]) {
    state::pin();
    state::open_descriptors(MANY_FDS.descriptors);
    compare(contenders(), baselines, 100, 20);
}

fn jobs(row: &str) {
    state::pin();
    assert!(std::process::Command::new(program("jobs")).arg(row).status().unwrap().success());
}

fn change_uid() {
    if !state::is_root() {
        return println!("  skipped: this needs root");
    }
    state::pin();
    compare(contenders::uid_changes(LARGE), &["bareclone, share_memory"], 20, 10);
}

//! The cost of each item, at a usual size and at ten times that.

use std::fs::File;
use std::os::fd::AsRawFd;

use bareclone::{CloneFlags, Command, FdMap, Mount, nr, syscall, thread};

use crate::measure::{nanoseconds, percentiles};
use crate::{borrow, c_path, state};

/// `work(count, at_peak)` returns its nanoseconds, and calls `at_peak` when it holds the most memory.
/// The cost of no items is taken off the others.
fn per_item(sizes: [usize; 2], rounds: usize, work: impl Fn(usize, &dyn Fn()) -> u64) {
    let rollup = File::open("/proc/self/smaps_rollup").unwrap();
    state::pin();
    state::cap_tasks(12_000);
    let bytes = [0, sizes[0], sizes[1]].map(|count| {
        let peak = std::sync::OnceLock::new();
        work(count, &|| peak.set(state::anonymous_bytes(&rollup)).unwrap());
        *peak.get().unwrap() as f64
    });
    // Twice, so that no size pays for clearing up after another.
    let time = |count| [work(count, &|| ()), work(count, &|| ())][1] as f64;
    let rounds: Vec<_> = (0..rounds)
        .map(|_| {
            let base = time(0);
            sizes.map(|count| (time(count) - base) / count as f64)
        })
        .collect();
    for (index, count) in sizes.into_iter().enumerate() {
        let [time] = percentiles(rounds.iter().map(|round| round[index] / 1e3), [50]);
        let memory = (bytes[index + 1] - bytes[0]) / count as f64;
        println!("  {count:>7}: {time:>8.3} µs and {memory:>6.0} bytes each");
    }
    let [low, middle, high] =
        percentiles(rounds.iter().map(|[small, large]| large / small), [25, 50, 75]);
    println!("  time for each at ten times the size: {middle:.2} × ({low:.2} to {high:.2})");
}

pub fn children() {
    let path = c_path("hold");
    per_item([1000, 10_000], 5, |count, at_peak| {
        let (reader, writer) = std::io::pipe().unwrap();
        let fds = [FdMap::new(borrow(&reader), 0)];
        let mut command = Command::new(path);
        command.fds(&fds);
        nanoseconds(|| {
            let children: Vec<_> = (0..count).map(|_| command.spawn().unwrap()).collect();
            at_peak();
            drop(writer);
            children.into_iter().for_each(|mut child| assert!(child.wait().unwrap().success()));
        })
    });
}

pub fn threads() {
    per_item([1000, 10_000], 9, |count, at_peak| {
        let (reader, writer) = std::io::pipe().unwrap();
        let fd = reader.as_raw_fd() as usize;
        let hold = move || unsafe { syscall(nr::READ, [fd, [0u8].as_mut_ptr() as usize, 1]) };
        nanoseconds(|| {
            let spawn = |_| unsafe { thread::Builder::new().spawn(hold) }.unwrap();
            let handles: Vec<_> = (0..count).map(spawn).collect();
            at_peak();
            drop(writer);
            handles.into_iter().for_each(|handle| assert_eq!(handle.join(), Ok(0)));
        })
    });
}

/// The tables of a spawn of this size stay in the cache of stacks, where they can be weighed.
fn spawn(command: &Command<'_>, at_peak: &dyn Fn()) -> u64 {
    let time = nanoseconds(|| assert!(command.spawn().unwrap().wait().unwrap().success()));
    at_peak();
    time
}

pub fn arguments() {
    let (path, args) = (c_path("exit"), vec![c"argument"; 100_000]);
    per_item([10_000, 100_000], 50, |count, at_peak| {
        spawn(Command::new(path).args(&args[..count]), at_peak)
    });
}

pub fn descriptors() {
    let path = c_path("exit");
    let files: Vec<_> = (0..1000).map(|_| File::open("/dev/null").unwrap()).collect();
    // Each goes to the number of the next, so that all of them overlap.
    let maps: Vec<_> =
        files.iter().map(|file| FdMap::new(borrow(file), file.as_raw_fd() + 1)).collect();
    per_item([100, 1000], 500, |count, at_peak| {
        spawn(Command::new(path).fds(&maps[..count]), at_peak)
    });
}

/// Each replaces one of as many in the environment.
pub fn variables() {
    let (path, list): (_, Vec<_>) =
        (c_path("exit"), (0..10_000).map(|n| format!("NAME_{n}=value")).collect());
    let list: Vec<_> = list.iter().map(String::as_str).collect();
    per_item([1000, 10_000], 50, |count, at_peak| {
        spawn(Command::new(path).environ(&list[..count]).extra_environ(&list[..count]), at_peak)
    });
}

/// Read-only binds in a new root. The time includes the kernel's, to make them and to take them down.
pub fn mounts() {
    let (path, targets): (_, Vec<_>) =
        (c_path("exit"), (0..1000).map(|n| format!("/m/{n}")).collect());
    let binds = targets.iter().map(|target| Mount::bind("/usr", target.as_str()).read_only());
    let list: Vec<_> =
        [Mount::tmpfs("/"), Mount::bind(path, "/exit")].into_iter().chain(binds).collect();
    per_item([100, 1000], 30, |count, at_peak| {
        // The change of user has left this process unable to map its ids.
        assert_eq!(unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 1) }, 0);
        let mut command = Command::new("/exit");
        command.namespaces(CloneFlags::NEWUSER | CloneFlags::NEWNS).map_root_user();
        spawn(command.mounts(&list[..2 + count]), at_peak)
    });
}

/// All are started before the first is finished.
pub fn starts() {
    let path = c_path("exit");
    per_item([100, 1000], 9, |count, at_peak| {
        nanoseconds(|| {
            let all: Vec<_> = (0..count).map(|_| Command::new(path).start().unwrap()).collect();
            at_peak();
            all.into_iter()
                .for_each(|one| assert!(one.finish().unwrap().wait().unwrap().success()));
        })
    });
}

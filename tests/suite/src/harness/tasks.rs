//! Shows where each task of a test is, once the test has run out of time.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Write;
use core::time::Duration;

use bareclone::{Pid, Signal, nr, process, thread};

use crate::support::{self, Latch, Status, fs, sys};

tests! { a_timeout_shows_every_task }

/// A line for each thread of this process's descendants, and of the process group `test`.
/// Under an emulator the system calls are the emulator's own.
pub fn describe(test: Pid) -> String {
    let mut processes = support::children_of(process::id());
    let all = fs::list("/proc").into_iter().filter_map(|name| Pid::from_raw(name.parse().ok()?));
    let mut found: Vec<_> =
        all.filter(|pid| sys!(nr::GETPGID, pid.as_raw()) == Ok(test.as_raw() as usize)).collect();
    found.append(&mut processes);
    while let Some(pid) = found.pop() {
        if !processes.contains(&pid) {
            processes.push(pid);
            found.extend(support::children_of(pid));
        }
    }
    processes.sort_by_key(|pid| pid.as_raw());

    let mut text = String::new();
    for pid in processes {
        for tid in fs::try_list(&format!("/proc/{pid}/task")).unwrap_or_default() {
            let task = format!("{pid}/task/{tid}");
            write!(text, "task {pid}/{tid}").unwrap();
            for name in ["State", "PPid", "TracerPid", "SigBlk", "SigPnd", "ShdPnd"] {
                let value = support::try_status_field(&task, name);
                write!(text, ", {name} {}", value.as_deref().unwrap_or("?")).unwrap();
            }
            for name in ["wchan", "syscall"] {
                let value = fs::try_read(&format!("/proc/{task}/{name}"));
                write!(text, ", {name} {}", value.as_deref().map_or("?", str::trim)).unwrap();
            }
            text.push('\n');
        }
    }
    text
}

fn a_timeout_shows_every_task() {
    let (ready, done) = (Latch::new(), Latch::new());
    let ids = support::shared(core::cell::Cell::new([0; 2]));
    let child = support::fork(|| {
        // In a session of its own, only its parent leads to it.
        let grandchild = support::fork(|| {
            sys!(nr::SETSID).unwrap();
            let thread = unsafe { thread::Builder::new().spawn(move || done.wait()) }.unwrap();
            ids.set([process::id().as_raw(), thread.id().as_raw()]);
            ready.open();
            thread.join();
            0
        });
        i32::from(support::wait(grandchild) != Status::Exited(0))
    });
    ready.wait();
    support::kill(child, Signal::STOP);
    support::wait4(child.as_raw(), linux_raw_sys::general::WUNTRACED).unwrap();
    let text = super::wait_in_time(child, Duration::ZERO).unwrap_err();
    support::kill(child, Signal::CONT);
    done.open();
    assert_eq!(support::wait(child), Status::Exited(0));

    let [grandchild, thread] = ids.get();
    for line in [
        format!("task {child}/{child}, State T (stopped), PPid {},", process::id()),
        format!("task {grandchild}/{grandchild}, State "),
        format!("task {grandchild}/{thread}, State "),
    ] {
        assert!(text.contains(&line), "no '{line}' in:\n{text}");
    }
}

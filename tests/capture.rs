//! `capture` and `to_static`, of the feature `alloc`.

#![cfg(feature = "std")]

use std::time::Duration;

use bareclone::{Capture, Command, Errno, FdMap, OpenFlags, Pid, Signal, Step, process};

const MOMENT: Duration = Duration::from_millis(50);

fn shell(script: &str) -> Command<'static> {
    Command::owned("sh").add_args(["-c", script]).process_group(0).clone()
}

/// The test's name as the only one of a new run, for a test that changes or measures its whole process.
fn alone(name: &str, body: fn()) {
    if std::env::var_os("IS_ALONE").is_some() {
        return body();
    }
    let mut run = std::process::Command::new(std::env::current_exe().unwrap());
    let output = run.args(["--exact", name]).env("IS_ALONE", "1").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"), "{output:?}");
}

/// Waits until the process whose PID is `printed` has ended.
fn until_ended(printed: &[u8]) {
    let path = format!("/proc/{}/stat", str::from_utf8(printed).unwrap().trim());
    let is_running = || std::fs::read_to_string(&path).is_ok_and(|stat| !stat.contains(") Z "));
    assert!((0..6000).any(|_| !is_running() || (std::thread::sleep(MOMENT / 5), false).1));
}

#[test]
fn eight_megabytes_come_back_twice() {
    let input: Vec<_> = (0..2 << 20).flat_map(u32::to_ne_bytes).collect();
    for capture in [Capture::new(), Capture::new().timeout(Duration::MAX)] {
        let job = Command::new("tee").arg("/dev/stderr").capture(capture.input(&input)).unwrap();
        assert!(job.status().success() && !job.timed_out() && !job.truncated());
        assert!(job.stdout() == input && job.stderr() == input);
    }
}

#[test]
fn memory_stays_flat_while_a_gigabyte_passes_the_cap() {
    alone("memory_stays_flat_while_a_gigabyte_passes_the_cap", || {
        let peak = || {
            let status = std::fs::read_to_string("/proc/self/status").unwrap();
            status
                .split("VmHWM:")
                .nth(1)
                .unwrap()
                .split_whitespace()
                .next()
                .unwrap()
                .parse::<usize>()
                .unwrap()
                << 10
        };
        let before = peak();
        let job = shell("head -c 1G /dev/zero; echo done >&2")
            .capture(Capture::new().max_output(1 << 20))
            .unwrap();
        assert_eq!(
            (job.stdout().len(), job.stderr(), job.truncated()),
            (1 << 20, &b"done\n"[..], true)
        );
        assert!(peak() - before < 8 << 20, "{} bytes more", peak() - before);
    });
}

#[test]
fn an_output_of_just_the_cap_is_whole() {
    for (cap, kept, is_truncated) in [(4, &b"abc\n"[..], false), (3, b"abc", true), (0, b"", true)]
    {
        let job = shell("echo abc").capture(Capture::new().max_output(cap)).unwrap();
        assert_eq!((job.stdout(), job.truncated()), (kept, is_truncated));
    }
}

#[test]
fn an_input_that_is_not_read_raises_no_sigpipe() {
    alone("an_input_that_is_not_read_raises_no_sigpipe", || {
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        for script in ["exit 0", "exec <&-; sleep 0.1"] {
            assert!(
                shell(script)
                    .capture(Capture::new().input(&vec![0; 1 << 20]))
                    .unwrap()
                    .status()
                    .success()
            );
        }
    });
}

#[test]
fn a_grandchild_with_the_pipes_holds_nothing_up() {
    for script in ["sleep 600 & echo $! >&2", "yes & echo $! >&2"] {
        let job = shell(script).capture(Capture::new().max_output(100)).unwrap();
        let pid = Pid::from_raw(str::from_utf8(job.stderr()).unwrap().trim().parse().unwrap());
        assert!(job.status().success());
        if script.starts_with("sleep") {
            process::kill(pid.unwrap(), Signal::KILL).unwrap();
        }
        until_ended(job.stderr());
    }
}

#[test]
fn the_deadline_kills_the_group_and_keeps_the_output() {
    // A busy machine may need longer for the shell to get that far.
    let attempt = |doublings| {
        shell("sleep 600 & echo $!; wait")
            .capture(Capture::new().timeout(MOMENT * (1u32 << doublings)))
            .unwrap()
    };
    let job = (0..10)
        .map(attempt)
        .inspect(|job| assert!(job.timed_out()))
        .find(|job| !job.stdout().is_empty())
        .unwrap();
    assert_eq!(job.status().signal(), Some(Signal::KILL));
    until_ended(job.stdout());
}

#[test]
fn an_empty_input_is_an_input() {
    let mut cat = Command::new("cat");
    cat.stdin(std::fs::File::open("/proc/version").unwrap());
    assert!(cat.capture(Capture::new()).unwrap().stdout().starts_with(b"Linux"));
    assert_eq!(cat.capture(Capture::new().input("")).unwrap().stdout(), b"");
}

#[test]
fn a_job_that_reads_its_own_output_does_not_hold_off_the_deadline() {
    // After each write, the two readers race for it. A read that blocked would never return.
    let script =
        "cat /dev/stdout >/dev/null & for n in 1 2 3 4 5 6 7 8; do echo; done; exec sleep 600";
    for _ in 0..40 {
        assert!(shell(script).capture(Capture::new().timeout(MOMENT / 5)).unwrap().timed_out());
    }
}

/// The job's own child becomes its tracer, and holds the status back until its input ends.
#[test]
fn a_tracer_does_not_hold_off_the_deadline() {
    let (reader, writer) = bareclone::pipe().unwrap();
    let maps = [FdMap::new(&reader, 0)];
    let become_traced = || unsafe {
        let (job, mut ends) = (libc::getpid(), [0; 2]);
        libc::pipe(ends.as_mut_ptr());
        libc::prctl(libc::PR_SET_PTRACER, -1isize);
        if libc::syscall(libc::SYS_clone, libc::SIGCHLD, 0, 0, 0, 0) == 0 {
            libc::syscall(libc::SYS_ptrace, libc::PTRACE_SEIZE, job, 0, 0);
            (3..1024).for_each(|fd| _ = libc::close(fd));
            libc::read(0, ends.as_mut_ptr().cast(), 1);
            libc::_exit(0);
        }
        libc::close(ends[1]);
        libc::read(ends[0], ends.as_mut_ptr().cast(), 1);
        Ok(())
    };
    let mut command = Command::new("sleep");
    unsafe { command.arg("600").fds(&maps).pre_exec(&become_traced) };
    let job = command.capture(Capture::new().timeout(MOMENT * 4)).unwrap();
    assert!(job.timed_out() && job.status().signal() == Some(Signal::KILL));
    drop(writer);
}

#[test]
fn a_child_that_is_held_in_the_callers_table_is_replaced() {
    alone("a_child_that_is_held_in_the_callers_table_is_replaced", replace_a_held_child);
}

fn replace_a_held_child() {
    // In this thread and its children, `close_range` with a flag waits for an answer that never comes.
    let op = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let (load, equals) =
        (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, libc::BPF_JMP | libc::BPF_JEQ);
    let mut filter = [
        op(load, 0, 0),
        op(equals, 3, libc::SYS_close_range as u32),
        op(load, 0, if cfg!(target_endian = "big") { 36 } else { 32 }),
        op(equals, 1, libc::CLOSE_RANGE_UNSHARE),
        op(libc::BPF_RET, 0, libc::SECCOMP_RET_USER_NOTIF),
        op(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: 6, filter: filter.as_mut_ptr() };
    let listener = unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        let (mode, flags) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER);
        libc::syscall(libc::SYS_seccomp, mode, flags, &raw const program)
    };
    assert!(listener > 0);
    let job = shell("echo once").capture(Capture::new().timeout(Duration::from_secs(50))).unwrap();
    assert_eq!((job.status().code(), job.stdout()), (Some(0), &b"once\n"[..]));
    assert_eq!(std::fs::read_to_string("/proc/thread-self/children").unwrap(), "");
}

#[test]
fn the_deadline_covers_the_start() {
    let fifo = format!("{}/never-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    assert!(Command::new("mkfifo").arg(&fifo).status().unwrap().success());
    let maps = [FdMap::open(&fifo, OpenFlags::RDONLY, 0, 5)];
    let job = Command::new("true").fds(&maps).capture(Capture::new().timeout(MOMENT));
    std::fs::remove_file(&fifo).unwrap();
    assert!(job.is_ok_and(|job| job.timed_out() && job.status().signal() == Some(Signal::KILL)));
}

#[test]
fn a_static_command_outlives_what_it_was_made_of() {
    let kept = {
        let (mut words, version) = (
            ["-c", "head -c 5 <&7; echo $A $PWD"].map(String::from),
            std::fs::File::open("/proc/version").unwrap(),
        );
        let (maps, variables) = ([FdMap::new(&version, 7)], [String::from("A=1")]);
        let kept = Command::new("sh")
            .args(&words)
            .environ(&variables)
            .fds(&maps)
            .current_dir(&String::from("/proc"))
            .to_static();
        words.iter_mut().for_each(|word| word.make_ascii_uppercase());
        kept.unwrap().clone()
    };
    let output = std::thread::spawn(move || kept.output()).join().unwrap();
    assert_eq!(output.unwrap().stdout, b"Linux1 /proc\n");
    let error = unsafe { Command::new("true").pre_exec(&|| Ok(())).to_static() }.unwrap_err();
    assert_eq!((error.step(), error.errno()), (Step::Hook, Errno::INVAL));
}

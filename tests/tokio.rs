//! The feature `tokio`.

#![cfg(feature = "tokio")]

use std::time::Duration;

use bareclone::{BorrowedFd, Capture, Command, Errno, FdMap, OpenFlags, Signal, Stdio};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::pipe::{Receiver, Sender};
use tokio::time::{sleep, timeout};

const MOMENT: Duration = Duration::from_millis(20);

/// On one thread, which so has every child. It fails if any is left, running or as a zombie.
fn run(test: impl Future<Output = ()> + Send) {
    let children = || std::fs::read_to_string("/proc/thread-self/children").unwrap();
    let to_the_end = async {
        test.await;
        while !children().is_empty() {
            sleep(MOMENT).await;
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { timeout(Duration::from_secs(60), to_the_end).await }).unwrap();
}

#[test]
fn the_pipes_are_tokios() {
    run(async {
        let mut command = Command::new("cat");
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn_async().await.unwrap();
        Sender::try_from(child.stdin.take().unwrap()).unwrap().write_all(b"hi").await.unwrap();
        let mut text = String::new();
        Receiver::try_from(child.stdout.take().unwrap())
            .unwrap()
            .read_to_string(&mut text)
            .await
            .unwrap();
        assert_eq!((child.wait_async().await.unwrap().code(), &*text), (Some(0), "hi"));
    });
}

#[test]
fn each_future_gives_what_its_blocking_twin_does() {
    run(async {
        let (input, mut tee) = (vec![7; 1 << 20], Command::new("tee"));
        let limits = Capture::new().input(&input).max_output(500_000);
        assert_eq!(tee.arg("/dev/stderr").capture_async(limits).await, tee.capture(limits));
        let mut shell = Command::new("sh");
        assert_eq!(
            shell.args(&["-c", "echo a; echo b >&2; exit 3"]).output_async().await,
            shell.output()
        );
        assert_eq!(
            Command::new("/no/such").output_async().await.unwrap_err().errno(),
            Errno::NOENT
        );
    });
}

#[test]
fn a_flood_does_not_hold_off_the_deadline() {
    run(async {
        let job = Command::new("yes")
            .capture_async(Capture::new().max_output(4).timeout(MOMENT))
            .await
            .unwrap();
        assert!(job.timed_out() && job.status().signal() == Some(Signal::KILL));
    });
}

#[test]
fn a_future_that_is_dropped_leaves_no_child() {
    let fifo = format!("{}/stuck-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    assert!(Command::new("mkfifo").arg(&fifo).status().unwrap().success());
    let maps = [FdMap::open(&fifo, OpenFlags::RDONLY, 0, 5)];
    run(async {
        let sleeper = Command::new("sleep").args(&["600"]).clone();
        let stuck = sleeper.clone().fds(&maps).clone();
        assert!(timeout(MOMENT, stuck.spawn_async()).await.is_err());
        for (command, limit) in [(&sleeper, Duration::ZERO), (&sleeper, MOMENT), (&stuck, MOMENT)] {
            assert!(timeout(limit, command.output_async()).await.is_err());
            assert!(timeout(limit, command.capture_async(Capture::new())).await.is_err());
        }
    });
    run(async {
        let mut stuck = Command::new("true");
        assert!(
            stuck
                .fds(&maps)
                .capture_async(Capture::new().timeout(MOMENT))
                .await
                .unwrap()
                .timed_out()
        );
        assert_eq!(std::fs::read_to_string("/proc/thread-self/children").unwrap(), "");
    });
    std::fs::remove_file(&fifo).unwrap();
}

#[test]
fn a_pending_future_holds_no_reserved_number() {
    let fifo = format!("{}/pending-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    assert!(Command::new("mkfifo").arg(&fifo).status().unwrap().success());
    FdMap::reserve_low_numbers(1).unwrap();
    let (_, writer) = rustix::pipe::pipe_with(rustix::pipe::PipeFlags::CLOEXEC).unwrap();
    let high = rustix::io::fcntl_dupfd_cloexec(writer, 900).unwrap();
    let maps = [FdMap::new(BorrowedFd::of(&high), 5), FdMap::open(&fifo, OpenFlags::RDONLY, 0, 6)];
    run(async {
        let command = Command::new("true").fds(&maps).clone();
        let mut future = std::pin::pin!(command.spawn_async());
        assert!(timeout(MOMENT, &mut future).await.is_err());
        let link = |fd: i32| std::fs::read_link(format!("/proc/self/fd/{fd}")).ok();
        assert!((0..256).all(|fd| link(fd) != link(900)));
    });
    std::fs::remove_file(&fifo).unwrap();
}

#[test]
fn a_wait_can_be_dropped_and_so_can_the_handle() {
    run(async {
        let mut child = Command::new("sleep").arg("600").spawn_async().await.unwrap();
        assert!(timeout(MOMENT, child.wait_async()).await.is_err());
        child.kill(Signal::TERM).unwrap();
        assert_eq!(child.wait_async().await.unwrap().signal(), Some(Signal::TERM));
        drop(Command::new("sleep").arg("0.1").spawn_async().await.unwrap());
        drop(Command::new("sleep").arg("600").kill_on_drop(true).spawn_async().await.unwrap());
    });
}

//! The `rustix` feature. `tests/run` runs this with rustix's own descriptor types, and with std's.

#![cfg(feature = "rustix")]

use bareclone::{BorrowedFd, Command, Errno, Error, FdMap, OwnedFd, Pid, Signal, Step};
use bareclone::{SignalFd, SignalSet};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fd::{self, AsFd, AsRawFd};
use rustix::pipe::{PipeFlags, pipe_with};
use rustix::{io, process};

fn is_readable(fd: impl AsFd, seconds: i64) -> bool {
    let limit = Timespec { tv_sec: seconds, tv_nsec: 0 };
    poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&limit)).unwrap() == 1
}

#[test]
fn descriptors_convert_both_ways() {
    let (reader, writer) = bareclone::pipe().unwrap();
    let number = writer.as_raw_fd();
    assert_eq!(AsRawFd::as_raw_fd(&writer), number);
    io::write(&writer, b"a").unwrap();
    io::write(writer.as_fd(), b"b").unwrap();
    let writer = fd::OwnedFd::from(writer);
    assert_eq!(fd::BorrowedFd::from(BorrowedFd::from(writer.as_fd())).as_raw_fd(), number);
    BorrowedFd::from(&writer).write_all(b"c").unwrap();
    BorrowedFd::of(&&writer).write_all(b"d").unwrap();
    OwnedFd::from(writer).as_fd().write_all(b"e").unwrap();

    let mut bytes = [0; 8];
    assert_eq!(io::read(&reader, &mut bytes), Ok(5));
    assert_eq!(&bytes[..5], b"abcde");
    // The end comes only if the last owner closed the descriptor.
    assert!(is_readable(&reader, 30));
    assert_eq!(io::read(&reader, &mut bytes), Ok(0));
}

#[test]
fn a_pidfd_polls_once_the_child_has_ended() {
    let (reader, writer) = pipe_with(PipeFlags::CLOEXEC).unwrap();
    let mut child = Command::new("cat").fds(&[FdMap::new(&reader, 0)]).spawn().unwrap();
    assert!(!is_readable(child.pidfd().unwrap(), 0));
    drop(writer);
    assert!(is_readable(child.pidfd().unwrap(), 30));
    assert!(child.try_wait().unwrap().unwrap().success());
}

#[test]
fn a_signalfd_polls_while_a_signal_is_pending() {
    let signals = SignalFd::new(SignalSet::empty().with(Signal::USR2)).unwrap();
    assert!(!is_readable(&signals, 0));
    bareclone::process::raise(Signal::USR2).unwrap();
    assert!(is_readable(&signals, 30));
    assert_eq!(signals.read().unwrap().signal(), Signal::USR2);
    assert!(!is_readable(&signals, 0));
}

#[test]
fn rustix_signals_a_child_by_our_pid_and_signal() {
    let mut child = Command::new("sleep").args(&["30"]).spawn().unwrap();
    process::kill_process(child.pid().into(), Signal::USR1.try_into().unwrap()).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(process::Signal::USR1.into()));
    assert_eq!(Pid::from(process::getpid()).as_raw() as u32, std::process::id());
}

#[test]
fn a_negative_pid_names_no_process() {
    // SAFETY: the type is a transparent non-zero integer. A release build's `from_raw` makes this.
    let negative = unsafe { std::mem::transmute::<i32, process::Pid>(-1) };
    assert_eq!(Pid::from(negative).as_raw(), i32::MAX);
}

#[test]
fn named_signals_convert_and_real_time_ones_are_refused() {
    for signal in (1..=64).map(|number| Signal::from_raw(number).unwrap()) {
        let expected = if signal.as_raw() < 32 { Ok(signal) } else { Err(Errno::INVAL) };
        assert_eq!(process::Signal::try_from(signal).map(Signal::from), expected);
    }
}

#[test]
fn every_errno_converts_both_ways() {
    for errno in (1..=4095).map(|number| Errno::from_raw(number).unwrap()) {
        assert_eq!(io::Errno::from(errno).raw_os_error(), errno.as_raw());
        assert_eq!(Errno::from(io::Errno::from(errno)), errno);
    }
}

#[test]
fn the_question_mark_carries_errors_both_ways() {
    let ours = || -> Result<_, Error> { Ok(io::read(bareclone::pipe()?.1, &mut [0])?) };
    let error = ours().unwrap_err();
    assert_eq!((error.step(), error.errno()), (Step::Syscall, Errno::BADF));
    let theirs = || -> io::Result<_> { Ok(Command::new("/no/such").spawn()?) };
    assert_eq!(theirs().unwrap_err(), io::Errno::NOENT);
}

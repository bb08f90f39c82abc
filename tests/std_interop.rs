//! The `std` feature.

#![cfg(feature = "std")]

use std::ffi::{CString, OsStr, OsString};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{self, AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use bareclone::{BorrowedFd, Command, Errno, Error, FdMap, OwnedFd, Step};

fn output(command: &Command<'_>) -> Vec<u8> {
    let (mut reader, writer) = io::pipe().unwrap();
    let mut child = command.clone().fds(&[FdMap::new(&writer, 1)]).spawn().unwrap();
    drop(writer);
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    assert!(child.wait().unwrap().success());
    bytes
}

#[test]
fn an_io_error_keeps_the_kind_and_the_cause() {
    let spawn = || -> io::Result<_> { Ok(Command::new("true").current_dir("/no/such").spawn()?) };
    let error = spawn().unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::NotFound);
    assert_eq!(error.to_string(), "chdir: no such file or directory (ENOENT)");
    assert_eq!(error.downcast::<Error>().unwrap().step(), Step::Chdir);
    assert_eq!(io::Error::from(Errno::NOSYS).raw_os_error(), Some(Errno::NOSYS.as_raw()));
}

#[test]
fn exit_statuses_are_what_std_would_have_seen() {
    for script in ["exit 0", "exit 200", "kill -TERM $$"] {
        let ours = Command::new("sh").args(&["-c", script]).spawn().unwrap().wait().unwrap();
        let std = std::process::Command::new("sh").args(["-c", script]).status().unwrap();
        assert_eq!(ExitStatus::from(ours), std);
        assert_eq!((ours.code(), ours.signal().map(|s| s.as_raw())), (std.code(), std.signal()));
    }
}

#[test]
fn descriptors_convert_both_ways() {
    let (reader, writer) = bareclone::pipe().unwrap();
    let number = writer.as_raw_fd();
    assert_eq!(AsFd::as_fd(&writer).as_raw_fd(), number);
    let writer = fd::OwnedFd::from(writer);
    let borrowed = BorrowedFd::from(writer.as_fd());
    assert_eq!(fd::BorrowedFd::from(borrowed).as_raw_fd(), number);
    borrowed.write_all(b"one ").unwrap();
    File::from(OwnedFd::from(writer)).write_all(b"two").unwrap();
    // The end comes only if the last owner closed the descriptor.
    assert_eq!(io::read_to_string(File::from(reader)).unwrap(), "one two");
}

#[test]
fn an_event_loop_can_own_the_pidfd() {
    let mut child = Command::new("true").spawn().unwrap();
    let pidfd = child.pidfd().unwrap().as_fd().try_clone_to_owned().unwrap();
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd())).unwrap();
    assert!(info.contains(&format!("Pid:\t{}\n", child.pid())), "{info}");
    child.wait().unwrap();
}

#[test]
fn a_file_serves_as_program_and_as_directory() {
    let (program, directory) = (File::open("/bin/sh").unwrap(), File::open("/proc").unwrap());
    let mut command = Command::from_fd(&program, "sh");
    assert_eq!(output(command.args(&["-c", "pwd"]).current_dir_fd(&directory)), b"/proc\n");
}

#[test]
fn the_environment_is_inherited_only_on_request() {
    let mut expected = Vec::new();
    for (name, value) in std::env::vars_os() {
        expected.extend([name.as_bytes(), b"=", value.as_bytes(), b"\0"].concat());
    }
    let mut command = Command::new("/bin/cat");
    assert_eq!(output(command.args(&["/proc/self/environ"])), b"");
    assert_eq!(output(command.inherit_environ()), expected);
    assert_eq!(output(command.environ(&["A=1"])), b"A=1\0");
}

#[test]
fn strings_of_every_kind_arrive_unchanged() {
    let mut printf = Command::new(Path::new("printf"));
    let strings: Vec<String> = vec!["[%s]".into(), format!("{} $x", 1 + 1), String::new()];
    assert_eq!(output(printf.args(&strings)), b"[2 $x][]");
    let not_text = OsStr::from_bytes(b"\xff\n");
    let (os_strings, paths) = ([OsString::from(not_text)], [PathBuf::from(not_text)]);
    let (c_strings, bytes) = ([CString::new(*b"\xff\n").unwrap()], [b"\xff\n".to_vec()]);
    assert_eq!(output(printf.args(&os_strings)), b"\xff\n");
    assert_eq!(output(printf.args(&paths)), b"\xff\n");
    assert_eq!(output(printf.args(&c_strings)), b"\xff\n");
    assert_eq!(output(printf.args(&bytes)), b"\xff\n");
}

#[test]
fn an_interior_nul_is_an_error() {
    let bad = [String::from("a\0b")];
    let plain = || Command::new("true");
    for (error, step) in [
        (Command::new(&bad[0]).spawn(), Step::Arguments),
        (plain().args(&bad).spawn(), Step::Arguments),
        (plain().environ(&bad).spawn(), Step::Arguments),
        (plain().current_dir(Path::new(&bad[0])).spawn(), Step::Chdir),
    ] {
        let error = error.unwrap_err();
        assert_eq!((error.step(), error.errno()), (step, Errno::INVAL));
    }
}

#[test]
fn a_std_childs_pipes_are_lent_by_reference() {
    let piped = std::process::Stdio::piped;
    let mut cat = std::process::Command::new("cat").stdin(piped()).stdout(piped()).spawn().unwrap();
    let (input, from_cat) = (cat.stdin.take().unwrap(), cat.stdout.take().unwrap());
    let fds = [FdMap::new(&input, 1)];
    Command::new("echo").args(&["hi"]).fds(&fds).spawn().unwrap().wait().unwrap();
    drop(input);
    let mut bytes = [0; 8];
    assert_eq!(BorrowedFd::from(&from_cat).read(&mut bytes), Ok(3));
    assert_eq!(&bytes[..3], b"hi\n");
    assert!(cat.wait().unwrap().success());
}

#[test]
fn any_as_fd_can_be_lent() {
    let directory: Box<dyn AsFd> = Box::new(File::open("/proc").unwrap());
    for lent in [BorrowedFd::of(&directory), BorrowedFd::of(&*directory)] {
        assert_eq!(output(Command::new("pwd").current_dir_fd(lent)), b"/proc\n");
    }
}

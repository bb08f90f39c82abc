//! Programs that must mean the same whichever features are on. `tests/run` tries each combination.

use bareclone::{BorrowedFd, Command, Errno, FdMap, OwnedFd, Pid, Signal};

/// A user's own descriptor type. A conversion for every `AsFd` would collide with its `From`.
struct Log(OwnedFd);

impl std::os::fd::AsFd for Log {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        // SAFETY: `self` owns the descriptor.
        unsafe { std::os::fd::BorrowedFd::borrow_raw(self.0.as_raw_fd()) }
    }
}

impl<'a> From<&'a Log> for BorrowedFd<'a> {
    fn from(log: &'a Log) -> Self {
        log.0.as_fd()
    }
}

#[test]
fn a_users_own_conversion_stays_in_use() {
    let (reader, writer) = bareclone::pipe().unwrap();
    let log = Log(writer);
    Command::new("echo").fds(&[FdMap::new(&log, 1)]).spawn().unwrap().wait().unwrap();
    drop(log);
    assert_eq!(reader.as_fd().read(&mut [0; 8]), Ok(1));
}

#[test]
fn our_as_fd_wins_over_the_traits() {
    #[allow(unused_imports, reason = "they must change nothing")]
    use {rustix::fd::AsFd as _, std::os::fd::AsFd as _};

    let (reader, _writer) = bareclone::pipe().unwrap();
    let borrowed: BorrowedFd<'_> = reader.as_fd();
    assert_eq!(borrowed.as_raw_fd(), reader.as_raw_fd());
}

/// A comparison with another library's type would make each of these ambiguous.
#[test]
fn a_comparison_infers_its_other_side() {
    fn infer<T: Copy + 'static>(value: &dyn std::any::Any) -> T {
        *value.downcast_ref().unwrap()
    }
    let pid = Pid::from_raw(1).unwrap();
    assert!(pid == infer(&pid) && Signal::HUP == infer(&Signal::HUP));
    assert!(Errno::IO == infer(&Errno::IO));
}

#[cfg(feature = "alloc")]
#[test]
fn owned_strings_are_args() {
    fn code(args: [impl bareclone::Arg; 2]) -> Option<i32> {
        Command::new("sh").args(&args).spawn().unwrap().wait().unwrap().code()
    }
    assert_eq!(code([String::from("-c"), String::from("exit 3")]), Some(3));
    assert_eq!(code([c"-c".to_owned(), c"exit 4".to_owned()]), Some(4));
    assert_eq!(code([b"-c".to_vec(), b"exit 5".to_vec()]), Some(5));
}

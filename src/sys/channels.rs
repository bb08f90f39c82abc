//! Calls by which a caller and its child wait for each other.

use core::sync::atomic::AtomicI32;
use core::time::Duration;
use core::{mem, ptr};

use linux_raw_sys::general as k;
use linux_raw_sys::net::{self, cmsghdr, msghdr};
use static_assertions::assert_eq_size;

use super::wait::timespec;
use super::{BorrowedFd, Errno, OwnedFd, Result, nr, retry, shared_call};

assert_eq_size!(k::__kernel_timespec, [i64; 2]);
assert_eq_size!(k::pollfd, u64);

plain_calls! {
    fn shut_down(socket: BorrowedFd<'_>, how: u32) = SHUTDOWN;
    fn epoll_create(flags: u32) -> OwnedFd = EPOLL_CREATE1;
}

/// The reading end and the writing end, both close-on-exec.
pub(crate) fn pipe() -> Result<[OwnedFd; 2]> {
    let mut ends = [0; 2];
    // SAFETY: the kernel writes two new descriptors.
    unsafe {
        call!(PIPE2, &raw mut ends, k::O_CLOEXEC)?;
        Ok([OwnedFd::from_raw_fd(ends[0]), OwnedFd::from_raw_fd(ends[1])])
    }
}

/// Two connected sockets that keep messages apart, both close-on-exec.
pub(crate) fn socket_pair() -> Result<[OwnedFd; 2]> {
    let (mut ends, kind) = ([0; 2], net::SOCK_SEQPACKET | k::O_CLOEXEC);
    // SAFETY: the kernel writes two new descriptors.
    unsafe {
        call!(SOCKETPAIR, net::AF_UNIX, kind, 0, &raw mut ends)?;
        Ok(ends.map(|fd| OwnedFd::from_raw_fd(fd)))
    }
}

/// [Lifts](OwnedFd::lift) both ends.
#[inline]
pub(crate) fn lift_both([first, second]: [OwnedFd; 2]) -> Result<[OwnedFd; 2]> {
    Ok([first.lift()?, second.lift()?])
}

/// A message of one number, with room for one descriptor.
#[repr(C)]
struct Message {
    rights: cmsghdr,
    fd: i32,
    number: i32,
}

impl Message {
    /// The bytes of the first two fields.
    const RIGHTS_LEN: usize = mem::offset_of!(Self, number);

    fn new(number: i32, fd: i32) -> Self {
        let (cmsg_level, cmsg_type) = (net::SOL_SOCKET as i32, net::SCM_RIGHTS as i32);
        Self { rights: cmsghdr { cmsg_len: Self::RIGHTS_LEN, cmsg_level, cmsg_type }, fd, number }
    }

    /// Makes the system call `call`, which is `sendmsg` or `recvmsg`.
    fn transfer(
        &mut self,
        call: u32,
        socket: BorrowedFd<'_>,
        rights_len: usize,
        flags: u32,
    ) -> Result<usize> {
        let this = &raw mut *self;
        let number = this.wrapping_byte_add(Self::RIGHTS_LEN).cast();
        let mut data = k::iovec { iov_base: number, iov_len: size_of::<i32>() as _ };
        let mut header = msghdr {
            msg_name: ptr::null_mut(),
            msg_namelen: 0,
            msg_iov: (&raw mut data).cast(),
            msg_iovlen: 1,
            msg_control: this.cast(),
            msg_controllen: rights_len,
            msg_flags: 0,
        };
        // SAFETY: the kernel reads or writes the header, and the parts of `self` that it points to.
        retry(|| unsafe {
            shared_call(
                call,
                [socket.as_raw_fd() as usize, &raw mut header as usize, flags as usize],
            )
        })
    }
}

/// Sends `number`, and with it `fd` if there is one and the user may have one more in flight. A peer that
/// has gone is no error, and raises no `SIGPIPE`.
pub(crate) fn send(socket: BorrowedFd<'_>, number: i32, fd: Option<BorrowedFd<'_>>) -> Result {
    let rights_len = if fd.is_some() { Message::RIGHTS_LEN } else { 0 };
    let mut message = Message::new(number, number_of(fd));
    match message.transfer(nr::SENDMSG, socket, rights_len, net::MSG_NOSIGNAL) {
        Ok(_) | Err(Errno::PIPE | Errno::CONNRESET) => Ok(()),
        Err(Errno::TOOMANYREFS) if fd.is_some() => send(socket, number, None),
        Err(errno) => Err(errno),
    }
}

/// Takes what `send` has sent, without waiting, or `None` if there is nothing. The descriptor is
/// close-on-exec and [lifted](OwnedFd::lift), and is left out if no number is free for it.
pub(crate) fn receive(socket: BorrowedFd<'_>) -> Result<Option<(i32, Option<OwnedFd>)>> {
    let (mut message, flags) = (Message::new(0, -1), net::MSG_DONTWAIT | net::MSG_CMSG_CLOEXEC);
    match message.transfer(nr::RECVMSG, socket, Message::RIGHTS_LEN, flags) {
        Ok(0) | Err(Errno::AGAIN | Errno::CONNRESET) => Ok(None),
        Ok(_) => {
            // SAFETY: only the kernel puts a number there, and it is that of a new descriptor.
            let fd = (message.fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(message.fd) });
            Ok(Some((message.number, fd.and_then(|fd| fd.lift().ok()))))
        }
        Err(errno) => Err(errno),
    }
}

/// The kernel passes over a negative number.
fn number_of(fd: Option<BorrowedFd<'_>>) -> i32 {
    fd.map_or(-1, |fd| fd.as_raw_fd())
}

/// Makes `epoll` readable whenever `fd` has one of `events`, or has hung up. It may do so already.
pub(crate) fn epoll_add(epoll: BorrowedFd<'_>, fd: BorrowedFd<'_>, events: u32) -> Result {
    let (epoll, event) = (epoll.as_raw_fd(), k::epoll_event { events, data: 0 });
    // SAFETY: the kernel reads one event.
    match unsafe { call!(EPOLL_CTL, epoll, k::EPOLL_CTL_ADD, fd.as_raw_fd(), &raw const event) } {
        Ok(_) | Err(Errno::EXIST) => Ok(()),
        Err(errno) => Err(errno),
    }
}

/// Waits for at most `timeout`, and says of each descriptor whether it has one of its events, or has hung up.
#[inline]
pub(crate) fn poll_each<const N: usize>(
    fds: [(Option<BorrowedFd<'_>>, u32); N],
    timeout: Duration,
) -> Result<[bool; N]> {
    let mut entries = fds.map(|(fd, events)| poll_entry(fd, events));
    poll_entries(&mut entries, timeout)?;
    Ok(entries.map(|entry| entry.revents != 0))
}

#[inline]
pub(crate) fn poll(fd: BorrowedFd<'_>, events: u32, timeout: Duration) -> Result<bool> {
    poll_entries(&mut [poll_entry(Some(fd), events)], timeout).map(|ready| ready != 0)
}

#[inline]
fn poll_entry(fd: Option<BorrowedFd<'_>>, events: u32) -> k::pollfd {
    k::pollfd { fd: number_of(fd), events: events as i16, revents: 0 }
}

#[inline]
fn poll_entries(entries: &mut [k::pollfd], timeout: Duration) -> Result<usize> {
    let mut limit = timespec(timeout);
    // With no limit, the kernel sets no timer.
    let limit = if timeout.as_secs() == u64::MAX { ptr::null_mut() } else { &raw mut limit };
    // SAFETY: the kernel updates the entries and the limit, if there is one.
    unsafe { call!(PPOLL, entries.as_mut_ptr(), entries.len(), limit) }
}

#[inline]
pub(crate) fn poll_readable(fd: BorrowedFd<'_>, timeout: Duration) -> Result<bool> {
    poll(fd, k::POLLIN, timeout)
}

/// Sleeps until one of the two is readable, and says whether the first is.
pub(crate) fn poll_either(fds: [Option<BorrowedFd<'_>>; 2]) -> Result<bool> {
    retry(|| poll_each(fds.map(|fd| (fd, k::POLLIN)), Duration::MAX)).map(|[first, _]| first)
}

/// Sleeps while `word` is `value`, for at most `timeout`. It may return early.
pub(crate) fn futex_pause(word: &AtomicI32, value: i32, timeout: Duration) -> Result {
    let wait = |number, timeout| {
        // SAFETY: the kernel reads the word and a timeout. The futex is not a private one.
        unsafe { shared_call(number, [word.as_ptr() as usize, 0, value as u32 as usize, timeout]) }
    };
    // Old sandboxes know only the older call, and a 32-bit kernel can be built without it.
    let newer = timespec(timeout);
    let older = [newer.tv_sec as usize, newer.tv_nsec as usize];
    let mut result = wait(k::__NR_futex, older.as_ptr() as usize);
    if result == Err(Errno::NOSYS) && nr::FUTEX != k::__NR_futex {
        result = wait(nr::FUTEX, &raw const newer as usize);
    }
    match result {
        Ok(_) | Err(Errno::AGAIN | Errno::TIMEDOUT) => Ok(()),
        Err(errno) => Err(errno),
    }
}

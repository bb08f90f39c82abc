//! Calls by which a caller and its child wait for each other.

use core::sync::atomic::{AtomicI32, AtomicUsize, Ordering};
use core::time::Duration;
use core::{mem, ptr};

use linux_raw_sys::general as k;
use linux_raw_sys::net::{self, cmsghdr, msghdr};

use super::{Errno, Result, nr, retry, syscall};

/// Two connected stream sockets, both close-on-exec.
pub(crate) fn socket_pair() -> Result<[i32; 2]> {
    let (mut ends, kind) = ([0; 2], net::SOCK_STREAM | k::O_CLOEXEC);
    // SAFETY: the kernel writes two descriptors.
    unsafe { call!(SOCKETPAIR, net::AF_UNIX, kind, 0, &raw mut ends) }.map(|_| ends)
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
    fn transfer(&mut self, call: u32, socket: i32, rights_len: usize, flags: u32) -> Result<usize> {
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
            syscall(call, [socket as usize, &raw mut header as usize, flags as usize])
        })
    }
}

/// Sends `number`, and with it `fd` if there is one and the user may have one more in flight. A peer that
/// has gone is no error, and raises no `SIGPIPE`.
pub(crate) fn send(socket: i32, number: i32, fd: Option<i32>) -> Result {
    let rights_len = if fd.is_some() { Message::RIGHTS_LEN } else { 0 };
    let mut message = Message::new(number, fd.unwrap_or(-1));
    match message.transfer(nr::SENDMSG, socket, rights_len, net::MSG_NOSIGNAL) {
        Ok(_) | Err(Errno::PIPE | Errno::CONNRESET) => Ok(()),
        Err(Errno::TOOMANYREFS) if fd.is_some() => send(socket, number, None),
        Err(errno) => Err(errno),
    }
}

/// Takes what `send` has sent, without waiting. The number is 0 if nothing was sent, whether or not
/// the other end is closed. The descriptor is close-on-exec, and is left out if no number is free for it.
pub(crate) fn receive(socket: i32) -> Result<(i32, Option<i32>)> {
    let (mut message, flags) = (Message::new(0, -1), net::MSG_DONTWAIT | net::MSG_CMSG_CLOEXEC);
    match message.transfer(nr::RECVMSG, socket, Message::RIGHTS_LEN, flags) {
        Ok(_) | Err(Errno::AGAIN) => Ok((message.number, Some(message.fd).filter(|&fd| fd >= 0))),
        Err(errno) => Err(errno),
    }
}

/// Whether the other end of a socket is closed, whatever is left to read.
pub(crate) fn has_hung_up(socket: i32) -> bool {
    let (mut entry, mut no_time) = (k::pollfd { fd: socket, events: 0, revents: 0 }, [0i64; 2]);
    // SAFETY: the kernel updates one entry and the timeout.
    unsafe { call!(PPOLL, &raw mut entry, 1, no_time.as_mut_ptr()) == Ok(1) }
}

plain_calls! {
    fn shut_down(socket: i32, how: u32) = SHUTDOWN;
    fn epoll_create(flags: u32) -> i32 = EPOLL_CREATE1;
}

/// Makes `epoll` readable whenever `fd` has one of `events`, or has hung up. It may do so already.
pub(crate) fn epoll_add(epoll: i32, fd: i32, events: u32) -> Result {
    let event = k::epoll_event { events, data: 0 };
    // SAFETY: the kernel reads one event.
    match unsafe { call!(EPOLL_CTL, epoll, k::EPOLL_CTL_ADD, fd, &raw const event) } {
        Ok(_) | Err(Errno::EXIST) => Ok(()),
        Err(errno) => Err(errno),
    }
}

/// Sleeps until one of the two is readable, and says whether the first is.
pub(crate) fn poll_either(fds: [i32; 2]) -> Result<bool> {
    let mut entries = fds.map(|fd| k::pollfd { fd, events: k::POLLIN as i16, revents: 0 });
    // SAFETY: the kernel updates two entries.
    retry(|| unsafe { call!(PPOLL, &raw mut entries, 2) })?;
    Ok(entries[0].revents != 0)
}

/// Makes a request about a write lock on the whole of `fd`, and returns the kind of lock in the answer.
pub(crate) fn record_lock(fd: i32, request: u32) -> Result<u32> {
    // SAFETY: the structure is plain integers, and the kernel reads or updates one.
    unsafe {
        let mut lock = k::flock { l_type: k::F_WRLCK as i16, ..mem::zeroed() };
        call!(FCNTL, fd, request, &raw mut lock).map(|_| lock.l_type as u32)
    }
}

/// Sleeps while `word` is `value`, for at most `timeout`, which is under a second. It may return early.
pub(crate) fn futex_pause(word: &AtomicI32, value: i32, timeout: Duration) {
    let wait = |number, timeout| {
        // SAFETY: the kernel reads the word and a timeout. The futex is not a private one.
        unsafe { syscall(number, [word.as_ptr() as usize, 0, value as u32 as usize, timeout]) }
    };
    // Old sandboxes know only the older call, and a 32-bit kernel can be built without it.
    let nanos = timeout.subsec_nanos();
    let (older, newer) = ([0, nanos as usize], [0, u64::from(nanos)]);
    if wait(k::__NR_futex, older.as_ptr() as usize) == Err(Errno::NOSYS)
        && nr::FUTEX != k::__NR_futex
    {
        let _ = wait(nr::FUTEX, newer.as_ptr() as usize);
    }
}

/// Makes `word` a robust futex that the calling thread holds. At its exec or its end, the kernel
/// clears the bits of `FUTEX_TID_MASK` there and wakes a waiter, even in another address space.
///
/// # Safety
/// `head` and `word` stay until then.
pub(crate) unsafe fn hold_robust_futex(head: &[AtomicUsize; 3], word: &AtomicI32) -> Result {
    // An empty list, an offset of 0, and the one lock as the pending operation.
    head[0].store(head.as_ptr() as usize, Ordering::Relaxed);
    head[2].store(word.as_ptr() as usize, Ordering::Relaxed);
    word.store(super::gettid()? | k::FUTEX_WAITERS as i32, Ordering::Release);
    // SAFETY: the caller's contract.
    unsafe { syscall(k::__NR_set_robust_list, [head.as_ptr() as usize, size_of_val(head)]) }
        .map(drop)
}

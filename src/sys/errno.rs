//! The kernel's error numbers.

use core::fmt;
use core::num::NonZeroI32;

/// An error number from the kernel. It prints as its name.
///
/// The constants are the C names without the `E`. Their values differ by port.
///
/// ```
/// use bareclone::Errno;
///
/// assert_eq!(Errno::INVAL.as_raw(), 22);
/// assert_eq!(Errno::INVAL.to_string(), "EINVAL");
/// assert_eq!(Errno::INVAL.message(), "invalid argument");
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Errno(
    /// Negative, as a system call returns it.
    NonZeroI32,
);

const MAX: i32 = 4095;

impl Errno {
    /// The error with this number, if it is in the kernel's range of 1 to 4095.
    #[inline]
    pub const fn from_raw(number: i32) -> Option<Self> {
        match number {
            // SAFETY: it is in that range.
            1..=MAX => Some(unsafe { Self::from_raw_unchecked(number) }),
            _ => None,
        }
    }

    /// # Safety
    /// The number is from 1 to 4095.
    #[inline(always)]
    pub(crate) const unsafe fn from_raw_unchecked(number: i32) -> Self {
        // SAFETY: the caller's contract.
        Self(unsafe { NonZeroI32::new_unchecked(-number) })
    }

    /// The positive number, as C's `errno` would hold it.
    #[inline]
    pub const fn as_raw(self) -> i32 {
        -self.0.get()
    }

    /// What the error means, in a few lower-case words.
    pub fn message(self) -> &'static str {
        self.texts().map_or("unknown error", |(_, message)| message)
    }

    /// Splits what a system call returned into a value or an error.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn check(result: usize) -> Result<usize, Self> {
        match result >= -MAX as usize {
            // SAFETY: it is in the range of errors.
            true => Err(Self(unsafe { NonZeroI32::new_unchecked(result as i32) })),
            false => Ok(result),
        }
    }
}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.texts() {
            Some((name, _)) => f.pad(name),
            None => write!(f, "errno {}", self.as_raw() as u32),
        }
    }
}

impl fmt::Debug for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl core::error::Error for Errno {}

/// The text with this index, among texts that each end in a NUL.
fn nth_text(texts: &'static str, index: usize) -> &'static str {
    let text = texts.as_bytes().split(|&byte| byte == 0).nth(index).unwrap_or_default();
    // SAFETY: a string that is cut at an ASCII character stays UTF-8.
    unsafe { str::from_utf8_unchecked(text) }
}

macro_rules! errnos {
    ($($name:ident = $c_name:ident $message:literal,)*) => {
        impl Errno {
            $(
                #[doc = concat!("`", stringify!($c_name), "`: ", $message, ".")]
                pub const $name: Self = Self::from_raw(linux_raw_sys::errno::$c_name as i32).unwrap();
            )*

            fn texts(self) -> Option<(&'static str, &'static str)> {
                // One string and a search take a tenth of the space of a `match`.
                const TEXTS: &str = concat!($(stringify!($c_name), "\0", $message, "\0"),*);
                const NUMBERS: &[u16] = &[$(Errno::$name.as_raw() as u16),*];
                let index = NUMBERS.iter().position(|&known| self.as_raw() == known.into())?;
                Some((nth_text(TEXTS, 2 * index), nth_text(TEXTS, 2 * index + 1)))
            }
        }
    };
}

errnos! {
    PERM = EPERM "operation not permitted",
    NOENT = ENOENT "no such file or directory",
    SRCH = ESRCH "no such process",
    INTR = EINTR "interrupted by a signal",
    IO = EIO "input or output failed",
    NXIO = ENXIO "no such device or address",
    TOOBIG = E2BIG "argument list too long",
    NOEXEC = ENOEXEC "not an executable format",
    BADF = EBADF "bad file descriptor",
    CHILD = ECHILD "no such child",
    AGAIN = EAGAIN "resource temporarily unavailable",
    NOMEM = ENOMEM "out of memory",
    ACCES = EACCES "permission denied",
    FAULT = EFAULT "bad address",
    NOTBLK = ENOTBLK "not a block device",
    BUSY = EBUSY "resource is busy",
    EXIST = EEXIST "already exists",
    XDEV = EXDEV "crosses file systems",
    NODEV = ENODEV "no such device",
    NOTDIR = ENOTDIR "not a directory",
    ISDIR = EISDIR "is a directory",
    INVAL = EINVAL "invalid argument",
    NFILE = ENFILE "too many open files in the system",
    MFILE = EMFILE "too many open files",
    NOTTY = ENOTTY "not a terminal, or the wrong ioctl",
    TXTBSY = ETXTBSY "executable file is busy",
    FBIG = EFBIG "file too large",
    NOSPC = ENOSPC "no space left",
    SPIPE = ESPIPE "cannot seek",
    ROFS = EROFS "read-only file system",
    MLINK = EMLINK "too many links",
    PIPE = EPIPE "broken pipe",
    DOM = EDOM "argument outside the domain",
    RANGE = ERANGE "result out of range",
    DEADLK = EDEADLK "would deadlock",
    NAMETOOLONG = ENAMETOOLONG "name too long",
    NOLCK = ENOLCK "out of locks",
    NOSYS = ENOSYS "system call not available",
    NOTEMPTY = ENOTEMPTY "directory not empty",
    LOOP = ELOOP "too many symbolic links",
    NOMSG = ENOMSG "no such message",
    IDRM = EIDRM "identifier was removed",
    CHRNG = ECHRNG "channel out of range",
    L2NSYNC = EL2NSYNC "level 2 is out of step",
    L3HLT = EL3HLT "level 3 halted",
    L3RST = EL3RST "level 3 was reset",
    LNRNG = ELNRNG "link number out of range",
    UNATCH = EUNATCH "no protocol driver attached",
    NOCSI = ENOCSI "no CSI structure",
    L2HLT = EL2HLT "level 2 halted",
    BADE = EBADE "bad exchange",
    BADR = EBADR "bad request descriptor",
    XFULL = EXFULL "exchange is full",
    NOANO = ENOANO "no anode",
    BADRQC = EBADRQC "bad request code",
    BADSLT = EBADSLT "bad slot",
    BFONT = EBFONT "bad font file",
    NOSTR = ENOSTR "not a stream",
    NODATA = ENODATA "no data",
    TIME = ETIME "timer ran out",
    NOSR = ENOSR "out of stream resources",
    NONET = ENONET "not on the network",
    NOPKG = ENOPKG "package is missing",
    REMOTE = EREMOTE "object is remote",
    NOLINK = ENOLINK "link was cut",
    ADV = EADV "advertising failed",
    SRMNT = ESRMNT "srmount failed",
    COMM = ECOMM "sending failed",
    PROTO = EPROTO "protocol error",
    MULTIHOP = EMULTIHOP "more than one hop",
    DOTDOT = EDOTDOT "RFS error",
    BADMSG = EBADMSG "bad message",
    OVERFLOW = EOVERFLOW "value too large for its type",
    NOTUNIQ = ENOTUNIQ "name is not unique on the network",
    BADFD = EBADFD "descriptor is in a bad state",
    REMCHG = EREMCHG "remote address changed",
    LIBACC = ELIBACC "shared library is out of reach",
    LIBBAD = ELIBBAD "shared library or interpreter is corrupt",
    LIBSCN = ELIBSCN ".lib section is corrupt",
    LIBMAX = ELIBMAX "too many shared libraries",
    LIBEXEC = ELIBEXEC "cannot run a shared library",
    ILSEQ = EILSEQ "bad byte sequence",
    RESTART = ERESTART "call has to be restarted",
    STRPIPE = ESTRPIPE "stream pipe error",
    USERS = EUSERS "too many users",
    NOTSOCK = ENOTSOCK "not a socket",
    DESTADDRREQ = EDESTADDRREQ "destination address is missing",
    MSGSIZE = EMSGSIZE "message too long",
    PROTOTYPE = EPROTOTYPE "wrong protocol for the socket",
    NOPROTOOPT = ENOPROTOOPT "no such protocol option",
    PROTONOSUPPORT = EPROTONOSUPPORT "unsupported protocol",
    SOCKTNOSUPPORT = ESOCKTNOSUPPORT "unsupported socket type",
    OPNOTSUPP = EOPNOTSUPP "operation not supported",
    PFNOSUPPORT = EPFNOSUPPORT "unsupported protocol family",
    AFNOSUPPORT = EAFNOSUPPORT "unsupported address family",
    ADDRINUSE = EADDRINUSE "address in use",
    ADDRNOTAVAIL = EADDRNOTAVAIL "address not available",
    NETDOWN = ENETDOWN "network is down",
    NETUNREACH = ENETUNREACH "network is unreachable",
    NETRESET = ENETRESET "network reset the connection",
    CONNABORTED = ECONNABORTED "connection aborted",
    CONNRESET = ECONNRESET "peer reset the connection",
    NOBUFS = ENOBUFS "out of buffer space",
    ISCONN = EISCONN "already connected",
    NOTCONN = ENOTCONN "not connected",
    SHUTDOWN = ESHUTDOWN "socket was shut down",
    TOOMANYREFS = ETOOMANYREFS "too many references",
    TIMEDOUT = ETIMEDOUT "timed out",
    CONNREFUSED = ECONNREFUSED "connection refused",
    HOSTDOWN = EHOSTDOWN "host is down",
    HOSTUNREACH = EHOSTUNREACH "host is unreachable",
    ALREADY = EALREADY "already in progress",
    INPROGRESS = EINPROGRESS "now in progress",
    STALE = ESTALE "stale file handle",
    UCLEAN = EUCLEAN "file system needs repair",
    NOTNAM = ENOTNAM "not a XENIX named file",
    NAVAIL = ENAVAIL "no XENIX semaphores",
    ISNAM = EISNAM "is a XENIX named file",
    REMOTEIO = EREMOTEIO "remote input or output failed",
    DQUOT = EDQUOT "over the disk quota",
    NOMEDIUM = ENOMEDIUM "no medium",
    MEDIUMTYPE = EMEDIUMTYPE "wrong kind of medium",
    CANCELED = ECANCELED "canceled",
    NOKEY = ENOKEY "no such key",
    KEYEXPIRED = EKEYEXPIRED "key expired",
    KEYREVOKED = EKEYREVOKED "key was revoked",
    KEYREJECTED = EKEYREJECTED "key was rejected",
    OWNERDEAD = EOWNERDEAD "owner died",
    NOTRECOVERABLE = ENOTRECOVERABLE "state cannot be recovered",
    RFKILL = ERFKILL "radio is switched off",
    HWPOISON = EHWPOISON "memory has a hardware fault",
}

//! What went wrong, at which step, and why.
//!
//! An `Error` holds a few numbers, in one word. The tables and texts that turn them into a cause are read
//! only by `Display`, so with LTO a program that prints no error links none of them. One that does links
//! those of the options that it uses.

mod cause;
mod linked;
mod packed;
mod refusal;
mod request;
mod rules;
mod step;
#[rustfmt::skip]
mod texts;

use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;
use core::{fmt, ptr};

use static_assertions::{assert_eq_size, assert_impl_all};

pub(crate) use self::cause::Cause;
use self::packed::Packed;
pub(crate) use self::request::Facts;
pub use self::step::Step;
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys::Errno;

/// A failure, with its [step](Self::step), its [errno](Self::errno) and, when printed, its cause.
///
/// Where several causes are possible the text lists them. The wording is for people, and may change.
///
/// ```
/// use bareclone::{Command, Errno, Step};
///
/// let error = Command::new(c"/bin/true").current_dir(c"/no/such").spawn().unwrap_err();
/// assert_eq!((error.step(), error.errno()), (Step::Chdir, Errno::NOENT));
/// assert_eq!(error.to_string(), "chdir: no such file or directory (ENOENT)");
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Error(Packed);

assert_eq_size!(Result<(), Error>, u64);
assert_impl_all!(Error: Send, Sync, Copy);

type WriteCause = fn(&Error, &mut fmt::Formatter<'_>) -> fmt::Result;

static FLAG_CAUSES: AtomicPtr<WriteCause> = AtomicPtr::new(ptr::null_mut());

impl Error {
    /// Explains an error of [`clone_raw`](crate::clone_raw) or [`clone_fork`](crate::clone_fork).
    ///
    /// Call it right away: it looks at the caller's PID and capabilities.
    ///
    /// ```
    /// use bareclone::{CloneArgs, CloneFlags, Error, clone_fork};
    ///
    /// let args = CloneArgs::new(CloneFlags::NEWUSER | CloneFlags::FS);
    /// // SAFETY: the kernel refuses this, so there is no child.
    /// let errno = unsafe { clone_fork(&args) }.unwrap_err();
    /// let text = Error::from_clone(&args, errno).to_string();
    /// assert_eq!(text, "clone: NEWUSER cannot be combined with FS (EINVAL)");
    /// ```
    pub fn from_clone(args: &CloneArgs, errno: Errno) -> Self {
        Self::link_flag_causes();
        Self::refused(Step::Clone, args, errno, Facts::RAW | Facts::LEGACY)
    }

    /// As [`from_clone`](Self::from_clone), for [`clone3_raw`](crate::clone3_raw) and
    /// [`clone3_fork`](crate::clone3_fork).
    pub fn from_clone3(args: &CloneArgs, errno: Errno) -> Self {
        Self::link_flag_causes();
        Self::refused(Step::Clone3, args, errno, Facts::RAW)
    }

    /// The kernel's error, or the one that it gives for the like of what the library refused.
    #[inline]
    pub const fn errno(&self) -> Errno {
        self.0.errno()
    }

    /// What was being done.
    #[inline]
    pub const fn step(&self) -> Step {
        self.0.step()
    }

    /// The index of the entry that failed, in the list that [`mounts`](crate::Command::mounts),
    /// [`write_proc`](crate::Command::write_proc) or [`fds`](crate::Command::fds) was given. The
    /// [step](Self::step) says which. [`Command::explain`](crate::Command::explain) names the entry.
    #[inline]
    pub const fn entry(&self) -> Option<usize> {
        match self.step() {
            Step::Mount | Step::WriteProc | Step::Open | Step::Descriptors => {
                (self.0.to_words()[1] as usize).checked_sub(1)
            }
            _ => None,
        }
    }

    /// An error of the entry with this index, in the list of `step`.
    pub(crate) fn in_entry(self, step: Step, index: usize) -> Self {
        let [low, _] = self.or_at(step).to_words();
        Self::from_words([low, index as u32 + 1]).unwrap_or(self)
    }

    #[inline]
    pub(crate) const fn new(step: Step, errno: Errno, cause: Cause) -> Self {
        Self(Packed::new(step, errno, cause))
    }

    /// For `map_err`.
    #[inline]
    pub(crate) fn at(step: Step) -> impl Fn(Errno) -> Self {
        move |errno| Self::new(step, errno, Cause::Unknown)
    }

    /// Gives `step` to an error that was made from a bare errno.
    #[inline]
    pub(crate) fn or_at(self, step: Step) -> Self {
        if self.step() == Step::Syscall { Self::at(step)(self.errno()) } else { self }
    }

    #[inline]
    pub(crate) const fn invalid(step: Step, cause: Cause) -> Self {
        Self::new(step, Errno::INVAL, cause)
    }

    /// A clone that the library refuses for its `flags`.
    #[inline]
    pub(crate) const fn bad_flags(flags: CloneFlags, cause: Cause) -> Self {
        Self(Packed::new(Step::Clone, Errno::INVAL, cause).with_request(flags, Facts::empty()))
    }

    #[inline]
    pub(crate) fn refused(step: Step, args: &CloneArgs, errno: Errno, facts: Facts) -> Self {
        Self(Packed::refusal(step, errno, false)).about(args, facts)
    }

    #[inline]
    pub(crate) fn without_clone3(args: &CloneArgs, errno: Errno) -> Self {
        Self(Packed::refusal(Step::Clone3, errno, true)).about(args, Facts::empty())
    }

    #[cold]
    #[inline(never)]
    fn about(self, args: &CloneArgs, mut facts: Facts) -> Self {
        facts.set(Facts::EXIT_SIGNAL, args.exit_signal != 0);
        // There are more only where a user has chosen the flags.
        if !FLAG_CAUSES.load(Relaxed).is_null() {
            facts |= Facts::gather(args, facts.contains(Facts::RAW));
        }
        Self(self.0.with_request(args.flags(), facts))
    }

    /// The error as two numbers, of which the first is not 0.
    #[inline]
    pub(crate) const fn to_words(self) -> [u32; 2] {
        self.0.to_words()
    }

    /// The reverse of `to_words`. Any two numbers give a valid error, or none.
    #[inline]
    pub(crate) fn from_words(words: [u32; 2]) -> Option<Self> {
        Packed::from_words(words).map(Self)
    }

    #[inline(always)]
    pub(crate) fn is(&self, cause: Cause) -> bool {
        self.0.has_cause(cause)
    }

    /// Makes the causes that depend on a clone's flags known. Whatever lets a user choose flags calls this,
    /// and holds the only reference to them.
    #[inline]
    pub(crate) fn link_flag_causes() {
        static WRITE: WriteCause = Error::write_cause_from_flags;
        FLAG_CAUSES.store((&raw const WRITE).cast_mut(), Relaxed);
    }

    fn write_cause(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // SAFETY: `link_flag_causes` stores only a pointer to a static.
        match (unsafe { FLAG_CAUSES.load(Relaxed).as_ref() }, self.0.cause()) {
            (Some(write), _) => write(self, f),
            (None, Cause::Refused) => self.0.request().write_general_causes(f, self.errno()),
            (None, cause) => f.write_str(linked::text_of(self.step(), self.errno(), cause)),
        }
    }

    fn write_cause_from_flags(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let request = self.0.request();
        let first = |flags| request::Name(request.flags & flags);
        match self.0.cause() {
            Cause::Refused => request.write_cause(f, self.errno()),
            Cause::NoClone3 => request.write_new_part(f, ", which is not available"),
            Cause::NeedsPointer => {
                let flag = first(CloneFlags::POINTERS);
                write!(f, "{flag} needs a pointer; use clone_raw or clone3_raw")
            }
            Cause::NotANamespace
                if request.flags - CloneFlags::NAMESPACES == CloneFlags::EMPTY_MNTNS =>
            {
                f.write_str("a command does not take EMPTY_MNTNS; use NEWNS, and a list of mounts")
            }
            Cause::NotANamespace => {
                write!(f, "{} is not a namespace", first(!CloneFlags::NAMESPACES))
            }
            cause => match rules::conflict(&request) {
                Some(rule) if cause == Cause::NotAProcess => write!(f, "{rule}"),
                _ => f.write_str(linked::text_of(self.step(), self.errno(), cause)),
            },
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: ", self.step())?;
        if let (Some(index), Step::Mount | Step::WriteProc) = (self.entry(), self.step()) {
            write!(f, "entry {}: ", index as u32)?;
        }
        self.write_cause(f)?;
        write!(f, " ({})", self.errno())
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Error({self})")
    }
}

impl core::error::Error for Error {}

/// With the step [`Step::Syscall`].
impl From<Errno> for Error {
    #[inline]
    fn from(errno: Errno) -> Self {
        Self::at(Step::Syscall)(errno)
    }
}

impl From<Error> for Errno {
    #[inline]
    fn from(error: Error) -> Self {
        error.errno()
    }
}

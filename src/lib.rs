//! Linux processes and threads with no libc: `no_std`, no allocator, inline assembly.
//!
//! | To | Use |
//! |---|---|
//! | Start a program, with any descriptors, identity, limits and namespaces | [`Command`] |
//! | Do that with no wait that the child could prolong | [`Command::start`] |
//! | Confine it | [`Command::mounts`], [`Command::seccomp`], [`Command::landlock`] |
//! | Run a closure in a new process | [`process::Builder`] |
//! | Run a closure in a new thread | [`thread::Threads`] with no libc, or [`thread::Builder`] in any host |
//! | Give each thread variables of its own, or signal one | [`thread_local!`], [`JoinHandle::kill`](thread::JoinHandle::kill), [`Signal::set_handler`] |
//! | Wait for children and signals | [`Child`], [`process::reap`], [`SignalSet`], [`SignalFd`] |
//! | Make the system calls yourself | [`clone_raw`], [`clone3_raw`], [`clone_fork`], [`syscall`] |
//! | Write a whole program with no libc | [`entry!`], [`rt`] |
//!
//! ```
//! use bareclone::Command;
//!
//! let mut child = Command::new(c"/bin/sh").args(&[c"-c", c"exit 3"]).spawn()?;
//! assert_eq!(child.wait()?.code(), Some(3));
//! # Ok::<(), bareclone::Error>(())
//! ```
//!
//! # Features
//!
//! All are off by default. They only add items, except that `std` also catches a panic in the child of a
//! [`process::Builder`].
//!
//! | Feature | Adds |
//! |---|---|
//! | `alloc` | Commands that own their strings, pipes, `output` and `capture`, and `String`, `CString` and `Vec<u8>` as [`Arg`]s |
//! | `std` | `alloc`, and conversions for std's errors, exit statuses, descriptors and strings |
//! | `rustix` | Conversions for rustix's descriptors, pids, signals and errnos |
//! | `tokio` | `std`, spawns and waits as futures, and a child's pipes as tokio's |
//!
//! # A raw child
//!
//! [`Command::spawn`] is safe in any program. Whatever runs your code in a child is `unsafe`,
//! because no runtime knows that the child exists. That code, with the destructors of what it owns
//! and any signal handler that runs in the child, keeps to these rules:
//!
//! 1. **With `VM` or `SETTLS`, and so in every thread, it uses no thread-local storage**, unless its
//!    thread pointer leads to storage that the program's runtime has set up for it alone. That rules
//!    out libc (`errno`, `malloc`) and most of std, including printing and panicking.
//! 2. **Without `VM`, it touches no lock or data that another thread might have been using** at the
//!    clone, since they are copied as they were, nor shared memory that such a lock guards. Nor does
//!    it rely on libc's fork handlers, which do not run, or on libc's record of the thread id.
//!    musl's `abort` and `raise` go by that record, and so signal the parent. There the child calls
//!    neither, and panics only as [`process::Builder::spawn`] allows.
//! 3. **With only one of `VM` and `FILES`, it minds who owns each descriptor.** With `FILES` alone,
//!    both copies of an owner would close the same one. With `VM` alone, one that is opened after
//!    the clone means nothing to the other side.
//! 4. **A process with `VM` can be killed at any instruction**, while the memory lives on and its
//!    stack is freed. So it keeps shared data valid at every step, and lends nothing on its stack to
//!    another task. [`Command::spawn`] lends its caller's stack, so such a process does not call that.
//!
//! `core`, and this crate without its `std` feature's items, take no lock, and use no thread-local
//! storage but for [`thread_local!`], and `user_pointer` and `current_stack` of [`thread::Threads`]. In a program made with
//! [`entry!`], only its own code can break these rules.

#![no_std]
#![cfg_attr(unstable_asm, feature(asm_experimental_arch, allow_internal_unstable))]
#![cfg_attr(unstable_asm, allow(internal_features))]
#![warn(missing_docs, missing_debug_implementations, unnameable_types)]
#![warn(clippy::undocumented_unsafe_blocks)]

#[cfg(feature = "alloc")]
extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

// The layers, from the bottom. A file imports only from its own layer and those before it.
mod sys;

mod types;

mod procfs;
#[macro_use]
mod raw;

mod error;

mod task;

mod command;

pub mod rt;

mod interop;

#[cfg(feature = "alloc")]
pub use command::Stdio;
pub use command::{
    Command, FdMap, Filter, IdMap, IoPriority, Limit, Mount, Propagation, Resource, Scheduler,
    Starting,
};
pub use error::{Error, Step};
pub use raw::{CloneArgs, CloneFlags, Fork, clone_fork, clone_raw, clone3_fork, clone3_raw};
pub use sys::{Errno, nr, syscall};
#[cfg(feature = "alloc")]
pub use task::{Capture, Captured, Output};
pub use task::{Child, Stack, process, set_legacy_only, thread};
pub use types::{
    Arg, BorrowedFd, CStrs, ExitStatus, OpenFlags, OwnedFd, Pid, Signal, SignalFd, SignalInfo,
    SignalSet, capability, pipe,
};

/// Makes `cargo test` compile the code in the manual.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/embedding.md")]
#[doc = include_str!("../docs/supervision.md")]
struct Manual;

#[cfg(all(doctest, feature = "tokio"))]
#[doc = include_str!("../docs/jobs.md")]
#[doc = include_str!("../docs/migrating.md")]
struct ManualWithFeatures;

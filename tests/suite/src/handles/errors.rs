//! `Error`: its shape, and the causes that it names.

use alloc::string::ToString;

use bareclone::process::Builder;
use bareclone::{CloneFlags, Errno, Error, Step};
use linux_raw_sys::general as k;

use super::tools::*;
use crate::harness::need;
use crate::support::{self, fs};

tests! {
    a_refusal_names_the_flags_that_it_can_be_about,
    it_is_small_and_copy_and_has_its_step_and_errno,
    a_conflict_is_named,
    a_missing_capability_is_named_with_its_remedy,
    a_flag_that_is_too_new_names_its_kernel,
    several_possible_causes_are_all_given,
    only_causes_that_fit_the_request_are_given,
    the_state_of_the_caller_is_named,
}

fn it_is_small_and_copy_and_has_its_step_and_errno() {
    fn size(error: impl core::error::Error + Copy + Send + Sync + 'static) -> usize {
        size_of_val(&error)
    }
    let error: Error = unsafe { with(CloneFlags::SIGHAND).spawn(|| 0) }.unwrap_err();
    assert!(size(error) <= 16 && size_of::<Result<(), Error>>() <= 16);
    assert_eq!((error.step(), error.errno()), (Step::Clone, Errno::INVAL));
}

fn a_conflict_is_named() {
    let text = refusal(with(CloneFlags::NEWUSER | CloneFlags::FS));
    assert_eq!(text, "clone: NEWUSER cannot be combined with FS (EINVAL)");
}

fn a_missing_capability_is_named_with_its_remedy() {
    need::user_namespace();
    drop_privileges();
    let text = refusal(with(CloneFlags::NEWNET));
    assert_eq!(text, "clone: NEWNET needs CAP_SYS_ADMIN; add NEWUSER to get it (EPERM)");
    assert_eq!(run(with(CloneFlags::NEWNET | CloneFlags::NEWUSER), || 7), Some(7));
}

fn a_flag_that_is_too_new_names_its_kernel() {
    need::clone3();
    if support::kernel_version() >= (7, 1) {
        let args = bareclone::CloneArgs::new(CloneFlags::AUTOREAP);
        let text = Error::from_clone3(&args, Errno::INVAL).to_string();
        assert!(text.contains("lacks a flag of Linux 7.1, in spite of its version"), "{text}");
        // This makes the kernel call itself 2.6, though it takes the flag as before.
        const UNAME26: usize = 0x2_0000;
        sys!(k::__NR_personality, UNAME26).unwrap();
        assert_eq!(Error::from_clone3(&args, Errno::INVAL).to_string(), TOO_NEW);
    } else {
        assert_eq!(refusal(with(CloneFlags::AUTOREAP)), TOO_NEW);
    }
    const TOO_NEW: &str = "clone3: AUTOREAP needs Linux 7.1 (EINVAL)";
}

fn several_possible_causes_are_all_given() {
    need::real_kernel();
    drop_privileges();
    support::set_limit(k::RLIMIT_NPROC, 0, 0);
    let text = refusal(Builder::new());
    assert!(text.starts_with("clone: one of: ") && text.ends_with("(EAGAIN)"), "{text}");
    for cause in ["RLIMIT_NPROC", "pids.max", "threads-max"] {
        assert!(text.contains(cause), "{text}");
    }
}

fn only_causes_that_fit_the_request_are_given() {
    need::clone3();
    need::linux(5, 7);
    let not_a_cgroup = fs::open("/", k::O_DIRECTORY).unwrap();
    assert_eq!(
        refusal(Builder::new().cgroup(&not_a_cgroup)),
        "clone3: the descriptor is not an open version 2 cgroup (EBADF)"
    );
    assert_eq!(
        refusal(with(CloneFlags::from_bits_retain(1 << 60))),
        "clone3: a flag is unknown to this kernel, or a signal is among the flags (EINVAL)"
    );
}

fn the_state_of_the_caller_is_named() {
    as_init(|| {
        let text = refusal(with(CloneFlags::PARENT));
        assert_eq!(text, "clone: an init process cannot use PARENT (EINVAL)");
        let text = refusal(with(CloneFlags::NEWUSER));
        assert!(text.contains("one of: ") && text.contains("id has no mapping"), "{text}");
    });
}

fn a_refusal_names_the_flags_that_it_can_be_about() {
    use bareclone::{CloneArgs, CloneFlags as F};
    let says = |args: CloneArgs, errno, part: &str| {
        let text = alloc::format!("{}", bareclone::Error::from_clone(&args, errno));
        assert!(text.contains(part), "{text}");
    };
    let args = crate::support::process_args(F::FS | F::NEWUTS | F::NEWNET | F::VFORK);
    says(args, Errno::INVAL, "built without that kind of namespace (for NEWUTS, NEWNET);");
    says(
        args,
        Errno::INVAL,
        "an emulator or a sandbox refuses the request (for FS, NEWUTS, NEWNET)",
    );
    says(args, Errno::NOSPC, "a limit in /proc/sys/user is reached (for NEWUTS, NEWNET)");
    says(
        CloneArgs::new(F::empty()),
        Errno::INVAL,
        "refuses the request (for having no exit signal)",
    );
    let thread = crate::support::with_stack(CloneArgs::new(crate::support::THREAD | F::IO));
    says(thread, Errno::INVAL, "refuses the request (for IO)");
}

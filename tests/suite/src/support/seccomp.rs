//! Filters on the calling thread and its later children. They cannot be taken off.

use bareclone::{Errno, nr};
use linux_raw_sys::prctl::{PR_SET_NO_NEW_PRIVS, PR_SET_SECCOMP};
use linux_raw_sys::ptrace::{self as bpf, sock_filter, sock_fprog};

use super::sys;

/// Makes the system call `number` fail with `errno`.
pub fn fail(number: u32, errno: Errno) {
    filter(number, bpf::SECCOMP_RET_ERRNO | errno.as_raw() as u32);
}

/// Makes the system call `number` return 0 and do nothing.
pub fn ignore(number: u32) {
    filter(number, bpf::SECCOMP_RET_ERRNO);
}

/// Makes the system call `number` kill the process.
pub fn kill_on(number: u32) {
    filter(number, bpf::SECCOMP_RET_KILL_PROCESS);
}

/// Makes the system call `number` raise `SIGSYS`.
pub fn trap_on(number: u32) {
    filter(number, bpf::SECCOMP_RET_TRAP);
}

/// Makes the legacy clone fail with `errno` if it has `flag`.
pub fn fail_clone_with(flag: u32, errno: Errno) {
    // The flags are the second argument on s390x. This is the offset of their low half.
    let offset = 16
        + 8 * u32::from(cfg!(target_arch = "s390x"))
        + 4 * u32::from(cfg!(target_endian = "big"));
    let load = |offset| statement(bpf::BPF_LD | bpf::BPF_W | bpf::BPF_ABS, offset);
    install(&[
        load(0),
        sock_filter {
            jf: 3,
            ..statement(bpf::BPF_JMP | bpf::BPF_JEQ, linux_raw_sys::general::__NR_clone)
        },
        load(offset),
        sock_filter { jf: 1, ..statement(bpf::BPF_JMP | bpf::BPF_JSET, flag) },
        statement(bpf::BPF_RET, bpf::SECCOMP_RET_ERRNO | errno.as_raw() as u32),
        statement(bpf::BPF_RET, bpf::SECCOMP_RET_ALLOW),
    ]);
}

fn filter(number: u32, action: u32) {
    install(&[
        statement(bpf::BPF_LD | bpf::BPF_W | bpf::BPF_ABS, 0),
        sock_filter { jf: 1, ..statement(bpf::BPF_JMP | bpf::BPF_JEQ | bpf::BPF_K, number) },
        statement(bpf::BPF_RET | bpf::BPF_K, action),
        statement(bpf::BPF_RET | bpf::BPF_K, bpf::SECCOMP_RET_ALLOW),
    ]);
}

pub fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

pub fn install(statements: &[sock_filter]) {
    let program =
        sock_fprog { len: statements.len() as u16, filter: statements.as_ptr().cast_mut() };
    sys!(nr::PRCTL, PR_SET_NO_NEW_PRIVS, 1).unwrap();
    sys!(nr::PRCTL, PR_SET_SECCOMP, bpf::SECCOMP_MODE_FILTER, &raw const program).unwrap();
}

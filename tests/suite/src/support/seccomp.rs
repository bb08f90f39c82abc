//! Filters on the calling thread and its later children. They cannot be taken off.

use bareclone::{Errno, nr};
use linux_raw_sys::general as k;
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

/// Fails the call `number` with `errno` if `test` of its argument `index` and `value` is `outcome`.
pub fn fail_if(number: u32, (index, test, value, outcome): (u32, u32, u32, bool), errno: Errno) {
    let low_half = 16 + 8 * index + if cfg!(target_endian = "big") { 4 } else { 0 };
    let (load, jump) = (bpf::BPF_LD | bpf::BPF_W | bpf::BPF_ABS, bpf::BPF_JMP | bpf::BPF_K);
    install(&[
        statement(load, 0),
        sock_filter { jf: 3, ..statement(jump | bpf::BPF_JEQ, number) },
        statement(load, low_half),
        sock_filter { jt: (!outcome).into(), jf: outcome.into(), ..statement(jump | test, value) },
        statement(bpf::BPF_RET | bpf::BPF_K, bpf::SECCOMP_RET_ERRNO | errno.as_raw() as u32),
        statement(bpf::BPF_RET | bpf::BPF_K, bpf::SECCOMP_RET_ALLOW),
    ]);
}

/// Makes the calling thread's clones like an emulator's, which gives no pidfd.
pub fn refuse_pidfds_at_the_clone() {
    fail(k::__NR_clone3, Errno::NOSYS);
    // The flags are the second argument on s390x.
    let index = cfg!(target_arch = "s390x").into();
    fail_if(k::__NR_clone, (index, bpf::BPF_JSET, k::CLONE_PIDFD, true), Errno::INVAL);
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

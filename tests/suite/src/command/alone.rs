//! A caller with one thread, no filter and no action for `SIGCHLD`, whose child does not look its program up.

use bareclone::{Command, Errno, Error, ExitStatus, Signal, Step, nr};

use super::kit::*;
use super::supervisor::{self, Call, as_if_unfiltered};
use crate::harness::need;
use crate::support;

tests! {
    a_kill_at_any_call_is_no_exec,
    a_stop_at_any_call_is_overcome,
    a_caller_with_company_has_the_program_looked_up,
}

type Way = fn(&Command<'_>) -> Result<ExitStatus, Error>;
const WAYS: [Way; 2] = [|command| command.spawn()?.wait(), |command| command.status()];

/// Has `act` take each call of the child in turn, with each way and with a program that is there or not.
fn at_each_call(act: impl Fn(&Call), check: impl Fn(bool, Result<ExitStatus, Error>)) {
    need::clone3();
    need::linux(5, 9);
    let cases = [(true, probe(&[])), (false, Command::new("/no/such"))];
    for ((exists, command), way) in cases.iter().flat_map(|case| WAYS.map(|way| (case, way))) {
        for (index, number) in [nr::CLOSE_RANGE, nr::RT_SIGACTION, nr::RT_SIGPROCMASK, nr::EXECVE]
            .into_iter()
            .enumerate()
        {
            let subject = || {
                supervisor::enter();
                check(*exists, way(command));
                support::assert_no_children();
            };
            supervisor::run(subject, |call| {
                if (call.process, call.index) == (1, index) {
                    assert_eq!(call.number, number);
                    act(call);
                }
                as_if_unfiltered(call)
            });
        }
    }
}

fn a_kill_at_any_call_is_no_exec() {
    at_each_call(
        |call| supervisor::kill_and_wait(call.pid),
        |_, result| assert_eq!(result.unwrap_err().errno(), Errno::CANCELED),
    );
}

fn a_stop_at_any_call_is_overcome() {
    // A stop at the exec could take effect after it, and would then be the program's own affair.
    let stop = |call: &Call| {
        _ = (call.number != nr::EXECVE).then(|| support::kill(call.pid, Signal::STOP))
    };
    at_each_call(stop, |exists, result| {
        let expected = if exists { Ok(true) } else { Err((Step::Exec, Errno::NOENT)) };
        assert_eq!(
            result.map(|status| status.success()).map_err(|error| (error.step(), error.errno())),
            expected
        );
    });
}

fn a_caller_with_company_has_the_program_looked_up() {
    extern "C" fn handler(_: i32) {}
    let command = probe(&[]);
    let companies: [fn(); 3] = [
        || support::signals::handle(Signal::CHLD, handler),
        || support::signals::set_action(Signal::CHLD, support::signals::IGNORE),
        || {
            let rest = || support::Latch::new().wait();
            core::mem::forget(unsafe { bareclone::thread::Builder::new().spawn(rest) }.unwrap());
        },
    ];
    for company in companies {
        let subject = || {
            company();
            supervisor::enter();
            let pid = command.spawn().unwrap().pid();
            let _ = support::wait4(pid.as_raw(), 0);
            bareclone::process::exit(0)
        };
        let calls = supervisor::run(subject, as_if_unfiltered);
        assert!(
            calls.iter().any(|call| (call.process, call.number) == (1, nr::READLINKAT)),
            "{calls:?}"
        );
    }
}

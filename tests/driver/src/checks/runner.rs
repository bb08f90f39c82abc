//! The `run` example, which is a workspace of its own.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::public::Public;
use super::{recipes, supervisor};
use crate::paths;
use crate::process::{self, Run, Session};

pub fn keeps_limits() -> Result<()> {
    let public = Public::with(&recipes::program("run"))?;
    let run = |options: &str, list: &str| {
        paths::write(public.0.join("list"), list)
            .map(|()| public.cmd(&format!("./run {options} list")))
    };
    paths::write(public.0.join("input"), "b\na\n")?;
    run("-j 1", "sort < input\n\n# nothing\necho '$HOME  *'\n")?
        .says("[1] exited with code 0\na\nb\n[4] exited with code 0\n$HOME  *")?;
    run("-m 4", "head -c 9000000 /dev/zero\n")?
        .says("[1] exited with code 0, truncated\n\0\0\0\0")?;
    run("-t 0.1", "sleep 600\n")?.ends_with(1, "SIGKILL, timed out")?;
    public.cmd("mkfifo silent").run()?;
    run("-t 0.1", "cat < silent\n")?.ends_with(1, "[1] silent: timed out")?;
    // Each job leaves an orphan that has ended. The last counts the children of `run`.
    let orphan = "sh -c '(true &) | cat'\n".repeat(20);
    let count = "sh -c 'test $(cat /proc/$PPID/task/*/children | wc -w) -lt 10'\n";
    run("-j 1", &format!("{orphan}{count}"))?.run()?;
    // The shell's own child is not a job's.
    paths::write(public.0.join("list"), "true\n")?;
    let inherits = "(cat silent; echo spared) & exec ./run list 9>silent >/dev/null";
    public.cmd("sh -c").arg(inherits).says("spared")?;
    run("", "/no/such\n")?.ends_with(1, "[1] /no/such: exec: no such file")?;
    run("", "true\necho 'open\n")?.ends_with(2, "line 2")?;
    run("-j 0", "true\n")?.ends_with(2, "usage")?;
    // The first two wait for each other. The others fail if they find both places taken.
    public.cmd("mkfifo meeting").run()?;
    let third = "sh -c 'for p in a b a; do mkdir $p 2>&- && { sleep 0.05; exec rmdir $p; }; done; exit 1'\n";
    run("-j 2", &format!("cat meeting\ncp input meeting\n{}", third.repeat(8)))?.run()
}

/// A shell is the init of a PID namespace, and lists what is there once `run` has ended.
pub fn leaves_nothing() -> Result<()> {
    let public = Public::with(&recipes::program("run"))?;
    public.ordinary("mkfifo ready").run()?;
    let job = r#"sh -c 'trap "" INT TERM; sleep 600 & setsid sleep 600 & echo > ready; wait'"#;
    paths::write(
        public.0.join("list"),
        format!("{job}\nsh -c 'sleep 600 & cat ready'\nsleep 600\nsleep 600\n"),
    )?;
    let script = "./run -j 2 list; echo status $?; cd /proc; echo left [0-9]*";
    let mut session = Session::start(
        public.ordinary("unshare -rpf --mount-proc --kill-child sh -c").arg(script),
    )?;
    supervisor::logs(&mut session, &[r"\[2\] exited with code 0"])?;
    let child_of = |pid| process::children_of(pid).first().copied().context("it has ended");
    process::signal(child_of(child_of(session.child.id())?)?, libc::SIGINT);
    let ran = session.finish(Duration::from_secs(60))?;
    ensure!(ran.text.ends_with("status 130\nleft 1\n"), "{}", ran.excerpt());
    Ok(())
}

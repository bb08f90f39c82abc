//! The `supervisor` example, which is a workspace of its own.

use std::io::Read;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use regex_lite::Regex;

use super::public::Public;
use super::{elf, recipes};
use crate::paths;
use crate::process::{self, Run, Session};

const PATIENCE: Duration = Duration::from_secs(60);

/// A name, a program, an option, a script, and more lines for its file.
#[rustfmt::skip]
const SERVICES: [[&str; 5]; 9] = [
    ["a-stuck", "sh", "-c", "echo ran", "input HERE/never\n"],
    ["deaf", "sh", "-c", r#"trap "" TERM; echo "child of $PPID, $WORD in $PWD" >&2; exec sleep 600"#, "env WORD=a=b\ndir /usr\n"],
    ["polite", "sh", "-c", r#"trap "printf bye; exit 0" TERM; echo ready; while :; do sleep 1 & wait; done"#, ""],
    ["crash", "sh", "-c", "date +%s%3N; exit 3", ""],
    ["orphans", "sh", "-c", "pid=$(sleep 0.1 >&- & echo $!); while kill -0 $pid 2>&-; do sleep 0.1; done; echo reaped; exec sleep 600", ""],
    ["server", "perl", "-e", r#"$| = 1; open L, "<&=3"; accept C, L; print C "$ENV{LISTEN_FDS} ", $ENV{LISTEN_PID} == $$"#, "listen HERE/socket\n"],
    ["unused", "sh", "-c", "echo ran", "listen HERE/unused\n"],
    ["missing", "/no/such", "", "", ""],
    ["wrong", "sh", "-c", "echo ran", "colour blue\n"],
];

pub fn build(unpacked: &Path) -> Result<()> {
    recipes::build_example(unpacked, "supervisor")?;
    elf::libc_free(&recipes::program("supervisor"))
}

/// Reads the supervisor's output until some line matches each pattern.
pub fn logs(session: &mut Session, patterns: &[&str]) -> Result<()> {
    for pattern in patterns {
        let (line, deadline) =
            (Regex::new(&format!("(?m)^{pattern}$"))?, Instant::now() + PATIENCE);
        while !line.is_match(&session.text) {
            let has_more = Instant::now() < deadline && session.read_line(PATIENCE).is_ok();
            ensure!(has_more, "no '{pattern}' in:\n{}", session.text);
        }
    }
    Ok(())
}

/// Each run of `crash` prints the time. A slow machine only makes the gaps longer.
fn backs_off(log: &str) -> Result<()> {
    let times: Vec<u64> =
        log.lines().filter_map(|line| line.strip_prefix("crash: ")?.parse().ok()).collect();
    let is_late_enough = |(run, pair): (usize, &[u64])| pair[1] - pair[0] >= 100 << run;
    ensure!(
        times.len() >= 4 && times.windows(2).enumerate().all(is_late_enough),
        "it started again too soon:\n{log}"
    );
    Ok(())
}

pub fn supervises() -> Result<()> {
    let public = Public::with(&recipes::program("supervisor"))?;
    for [name, program, option, script, more] in SERVICES {
        let more = more.replace("HERE", &public.0.to_string_lossy());
        paths::write(
            public.0.join("services").join(name),
            format!("run {program}\narg {option}\narg {script}\n{more}"),
        )?;
    }
    public.cmd("mkfifo never services/fifo").run()?;
    let mut session =
        Session::start(&mut public.ordinary("unshare -rpf --kill-child ./supervisor services"))?;
    logs(
        &mut session,
        &[
            "deaf: child of 1, a=b in /usr",
            "polite: ready",
            "orphans: reaped",
            "supervisor: wrong is left out: cannot understand 'colour blue'",
            "supervisor: fifo is left out: .*",
            "supervisor: missing did not start: exec: no such file.* 200 ms",
            "supervisor: crash exited with code 3, and rests for 800 ms",
        ],
    )?;
    backs_off(&session.text)?;
    // The server answers once and ends, so the second client waits in the socket for the next run.
    for _ in 0..2 {
        let (mut client, mut answer) =
            (UnixStream::connect(public.0.join("socket"))?, String::new());
        client.set_read_timeout(Some(PATIENCE))?;
        client.read_to_string(&mut answer)?;
        ensure!(answer == "1 1", "the server said {answer:?}");
    }

    process::signal(
        *process::children_of(session.child.id()).first().context("it has ended")?,
        libc::SIGTERM,
    );
    let last_words = [
        "polite: bye",
        "supervisor: polite exited with code 0",
        "supervisor: a-stuck .*",
        "supervisor: deaf .*SIGKILL.*",
    ];
    logs(&mut session, &last_words)?;
    let ran = session.finish(PATIENCE)?;
    ensure!(ran.status == 0, "{}", ran.excerpt());
    ensure!(!ran.text.contains(": ran"), "a service ran that should not have:\n{}", ran.text);
    Ok(())
}

/// Nobody reads the log, and a service writes to it without a pause.
pub fn ends_in_a_flood_of_sigpipe() -> Result<()> {
    let public = Public::with(&recipes::program("supervisor"))?;
    paths::write(public.0.join("services/flood"), "run yes\n")?;
    paths::write(public.0.join("services/stop"), "run sh\narg -c\narg sleep 1; kill $PPID\n")?;
    let script = "(timeout -s KILL 60 ./supervisor services; echo status $? >&2) | true";
    public.cmd("unshare -rpf --kill-child sh -c").arg(script).ends_with(0, "status 0").map(drop)
}

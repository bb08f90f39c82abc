//! Runs a list of jobs side by side, each with an input, a deadline and a limit on its output.

#![forbid(unsafe_code)]

use std::error::Error;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use bareclone::{Capture, Captured, Command, Pid, Signal, process};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{JoinSet, spawn_blocking};

const USAGE: &str = "\
usage: run [-j JOBS] [-t SECONDS] [-m BYTES] LIST

Each line of LIST is a job: PROGRAM [ARG...] [< FILE]. Quotes and # are as in a
shell, and nothing else is. At most JOBS (4) run at once. Each gets SECONDS (60),
and BYTES (1048576) are kept of each of its outputs. Exits with 1 if any fails.";

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

struct Job {
    line: usize,
    command: Command<'static>,
    input: Option<String>,
}

fn main() {
    let (jobs, most, limits) = parse().unwrap_or_else(|error| {
        eprintln!("run: {error}\n{USAGE}");
        process::exit(2)
    });
    let run = || {
        process::set_subreaper(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let code = runtime.block_on(until_interrupted(run_all(jobs, most, limits)));
        // This drops the futures, and each kills its job's process group.
        runtime.shutdown_background();
        end_orphans().and(code)
    };
    process::exit(run().inspect_err(|error| eprintln!("run: {error}")).unwrap_or(1))
}

fn parse() -> Result<(Vec<Job>, NonZeroUsize, Capture<'static>)> {
    let mut args = pico_args::Arguments::from_env();
    let most = args.opt_value_from_str("-j")?.unwrap_or(4.try_into()?);
    let timeout = Duration::try_from_secs_f64(args.opt_value_from_str("-t")?.unwrap_or(60.0))?;
    let bytes = args.opt_value_from_str("-m")?.unwrap_or(1 << 20);
    let [list] = &args.finish()[..] else { return Err("give one list".into()) };
    let list = PathBuf::from(list);
    let text =
        std::fs::read_to_string(&list).map_err(|error| format!("{}: {error}", list.display()))?;

    let mut jobs = Vec::new();
    for (line, text) in (1..).zip(text.lines()) {
        let words = shlex::split(text).ok_or(format!("line {line} has an open quote"))?;
        let (program, args, input) = match &words[..] {
            [program, args @ .., sign, file] if sign == "<" => (program, args, Some(file.clone())),
            [program, args @ ..] => (program, args, None),
            [] => continue,
        };
        let mut command = Command::owned(program);
        command.add_args(args).inherit_environ().process_group(0).parent_death_signal(Signal::KILL);
        jobs.push(Job { line, command, input });
    }
    Ok((jobs, most, Capture::new().timeout(timeout).max_output(bytes)))
}

async fn until_interrupted(work: impl Future<Output = Result<i32>>) -> Result<i32> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::select! {
        code = work => code,
        _ = interrupt.recv() => Ok(128 + Signal::INT.as_raw()),
        _ = terminate.recv() => Ok(128 + Signal::TERM.as_raw()),
    }
}

async fn run_all(jobs: Vec<Job>, most: NonZeroUsize, limits: Capture<'static>) -> Result<i32> {
    let (mut waiting, mut running, mut code) = (jobs.into_iter(), JoinSet::new(), 0);
    loop {
        for job in waiting.by_ref().take(most.get() - running.len()) {
            running.spawn(async move { (job.line, run_one(&job, limits).await) });
        }
        let Some((line, result)) = running.join_next().await.transpose()? else { return Ok(code) };
        code |= i32::from(!result.as_ref().is_ok_and(|job| job.status().success()));
        // A reader that stops reading must hold up neither the deadlines nor Ctrl-C.
        spawn_blocking(move || report(line, result)).await??;
    }
}

async fn run_one(job: &Job, limits: Capture<'_>) -> Result<Captured> {
    let input = match &job.input {
        Some(path) => tokio::fs::read(path).await.map_err(|error| format!("{path}: {error}"))?,
        None => Vec::new(),
    };
    let result = job.command.capture_async(limits.input(&input)).await;
    Ok(result.map_err(|error| job.command.explain(error).to_string())?)
}

fn report(line: usize, result: Result<Captured>) -> io::Result<()> {
    let mut out = io::stdout().lock();
    let job = match result {
        Ok(job) => job,
        Err(error) => return writeln!(out, "[{line}] {error}"),
    };
    let late = if job.timed_out() { ", timed out" } else { "" };
    let long = if job.truncated() { ", truncated" } else { "" };
    writeln!(out, "[{line}] {}{late}{long}", job.status())?;
    out.write_all(job.stdout())?;
    out.flush()?;
    io::stderr().write_all(job.stderr())
}

/// Whatever a job has left behind, in its group or not, becomes our child once its parent has ended.
fn end_orphans() -> Result<()> {
    loop {
        for pid in std::fs::read_to_string("/proc/thread-self/children")?.split_whitespace() {
            process::kill(Pid::from_raw(pid.parse()?).ok_or("no PID")?, Signal::KILL)?;
        }
        if process::reap()?.is_none() {
            return Ok(());
        }
    }
}

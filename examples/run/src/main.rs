//! Runs a list of jobs side by side, each with an input, a deadline and a limit on its output.

#![forbid(unsafe_code)]

use std::error::Error;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bareclone::{Capture, Captured, Command, Signal, process};
use rustix::process::{Pid, WaitOptions, kill_process, waitpid};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::timeout;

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

#[derive(Clone, Copy)]
struct Limits {
    time: Duration,
    bytes: usize,
}

fn main() {
    let (jobs, most, limits) = parse().unwrap_or_else(|error| {
        eprintln!("run: {error}\n{USAGE}");
        process::exit(2)
    });
    let run = || {
        process::set_subreaper(true)?;
        let inherited = adopted()?;
        // The jobs are this thread's children, and their orphans become the main thread's.
        let work = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let code = runtime.block_on(until_interrupted(run_all(jobs, most, limits, &inherited)));
            // This drops the futures, and each kills its job's process group.
            runtime.shutdown_background();
            code
        };
        let code = std::thread::scope(|scope| scope.spawn(work).join().map_err(|_| "a panic")?);
        end_orphans(&inherited).and(code)
    };
    process::exit(run().inspect_err(|error| eprintln!("run: {error}")).unwrap_or(1))
}

fn parse() -> Result<(Vec<Job>, NonZeroUsize, Limits)> {
    let mut args = pico_args::Arguments::from_env();
    let most = args.opt_value_from_str("-j")?.unwrap_or(4.try_into()?);
    let time = Duration::try_from_secs_f64(args.opt_value_from_str("-t")?.unwrap_or(60.0))?;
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
    Ok((jobs, most, Limits { time, bytes }))
}

async fn until_interrupted(work: impl Future<Output = Result<i32>>) -> Result<i32> {
    let mut signals = JoinSet::new();
    for number in [Signal::INT, Signal::TERM, Signal::HUP, Signal::QUIT].map(Signal::as_raw) {
        let mut stream = signal(SignalKind::from_raw(number))?;
        signals.spawn(async move { stream.recv().await.map_or(1, |()| 128 + number) });
    }
    tokio::select! {
        code = work => code,
        Some(code) = signals.join_next() => Ok(code?),
    }
}

async fn run_all(
    jobs: Vec<Job>,
    most: NonZeroUsize,
    limits: Limits,
    inherited: &[Pid],
) -> Result<i32> {
    let (mut waiting, mut running, mut code) = (jobs.into_iter(), JoinSet::new(), 0);
    loop {
        for job in waiting.by_ref().take(most.get() - running.len()) {
            running.spawn(async move { (job.line, run_one(&job, limits).await) });
        }
        let Some((line, result)) = running.join_next().await.transpose()? else { return Ok(code) };
        for orphan in adopted()?.into_iter().filter(|pid| !inherited.contains(pid)) {
            waitpid(Some(orphan), WaitOptions::NOHANG)?;
        }
        code |= i32::from(!result.as_ref().is_ok_and(|job| job.status().success()));
        // A reader that stops reading must hold up neither the deadlines nor Ctrl-C.
        spawn_blocking(move || report(line, result)).await??;
    }
}

async fn run_one(job: &Job, Limits { time, bytes }: Limits) -> Result<Captured> {
    let (started, mut input) = (Instant::now(), Vec::new());
    if let Some(path) = &job.input {
        let read = timeout(time, tokio::fs::read(path))
            .await
            .map_err(io::Error::from)
            .and_then(|read| read);
        input = read.map_err(|error| format!("{path}: {error}"))?;
    }
    let limits = Capture::new().timeout(time.saturating_sub(started.elapsed())).max_output(bytes);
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

/// The main thread's children: those that this process has inherited, and whatever a job has left behind, in its
/// group or not.
fn adopted() -> Result<Vec<Pid>> {
    let list = std::fs::read_to_string(format!("/proc/self/task/{}/children", process::id()))?;
    list.split_whitespace().map(|pid| Ok(Pid::from_raw(pid.parse()?).ok_or("no PID")?)).collect()
}

fn end_orphans(inherited: &[Pid]) -> Result<()> {
    // The children of a thread that has been joined come to us only once it is gone.
    let has_other_children = || -> Result<bool> {
        let lists = std::fs::read_dir("/proc/self/task")?
            .flatten()
            .map(|task| task.path().join("children"));
        let count =
            |list| std::fs::read_to_string(list).map_or(0, |pids| pids.split_whitespace().count());
        Ok(lists.map(count).sum::<usize>() > inherited.len())
    };
    while has_other_children()? || adopted()?.len() > inherited.len() {
        for orphan in adopted()?.into_iter().filter(|pid| !inherited.contains(pid)) {
            kill_process(orphan, rustix::process::Signal::KILL)?;
            waitpid(Some(orphan), WaitOptions::empty())?;
        }
    }
    Ok(())
}

//! An OCI runtime. docs/sandboxing.md says how to try it, and what it refuses.
#![forbid(unsafe_code)]

mod attend;
mod config;
mod mounts;
mod process;
mod state;

use std::{env, fs, os::unix::net::UnixStream, path::PathBuf, path::absolute};

use anyhow::{Context, Result, bail, ensure};
use bareclone::{Signal, SignalSet};
use state::State;

const USAGE: &str = "usage: oci [--root DIR] start ID | kill ID [SIGNAL] | delete [-f] ID
    or: oci [--root DIR] run|create [--bundle DIR] [--pid-file FILE] [--console-socket FILE] ID";

fn main() {
    std::process::exit(obey().inspect_err(|error| eprintln!("oci: {error:#}")).unwrap_or(1))
}

fn obey() -> Result<i32> {
    let mut args = pico_args::Arguments::from_env();
    let runtime = PathBuf::from(env::var_os("XDG_RUNTIME_DIR").unwrap_or("/run".into()));
    let root = absolute(args.opt_value_from_str("--root")?.unwrap_or(runtime.join("oci")))?;
    let bundle: Option<PathBuf> = args.opt_value_from_str(["-b", "--bundle"])?;
    let pid_file = args.opt_value_from_fn("--pid-file", |path| absolute(path))?;
    let socket: Option<PathBuf> = args.opt_value_from_str("--console-socket")?;
    let (force, words) = (args.contains(["-f", "--force"]), args.finish());
    let words: Vec<_> = words.iter().map(|word| word.to_str().unwrap_or_default()).collect();
    let is_bare = bundle.is_none() && pid_file.is_none() && socket.is_none();
    match words[..] {
        [verb @ ("run" | "create"), id] if !force => {
            let socket = socket.map(UnixStream::connect).transpose().context("--console-socket")?;
            env::set_current_dir(bundle.unwrap_or(".".into())).context("--bundle")?;
            return create(&State::at(&root, id)?, verb == "run", pid_file, socket);
        }
        ["start", id] if is_bare && !force => State::at(&root, id)?.start()?,
        ["kill", id, ref name @ ..] if is_bare && !force && name.len() < 2 => {
            let name = name.first().unwrap_or(&"TERM");
            let signal =
                name.parse().map_or(Signal::from_name(name.to_uppercase()), Signal::from_raw);
            State::at(&root, id)?.kill(signal.context(format!("{name} is not a signal"))?)?
        }
        ["delete", id] if is_bare => State::at(&root, id)?.delete(force)?,
        _ => bail!(USAGE),
    }
    Ok(0)
}

/// Makes a container of the bundle in the working directory. With `run`, also sees it to its end.
fn create(state: &State, run: bool, pid: Option<PathBuf>, to: Option<UnixStream>) -> Result<i32> {
    let spec = config::load().context("config.json")?;
    let terminal = spec.process().as_ref().is_some_and(|process| process.terminal() == Some(true));
    ensure!(terminal || to.is_none(), "--console-socket needs process.terminal");
    ensure!(!terminal || run || to.is_some(), "process.terminal needs --console-socket");
    ensure!(pid.iter().all(|file| file.is_file() || !file.exists()), "--pid-file is not a file");
    // A signal must not end us between making the container and recording it.
    SignalSet::all().block().and(SignalSet::empty().with(Signal::CHLD).reset_to_default())?;
    let fifo = state.claim(!run)?;
    let code = process::spawn(&spec, fifo, terminal).and_then(|mut child| {
        state.record(&child)?;
        to.map(|to| attend::send_terminal(&mut child, to)).transpose()?;
        pid.map_or(Ok(()), |file| fs::write(file, child.pid().to_string()))
            .context("--pid-file")?;
        let code = if run { attend::wait(&mut child)? } else { 0 };
        // At any error above, its drop kills the container.
        std::mem::forget(child);
        Ok(code)
    });
    let code = code.inspect_err(|_| _ = state.remove())?;
    // Someone may have deleted it already, and given its ID to another container.
    if run && matches!(state.find(), Ok(None)) { state.remove().map(|()| code) } else { Ok(code) }
}

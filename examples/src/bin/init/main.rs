//! A container's PID 1: runs one program, forwards signals to it, and reaps orphans.

#![no_std]
#![no_main]
#![deny(unsafe_code)]

#[allow(unsafe_code)]
mod release;

use bareclone::rt::{Start, eprintln};
use bareclone::{Command, Error, OwnedFd, Signal, process};
use examples::{Ending, Group, Job, Parser, number, open_terminal};

bareclone::entry!(main);

const USAGE: [&str; 2] = [
    "usage: init [OPTIONS] [--] PROGRAM [ARG...]",
    "\
Runs PROGRAM, forwards signals to it, and reaps orphans. Of what it has
inherited, init itself then keeps only standard error and the terminal.

  -g         signal PROGRAM's whole process group
  -t         send SIGTERM to the rest of that group when PROGRAM ends
  -s         adopt orphans even if not PID 1 (always done)
  -p SIGNAL  get SIGNAL, such as SIGTERM, when init's parent dies
  -e CODE    exit with 0 in place of CODE (can be repeated)
  -h, --help, --version

Exits with PROGRAM's status, or 128 plus the signal that killed it; with 127 if
it is not found, 126 if it cannot be executed, and 125 if init itself fails.",
];

fn main(start: Start) -> i32 {
    let mut parser = Parser::new("init", USAGE, &start);
    let (mut group, mut parent_death, mut is_success) =
        (Group::SharedUnderShell, None, [false; 256]);
    let mut ends_group = false;
    while let Some(option) = parser.next_option() {
        match option {
            b"g" => group = Group::Signalled,
            b"t" => ends_group = true,
            b"s" => {}
            b"p" => {
                let word = parser.value();
                let signal = number(word).map_or_else(|| Signal::from_name(word), Signal::from_raw);
                parent_death = signal.or_else(|| parser.refuse("needs a signal, such as SIGTERM"));
            }
            b"e" => match number(parser.value()).and_then(|code| is_success.get_mut(code as usize))
            {
                Some(entry) => *entry = true,
                None => parser.refuse("needs a code from 0 to 255"),
            },
            _ => parser.other(),
        }
    }
    let (program, args) = parser.program();

    if ends_group && group != Group::Signalled {
        group = Group::Own;
    }
    let terminal = open_terminal();
    let mut command = Command::new(program);
    command.args(args.as_slice()).environ(start.environ().as_slice()).inherit_fds(true);
    // Sockets that were activated for us are for the program.
    let listener = start.var("LISTEN_PID").and_then(|pid| number(pid.to_bytes()));
    if listener.is_some_and(|pid| pid == process::id().as_raw()) {
        command.pid_variable("LISTEN_PID");
    }
    match run(&mut command, terminal.as_ref(), group, ends_group, parent_death) {
        Ok(ending) if is_success[usize::from(ending.code as u8)] => 0,
        Ok(ending) => ending.follow(),
        Err(error) => {
            eprintln!("init: {}: {error}", program.escape_ascii());
            examples::failure_code(error)
        }
    }
}

fn run<'a>(
    command: &mut Command<'a>,
    terminal: Option<&'a OwnedFd>,
    group: Group,
    ends_group: bool,
    parent_death: Option<Signal>,
) -> Result<Ending, Error> {
    if process::id().as_raw() != 1 {
        process::set_subreaper(true)?;
    }
    if parent_death.is_some() {
        process::set_parent_death_signal(parent_death)?;
    }
    let job = Job::start(command, terminal, group, |command| command.spawn())?;
    release::all_but(job.descriptors());
    let (leader, ending) = (job.pid(), job.run(|_, _| {})?);
    if ends_group {
        // The group keeps its number for as long as it has a member.
        for signal in [Signal::TERM, Signal::CONT] {
            let _ = process::kill_group(leader, signal);
        }
    }
    Ok(ending)
}

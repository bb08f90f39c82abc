//! Commands that own what they are given, and their standard streams.

#![cfg(feature = "std")]

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use bareclone::{Command, Errno, FdMap, Stdio, Step};

type Outcome = Result<(), Box<dyn std::error::Error>>;

fn shell(script: &str) -> Command<'static> {
    let mut command = Command::owned(String::from("/bin/sh"));
    command.arg("-c").arg(script);
    command
}

#[track_caller]
fn says(command: &Command<'_>) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn one_function_builds_a_command_and_another_runs_it() -> Outcome {
    fn listing(dir: &Path) -> Command<'static> {
        let mut command = Command::owned("ls");
        command.arg("-l").arg(dir).inherit_environ().env("LANG", "C");
        command
    }
    let dir = &Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let output = listing(dir).output()?;
    assert!(output.status.success() && output.stderr.is_empty());
    assert!(String::from_utf8(output.stdout)?.contains(" lib.rs\n"));
    assert_eq!(format!("{:?}", listing(Path::new("/a"))), r#"Command("ls" "-l" "/a")"#);
    Ok(())
}

#[test]
fn arg_adds_and_args_replaces() {
    let mut command = Command::owned("echo");
    assert_eq!(says(command.arg("a").arg(c"b $c *").arg(b"\x41".to_vec())), "a b $c * A\n");
    assert_eq!(says(command.args(&["d"]).arg("")), "d \n");
    assert_eq!(says(&shell("echo $0")), "/bin/sh\n");
    assert_eq!(says(shell("echo $0").arg0("")), "\n");
}

#[test]
fn the_last_word_on_a_variable_wins() {
    let mut command = Command::owned("env");
    assert_eq!(says(&command), "");
    command
        .env("A", "0")
        .env_remove("B")
        .env("C", "x=y")
        .env_remove("A")
        .env("D", "1")
        .env("D", "");
    command.environ(&["A=1", "B=2", "D=3", "E=4"]).extra_environ(&["B=5", "C=6", "F=7"]);
    assert_eq!(says(&command), "E=4\nF=7\nC=x=y\nD=\n");
    let inherited = says(Command::owned("env").env_remove("CARGO").inherit_environ());
    assert!(
        inherited.contains("CARGO_PKG_NAME=")
            && !inherited.lines().any(|line| line.starts_with("CARGO="))
    );
    let error = Command::owned("env").env("PATH", "/none").status().unwrap_err();
    assert_eq!((error.step(), error.errno()), (Step::Exec, Errno::NOENT));
}

#[test]
fn a_bad_name_or_a_nul_is_an_error() {
    let command = || Command::owned("true");
    for command in [
        command().env("", "1"),
        command().env("A=B", "1"),
        command().env("A", "\0"),
        command().env_remove("A="),
        command().arg("\0"),
    ] {
        let error = command.status().unwrap_err();
        assert_eq!((error.step(), error.errno()), (Step::Arguments, Errno::INVAL));
    }
}

#[test]
fn the_last_directory_wins() -> Outcome {
    let (mut command, proc) = (shell("pwd -P"), File::open("/proc")?);
    assert_eq!(says(command.current_dir_owned(String::from("/dev"))), "/dev\n");
    assert_eq!(says(command.current_dir_fd(&proc)), "/proc\n");
    assert_eq!(says(command.current_dir_owned("/usr")), "/usr\n");
    assert_eq!(says(command.current_dir("/")), "/\n");
    Ok(())
}

#[test]
fn output_takes_both_streams_however_they_fill_and_gives_no_input() -> Outcome {
    let output =
        shell("head -c 300000 /dev/zero >&2; head -c 200000 /dev/zero; cat; exit 3").output()?;
    assert_eq!(
        (output.status.code(), output.stdout.len(), output.stderr.len()),
        (Some(3), 200_000, 300_000)
    );
    Ok(())
}

#[test]
fn output_leaves_alone_what_the_command_sets() -> Outcome {
    let mut command = shell("echo out; echo err >&2");
    assert_eq!(says(command.clone().fds(&[FdMap::same_as(1, 2)])), "out\nerr\n");
    let output = command.stdout(Stdio::null()).output()?;
    assert_eq!((&output.stdout[..], &output.stderr[..]), (&b""[..], &b"err\n"[..]));
    let error = command.fds(&[FdMap::null(1)]).output().unwrap_err();
    assert_eq!((error.step(), error.errno()), (Step::Descriptors, Errno::INVAL));
    Ok(())
}

#[test]
fn each_spawn_or_start_has_pipes_of_its_own() -> Outcome {
    let mut command = Command::owned("cat");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::inherit());
    let (spawned, started, held) = (command.spawn()?, command.start()?, command.start_held()?);
    drop(command);
    for (child, text) in [(spawned, b"a"), (started.finish()?, b"b"), (held.finish()?, b"c")] {
        assert!(child.stderr.is_none());
        child.stdin.as_ref().unwrap().as_fd().write_all(text)?;
        assert_eq!(child.wait_with_output()?.stdout, text);
    }
    Ok(())
}

#[test]
fn a_pipe_that_nobody_uses_neither_holds_the_program_up_nor_kills_it() -> Outcome {
    assert!(Command::owned("cat").stdin(Stdio::piped()).spawn()?.wait()?.success());
    let mut talker = shell("head -c 1000000 /dev/zero && head -c 1000000 /dev/zero >&2");
    assert!(talker.stdout(Stdio::piped()).stderr(Stdio::piped()).status()?.success());
    Ok(())
}

#[test]
fn a_command_owns_its_descriptors_until_it_is_dropped() -> Outcome {
    let ((input, mut to_input), (mut from_output, output)) = (std::io::pipe()?, std::io::pipe()?);
    let mut command = Command::owned("cat");
    command.stdin(input).stdout(output);
    to_input.write_all(b"text")?;
    drop(to_input);
    let copy = command.clone();
    drop(command);
    assert!(copy.status()?.success());
    drop(copy);
    let mut text = String::new();
    from_output.read_to_string(&mut text)?;
    assert_eq!(text, "text");
    Ok(())
}

//! Finding the program, and what it is given.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use bareclone::{CStrs, Command, Errno, FdMap, Step, pipe};
use linux_raw_sys::general as k;

use super::kit::*;
use crate::harness::{Host, host, need, own_path};
use crate::support::{self, Status, fs};

tests! {
    a_plain_spawn_works_again_and_again,
    a_mapped_pipe_carries_the_output,
    the_program_gets_its_arguments_and_only_the_environment_given,
    another_runtimes_environment_is_passed_on,
    a_name_is_searched_for,
    a_search_passes_over_what_cannot_be_executed,
    a_program_runs_from_a_descriptor,
    a_script_runs_from_a_descriptor,
    fifty_thousand_arguments_arrive_in_order,
    a_pidfd_is_there_from_the_start,
    a_spawn_fits_in_what_is_left_of_locked_memory,
}

/// A command that writes a line of `true`. An emulator can start only the host's own programs.
fn saying_true<'a>() -> Command<'a> {
    match host() {
        Host::Emulator => Command::new(c"/bin/sh").args(&[c"-c", c"echo true"]).clone(),
        _ => probe(&["exists:/"]),
    }
}

fn a_plain_spawn_works_again_and_again() {
    let command = saying_true();
    assert_eq!(answer(&command), "true");
    let steady = Holdings::now();
    for _ in 0..3 {
        assert_eq!(answer(&command), "true");
    }
    assert_eq!(Holdings::now(), steady);
}

fn a_mapped_pipe_carries_the_output() {
    let (reader, writer) = pipe().unwrap();
    let mut child = saying_true().fds(&[FdMap::new(&writer, 1)]).spawn().unwrap();
    drop(writer);
    assert_eq!(fs::read_to_end(reader.as_fd()).unwrap(), b"true\n");
    assert!(child.wait().unwrap().success());
}

fn the_program_gets_its_arguments_and_only_the_environment_given() {
    let (cmdline, environ) = ("read:/proc/self/cmdline", "read:/proc/self/environ");
    let mut command = probe(&[cmdline, environ]);
    let args = format!("--probe,{cmdline},{environ},");
    assert_eq!(answers(&command), [&format!("{},{args}", own_path()), ""]);
    command.arg0("other").environ(&["A=1", "", "B=é"]);
    assert_eq!(answers(&command), [&format!("other,{args}"), "A=1,,B=é,"]);
    command.arg0(c"").environ(&[c"C=3"]);
    assert_eq!(answers(&command), [&format!(",{args}"), "C=3,"]);
}

fn another_runtimes_environment_is_passed_on() {
    let array = [c"A=1".as_ptr(), c"B=2".as_ptr(), core::ptr::null()];
    let environ = unsafe { CStrs::from_ptr(array.as_ptr()) };
    assert_eq!(answer(probe(&["read:/proc/self/environ"]).environ(environ.as_slice())), "A=1,B=2,");
}

/// Makes a folder that has the probe as `tool`.
fn folder_with_tool(name: &str) -> &'static str {
    need::real_kernel();
    let folder = make_dir(name, 0o755);
    link(own_path(), &format!("{folder}/tool"));
    folder
}

fn a_name_is_searched_for() {
    let folder = folder_with_tool("bin");
    let (path, variable) = (format!("/none:/dev/null:{folder}"), [format!("PATH={folder}")]);
    let variable = [&*variable[0]];
    let mut tool = Command::new("tool");
    tool.args(asking(&["exists:/"]));
    assert_eq!(answer(tool.clone().search_path(&*path)), "true");
    assert_eq!(answer(tool.clone().environ(&variable)), "true");
    assert_eq!(answer(tool.clone().current_dir(folder).search_path("/none:")), "true");
    assert_fails(tool.clone().environ(&variable).search_path("/none"), Step::Exec, Errno::NOENT);
    // The default path does not have the working directory.
    assert_fails(tool.current_dir(folder), Step::Exec, Errno::NOENT);
}

fn a_search_passes_over_what_cannot_be_executed() {
    let (good, bad) = (folder_with_tool("good"), make_dir("bad", 0o755));
    make_file("bad/tool", "", 0o644);
    let paths = [format!("{bad}:{}:{good}", "x".repeat(5000)), format!("{bad}:/none")];
    let mut tool = Command::new("tool");
    assert_eq!(answer(tool.args(asking(&["exists:/"])).search_path(&*paths[0])), "true");
    assert_fails(tool.search_path(&*paths[1]), Step::Exec, Errno::ACCES);
}

fn a_program_runs_from_a_descriptor() {
    need::real_kernel();
    // The program does not get the descriptor, even if it is not close-on-exec.
    for flags in [k::O_RDONLY, k::O_PATH | k::O_CLOEXEC] {
        let file = fs::open(own_path(), flags).unwrap();
        let seen = answers(Command::from_fd(&file, "name").args(asking(&["fds:64", "fds:3"])));
        assert_eq!(seen[0], seen[1]);
    }
}

fn a_script_runs_from_a_descriptor() {
    need::real_kernel();

    let folder = folder_with_tool("i");
    let script = open(make_file("script", &format!("#!{folder}/tool --probe\n"), 0o755));
    let seen = answer(Command::from_fd(&script, "script").args(&["fds:64"]));
    assert_eq!(seen.matches("=script").count(), 1, "{seen}");
}

fn fifty_thousand_arguments_arrive_in_order() {
    let numbers: Vec<String> = (0..50_000).map(|number| number.to_string()).collect();
    let args: Vec<&str> =
        ["--probe", "rest"].into_iter().chain(numbers.iter().map(String::as_str)).collect();
    assert_eq!(answer(probe(&[]).args(&args[..])), "(50000, true)");
}

fn a_pidfd_is_there_from_the_start() {
    let (mut command, null) = (saying_true(), [FdMap::null(1)]);
    for wanted in [false, true] {
        let before = fs::open_fds();
        let child = command.fds(&null).pidfd(wanted).spawn().unwrap();
        let new = fs::open_fds().into_iter().filter(|fd| !before.contains(fd));
        let infos: Vec<_> = new.map(|fd| fs::read(&format!("/proc/self/fdinfo/{fd}"))).collect();
        assert_eq!(infos.len(), usize::from(wanted));
        assert!(infos.iter().all(|info| info.contains(&format!("Pid:\t{}\n", child.pid()))));
        assert_eq!(support::wait(child.pid()), Status::Exited(0));
    }
}

fn a_spawn_fits_in_what_is_left_of_locked_memory() {
    let (mut command, maps) = (probe_by_fd(&[]), [FdMap::null(0)]);
    // Older kernels start with less, and only root may raise it.
    let _ = sys!(bareclone::nr::PRLIMIT64, 0, k::RLIMIT_MEMLOCK, [1u64 << 20; 2].as_ptr());
    support::give_up_root(USER);
    let gid = sys!(bareclone::nr::GETEGID).unwrap() as u32;
    let limit = |bytes| {
        support::set_limit(k::RLIMIT_MEMLOCK, bytes, support::hard_limit(k::RLIMIT_MEMLOCK))
    };
    need::that(support::hard_limit(k::RLIMIT_MEMLOCK) >= 512 << 10, "locked-memory");
    limit(64 << 10);
    sys!(k::__NR_mlockall, k::MCL_FUTURE).unwrap();
    let text = "stack: the caller locks all its memory, and is at RLIMIT_MEMLOCK";
    assert_says(&command, Step::Stack, Errno::AGAIN, text);
    limit(512 << 10);
    for launch in Launch::ALL {
        answers_by(launch, &command);
        answers_by(launch, command.clone().gid(gid).fds(&maps));
    }
    answers(command.pidfd(true));
}

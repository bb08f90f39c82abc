//! Misuses that the types rule out.
//!
//! Each case is one function body with `«wrong|right»` in it. The wrong one must fail with the given
//! error code and no other, and its twin must compile.

mod scratch;

use std::collections::BTreeSet;

use scratch::Package;

const PRELUDE: &str = "#![allow(unused)]
use bareclone::*;
use std::{cell::Cell, ffi::CString, rc::Rc, sync::Arc};
fn text() -> CString { c\"a\".into() }
fn file() -> OwnedFd { pipe().unwrap().0 }
fn child() -> Child { Command::new(c\"a\").spawn().unwrap() }
fn start() -> rt::Start { unreachable!() }
fn threads() -> thread::Threads { start().threads() }
fn stack() -> Stack { Stack::new(1).unwrap() }";

const NEEDS_UNSAFE: &str = "E0133";
const NOT_SEND: &str = "E0277";
const CLOSURE_BORROWS: &str = "E0373";
const NOT_IMPLEMENTED: &str = "E0277";
const PRIVATE_CONSTRUCTOR: &str = "E0423";
const ESCAPES: &str = "E0521";
const PRIVATE_METHOD: &str = "E0624";
const MOVED: &str = "E0382";
const BORROWED_TWICE: &str = "E0499";
const MOVED_WHILE_BORROWED: &str = "E0505";
const ASSIGNED_WHILE_BORROWED: &str = "E0506";
const TOO_SHORT_LIVED: &str = "E0597";
const NO_SUCH_METHOD: &str = "E0599";

#[rustfmt::skip]
const CASES: &[(&str, &str, &str)] = &[
    ("process_closure_borrows_a_local", CLOSURE_BORROWS,
        "let code = 1; unsafe { process::Builder::new().spawn(«|move» || code) };"),
    ("thread_closure_borrows_a_local", CLOSURE_BORROWS,
        "let value = 1; unsafe { thread::Builder::new().spawn(«|move» || value + 1) };"),
    ("process_closure_owns_a_borrowed_descriptor", TOO_SHORT_LIVED,
        "let file = file(); let fd = «file.as_fd()|file»;
         unsafe { process::Builder::new().spawn(move || fd.as_raw_fd()) };"),
    ("thread_returns_a_borrow", TOO_SHORT_LIVED,
        "«let|static» VALUE: u8 = 1; let borrow = &VALUE;
         unsafe { thread::Builder::new().spawn(move || borrow) };"),
    ("process_closure_is_not_send", NOT_SEND,
        "let code = «Rc|Arc»::new(1); unsafe { process::Builder::new().spawn(move || *code) };"),
    ("thread_closure_is_not_send", NOT_SEND,
        "let value = «Rc|Arc»::new(1); unsafe { thread::Builder::new().spawn(move || *value) };"),
    ("thread_result_is_not_send", NOT_SEND,
        "unsafe { thread::Builder::new().spawn(|| «Rc|Arc»::new(1)) };"),
    ("process_spawn_is_unsafe", NEEDS_UNSAFE, "«|unsafe» { process::Builder::new().spawn(|| 0) };"),
    ("thread_spawn_is_unsafe", NEEDS_UNSAFE, "«|unsafe» { thread::Builder::new().spawn(|| 0) };"),
    ("set_handler_is_unsafe", NEEDS_UNSAFE,
        "extern \"C\" fn handler(_: i32, _: *mut std::ffi::c_void, _: *mut std::ffi::c_void) {}
         «|unsafe» { Signal::USR1.set_handler(handler) };"),
    ("thread_local_value_is_not_in_an_unsafe_block", NEEDS_UNSAFE,
        "bareclone::thread_local!(static A: u8 = «|unsafe» { *(&raw const *&0) });"),
    ("thread_local_borrow_escapes", ESCAPES,
        "bareclone::thread_local!(static A: u8 = 0);
         let mut kept = &0; A.with(threads(), |a| «kept = a|drop(a)»);"),
    ("thread_is_joined_twice", MOVED,
        "let thread = unsafe { thread::Builder::new().spawn(|| 0) }.unwrap();
         thread.«join|id»(); thread.join();"),
    ("thread_is_joined_after_detach", MOVED,
        "let thread = unsafe { thread::Builder::new().spawn(|| 0) }.unwrap();
         thread.«detach|id»(); thread.join();"),

    ("safe_thread_borrows_a_local", CLOSURE_BORROWS,
        "let value = 1; threads().spawn(«|move» || value + 1);"),
    ("safe_thread_closure_is_not_send", NOT_SEND,
        "let value = «Rc|Arc»::new(1); threads().spawn(move || *value);"),
    ("safe_thread_result_is_not_send", NOT_SEND, "threads().spawn(|| «Rc|Arc»::new(1));"),
    ("scoped_closure_is_not_send", NOT_SEND,
        "let value = «Cell|Arc»::new(1); threads().scope(|s| { s.spawn(|| drop(&value)); });"),
    ("scoped_result_is_not_send", NOT_SEND,
        "threads().scope(|s| { s.spawn(|| «Rc|Arc»::new(1)); });"),
    ("scoped_thread_borrows_a_local_of_the_scope", CLOSURE_BORROWS,
        "threads().scope(|s| { let value = 1; s.spawn(«|move» || value + 1); });"),
    ("scoped_handle_leaves_its_scope", ESCAPES,
        "let mut kept = None; threads().scope(|s| kept = Some(s.spawn(|| 1).unwrap()«|.join()»));"),
    ("scope_goes_to_a_thread_that_outlives_it", ESCAPES,
        "threads().scope(|s| { «threads()|s».spawn(move || { s.spawn(|| ()); }); });"),
    ("two_scoped_threads_change_one_value", BORROWED_TWICE,
        "let (mut a, mut b) = (0, 0);
         threads().scope(|s| { s.spawn(|| a += 1); s.spawn(|| «a|b» += 1); });"),
    ("threads_is_built", PRIVATE_CONSTRUCTOR, "let _: thread::Threads = «thread::Threads(())|threads()»;"),
    ("threads_is_made_by_its_own_constructor", PRIVATE_METHOD,
        "let _: thread::Threads = unsafe { «thread::Threads::new()|threads()» };"),
    ("threads_is_a_default", NOT_IMPLEMENTED, "let _: thread::Threads = «Default::default()|threads()»;"),
    ("start_is_a_default", NOT_IMPLEMENTED, "let _: rt::Start = «Default::default()|start()»;"),
    ("unchecked_thread_is_unsafe", NEEDS_UNSAFE,
        "let value = 1; «|unsafe» { thread::Builder::new().spawn_unchecked(|| value) };"),
    ("unchecked_process_is_unsafe", NEEDS_UNSAFE,
        "let code = 1; «|unsafe» { process::Builder::new().spawn_unchecked(|| code) };"),

    ("stack_is_in_a_local", TOO_SHORT_LIVED,
        "let mut memory = vec![0; 4096]; Stack::from_static(«&mut memory|memory.leak()»);"),
    ("stack_memory_is_given_twice", BORROWED_TWICE,
        "let memory = vec![0; 4096].leak(); Stack::from_static(memory);
         Stack::from_static(«memory|vec![0; 4096].leak()»);"),
    ("stack_from_a_pointer_is_unsafe", NEEDS_UNSAFE,
        "«|unsafe» { Stack::from_raw_parts(std::ptr::null_mut(), 0) };"),
    ("stack_is_freed_under_a_process", MOVED,
        "let own = stack(); process::Builder::new().stack(«own|stack()»); drop(own);"),
    ("stack_is_freed_under_a_thread", MOVED,
        "let own = stack(); thread::Builder::new().stack(«own|stack()»); drop(own);"),
    ("stack_serves_two_spawns", MOVED,
        "let builder = process::Builder::new().stack(stack());
         unsafe { builder.spawn(|| 0); «builder|process::Builder::new()».spawn(|| 0) };"),
    ("stack_is_cloned", NO_SUCH_METHOD, "stack().«clone|size»();"),

    ("set_tid_is_freed_before_spawn", MOVED_WHILE_BORROWED,
        "let pids = vec![1]; let builder = process::Builder::new().set_tid(&pids);
         «drop(pids);|» unsafe { builder.spawn(|| 0) }; «|drop(pids);»"),
    ("set_tid_is_changed_before_spawn", ASSIGNED_WHILE_BORROWED,
        "let mut pids = [1]; let builder = process::Builder::new().set_tid(&pids);
         «pids = [2];|» unsafe { builder.spawn(|| 0) }; «|pids = [2];»"),
    ("cgroup_is_closed_before_spawn", MOVED_WHILE_BORROWED,
        "let file = file(); let builder = process::Builder::new().cgroup(&file);
         «drop(file);|» unsafe { builder.spawn(|| 0) }; «|drop(file);»"),
    ("descriptor_is_used_after_close", MOVED_WHILE_BORROWED,
        "let file = file(); let fd = file.as_fd(); «drop(file);|» fd.read(&mut []); «|drop(file);»"),
    ("pidfd_outlives_its_child", MOVED_WHILE_BORROWED,
        "let mut child = child(); let fd = child.pidfd().unwrap();
         «drop(child);|» fd.as_raw_fd(); «|drop(child);»"),
    ("hook_is_not_sync", NOT_SEND,
        "let value = «Cell|Arc»::new(1);
         unsafe { Command::new(c\"a\").pre_exec(&|| Ok(drop(&value))) };"),
];

/// What `Command` borrows: a name, an expression for `owner`, and a statement that lends it.
#[rustfmt::skip]
const LENT_TO_COMMAND: &[(&str, &str, &str)] = &[
    ("program", "text()", "command = Command::new(&*owner)"),
    ("program_fd", "file()", "command = Command::from_fd(&owner, c\"a\")"),
    ("args", "vec![c\"a\"]", "command.args(&owner[..])"),
    ("one_arg", "text()", "let list = [&*owner]; command.args(&list)"),
    ("environ", "vec![c\"A=1\"]", "command.environ(&owner[..])"),
    ("fds", "vec![FdMap::null(0)]", "command.fds(&owner)"),
    ("mapped_fd", "file()", "let maps = [FdMap::new(&owner, 0)]; command.fds(&maps)"),
    ("directory", "text()", "command.current_dir(&*owner)"),
    ("hostname", "text()", "command.hostname(&*owner)"),
    ("groups", "vec![1]", "command.groups(&owner)"),
    ("uid_map", "vec![IdMap::new(0, 0, 1)]", "command.uid_map(&owner)"),
    ("set_tid", "vec![1]", "command.set_tid(&owner)"),
    ("cgroup", "file()", "command.cgroup(&owner)"),
];

fn cases() -> impl Iterator<Item = (String, &'static str, String)> {
    let lent = LENT_TO_COMMAND.iter().map(|(name, owner, lend)| {
        let body = format!(
            "let owner = {owner}; let mut command = Command::new(c\"a\"); {lend};
             «drop(owner);|» let child = command.spawn(); «|drop(owner);» drop(child);"
        );
        (format!("command_outlives_its_{name}"), MOVED_WHILE_BORROWED, body)
    });
    CASES.iter().map(|&(name, code, body)| (name.into(), code, body.into())).chain(lent)
}

/// Writes each case as a program, with the left (0) or the right (1) side of each choice.
fn write_programs(package: &Package, side: usize) {
    for (name, _, body) in cases() {
        let parts = body.split(['«', '»']).enumerate();
        let body: String = parts
            .map(|(at, part)| if at % 2 == 0 { part } else { part.split('|').nth(side).unwrap() })
            .collect();
        package.write(&format!("src/bin/{name}.rs"), &format!("{PRELUDE}\nfn main() {{ {body} }}"));
    }
}

#[test]
fn each_misuse_gets_its_error_and_its_twin_compiles() {
    let package = Package::new("misuses", "");
    let check = ["check", "--keep-going", "--message-format=short"];
    write_programs(&package, 1);
    package.cargo(&check, true);

    write_programs(&package, 0);
    let messages = package.cargo(&check, false);
    for (name, code, _) in cases() {
        let file = format!("src/bin/{name}.rs:");
        let errors = messages.lines().filter(|line| line.starts_with(&file));
        let codes: BTreeSet<_> =
            errors.filter_map(|line| line.split_once(": error")?.1.split(':').next()).collect();
        assert_eq!(codes, BTreeSet::from([&*format!("[{code}]")]), "{name}:\n{messages}");
    }
}

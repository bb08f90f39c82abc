//! A command that one copy of the crate has built, and another spawns.

mod scratch;

use std::process::Command;

use scratch::Package;

const PLUGIN: &str = r#"
#[unsafe(no_mangle)]
extern "C" fn confine(command: &mut bareclone::Command<'_>) { command.chroot("/no/such"); }"#;

const HOST: &str = r#"
use std::ffi::{CString, c_char, c_void};
unsafe extern "C" {
    fn dlopen(path: *const c_char, flags: i32) -> *mut c_void;
    fn dlsym(library: *mut c_void, name: *const c_char) -> Option<extern "C" fn(&mut bareclone::Command<'_>)>;
}
fn main() {
    let path = CString::new(std::env::args().nth(1).unwrap()).unwrap();
    let mut command = bareclone::Command::new("true");
    unsafe { dlsym(dlopen(path.as_ptr(), 1), c"confine".as_ptr()) }.unwrap()(&mut command);
    print!("{}", command.status().unwrap_err());
}"#;

/// The host sets no option itself, so it may have no code for any.
#[test]
fn a_plugins_options_are_not_dropped_in_silence() {
    let package = Package::new("host", "[lib]\nname = \"plugin\"\ncrate-type = [\"cdylib\"]\n");
    package.write("src/lib.rs", PLUGIN);
    package.write("src/main.rs", HOST);
    package.cargo(&["build"], true);
    let mut host = Command::new(package.path("target/debug/host"));
    let output = host.arg(package.path("target/debug/libplugin.so")).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(
        text.contains("the command has options from another copy of this library"),
        "{output:?}"
    );
}

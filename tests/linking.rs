//! `entry!` on this machine, with C code, with both common linkers, and in each way of linking.

mod scratch;

use std::process::Command;

use scratch::Package;

const PROFILES: &str =
    "[profile.dev]\npanic = \"abort\"\n[profile.release]\npanic = \"abort\"\nlto = true\n";
const HEAD: &str = "#![no_std]\n#![no_main]\nuse bareclone::rt::{Start, println};\n";

const C: &str = "
__thread int counter = 40;
static __thread char zeros[100];
int count(void) { return ++counter + zeros[99]++; }
int overrun(int len) {
    volatile char buffer[8];
    for (int at = 0; at < len; at++) buffer[at] = 1;
    return buffer[0];
}
#ifdef IFUNC
static void *choose(void) { return overrun; }
int chosen(int) __attribute__((ifunc(\"choose\")));
int call_chosen(void) { return chosen(1); }
#endif
";

const USES_C: &str = r#"
bareclone::entry!(main);
unsafe extern "C" { safe fn count() -> i32; fn overrun(len: i32) -> i32; }
fn main(start: Start) -> i32 {
    let first = [count(), count()];
    let in_thread = start.threads().spawn(|| count()).unwrap().join();
    println!("{first:?} {in_thread} {}", count());
    unsafe { overrun(8) + overrun(24) }
}"#;

/// The symbols that `entry!` defines only if the program does not.
const OWN_SYMBOLS: &str = r#"
#[unsafe(no_mangle)]
extern "C" fn __stack_chk_fail() -> ! { bareclone::process::exit(9) }
#[unsafe(no_mangle)]
extern "C" fn __tls_get_addr() -> ! { bareclone::process::exit(10) }
#[unsafe(no_mangle)]
static __stack_chk_guard: usize = 1;
"#;

const IFUNC: &str = r#"
bareclone::entry!(main);
unsafe extern "C" { safe fn call_chosen() -> i32; }
fn main(_: Start) -> i32 { println!("started"); call_chosen() }"#;

const USES_THREADS: &str = r#"
bareclone::entry!(main);
fn main(start: Start) -> i32 { start.threads(); println!("started"); 0 }"#;

const MINIMAL: &str = r#"
bareclone::entry!(main, minimal);
fn main(start: Start) -> i32 { println!("{:?}", start.var("WORD")); start.threads(); 0 }"#;

const MINIMAL_WITH_C: &str = r#"
bareclone::entry!(main, minimal);
unsafe extern "C" { safe fn count() -> i32; }
fn main(_: Start) -> i32 { println!("started"); count() }"#;

/// libc moves the pointers of its environment up over a variable that is removed.
const REMOVES_A_VARIABLE: &str = r#"
bareclone::entry!(main);
unsafe extern "C" { fn unsetenv(name: *const core::ffi::c_char) -> i32; }
fn main(start: Start) -> i32 {
    let count = start.environ().len();
    unsafe { unsetenv(c"WORD".as_ptr()) };
    println!("{:?} {}", start.var("WORD"), start.environ().filter(|variable| !variable.is_empty()).count() == count);
    0
}"#;

/// A static object, and one in a function, whose destructors go through `__cxa_atexit`.
const CXX: &str = r#"
extern "C" void say(int);
struct Loud { int number; Loud(int number) : number(number) { say(number); } ~Loud() { say(-number); } };
static Loud first(1);
extern "C" void use_second() { static Loud second(2); }
"#;

const USES_CXX: &str = r#"
unsafe extern "C" { safe fn use_second(); }
#[unsafe(no_mangle)]
extern "C" fn say(number: i32) { println!("{number}") }
fn main(_: Start) -> i32 { say(0); use_second(); 3 }"#;

const CONSTRUCTORS: &str = "bareclone::entry!(main, constructors);";

/// A program with no constructors that has exit functions of its own.
const NO_CONSTRUCTORS: &str = r#"
bareclone::entry!(main);
#[unsafe(no_mangle)]
extern "C" fn __cxa_atexit() -> i32 { 0 }
#[unsafe(no_mangle)]
static __dso_handle: usize = 0;"#;

const PIE: &str = "-nostdlib -static-pie";
const FIXED: &str = "-nostdlib -static -no-pie";
const COUNTED: &str = "[41, 43] 41 45\n";
const REFUSED: &str = "cannot start: unsupported relocation\n";
const NOT_MINIMAL: &str = "cannot start: minimal, with PIE or TLS\n";
const NO_THREADS: &str = "threads() needs a static program with the full start-up\n";
const SMASHED: &str = "stack smashing detected\n";

/// A name, the source, how it is linked, its exit code, its output, and the end of its errors.
type Case = (
    &'static str,
    &'static [&'static str],
    &'static [&'static str],
    i32,
    &'static str,
    &'static str,
);

#[rustfmt::skip]
const CASES: &[Case] = &[
    ("pie", &[USES_C], &[PIE, "c.o"], 134, COUNTED, SMASHED),
    ("packed", &[USES_C], &[PIE, "-zpack-relative-relocs c.o"], 134, COUNTED, SMASHED),
    ("fixed", &[USES_C], &[FIXED, "c.o"], 134, COUNTED, SMASHED),
    ("own_symbols", &[USES_C, OWN_SYMBOLS], &[PIE, "c.o"], 9, COUNTED, ""),
    ("dynamic", &[USES_C], &["-nostdlib c.o"], 101, "", NO_THREADS),
    ("with_libc", &[REMOVES_A_VARIABLE], &["-nostartfiles -lc"], 0, "Some(\"word\") true\n", ""),
    ("no_headers", &[USES_THREADS], &[FIXED, "-Wl,-N"], 101, "", NO_THREADS),
    ("cxx", &[USES_CXX, CONSTRUCTORS], &[PIE, "cxx.o"], 3, "1\n0\n2\n-2\n-1\n", ""),
    ("cxx_fixed", &[USES_CXX, CONSTRUCTORS], &[FIXED, "cxx.o"], 3, "1\n0\n2\n-2\n-1\n", ""),
    ("cxx_plain", &[USES_CXX, NO_CONSTRUCTORS], &[PIE, "cxx.o"], 3, "0\n2\n", ""),
    ("ifunc", &[IFUNC], &[PIE, "ifunc.o"], 127, "", REFUSED),
    ("minimal", &[MINIMAL], &[FIXED], 101, "Some(\"word\")\n", NO_THREADS),
    ("minimal_pie", &[MINIMAL], &[PIE], 127, "", NOT_MINIMAL),
    ("minimal_tls", &[MINIMAL_WITH_C], &[FIXED, "c.o -Wl,--defsym=__stack_chk_fail=count"], 127, "", NOT_MINIMAL),
];

/// The statements by which a build script asks for a PIE.
fn links_a_pie() -> String {
    PIE.split(' ').map(|flag| format!("println!(\"cargo::rustc-link-arg={flag}\");")).collect()
}

/// `bareclone-build` sets that variable for a fixed address, and the start-up then has no code to relocate with.
#[test]
fn a_pie_starts_unless_it_was_built_for_a_fixed_address() {
    let package = Package::new("not-fixed", PROFILES);
    package.write("src/main.rs", &(HEAD.to_owned() + USES_THREADS));
    let flags = links_a_pie();
    for (value, code, errors) in
        [("std::env::var(\"OUT_DIR\").unwrap()", 127, REFUSED), ("\"another's\"", 0, "")]
    {
        let variable =
            format!("println!(\"cargo::rustc-env=BARECLONE_FIXED_ADDRESS={{}}\", {value});");
        package.write("build.rs", &format!("fn main() {{ {flags} {variable} }}"));
        package.cargo(&["build"], true);
        let output = Command::new(package.path("target/debug/not-fixed")).output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(code), errors.as_bytes()));
    }
}

#[test]
fn each_way_of_linking_works_or_says_why_not() {
    let package = Package::new("linking", PROFILES);
    package.write("c.c", C);
    for options in [&["-o", "c.o"][..], &["-o", "ifunc.o", "-DIFUNC"]] {
        let mut cc = Command::new("cc");
        cc.current_dir(package.path("")).args(["-c", "-fPIC", "-fstack-protector-all", "c.c"]);
        assert!(cc.args(options).status().unwrap().success());
    }
    package.write("cxx.cc", CXX);
    let mut cxx = Command::new("c++");
    cxx.current_dir(package.path("")).args([
        "-c",
        "-fPIC",
        "-fno-exceptions",
        "-fno-threadsafe-statics",
        "cxx.cc",
    ]);
    assert!(cxx.status().unwrap().success());
    // The default is Rust's own lld, where Rust has made the switch.
    let linkers = [("default", ""), ("gnu", "-fuse-ld=bfd")];
    let programs =
        || linkers.iter().flat_map(|linker| CASES.iter().map(move |case| (linker, case)));
    let mut build = String::new();
    for ((linker, choice), (name, source, link, ..)) in programs() {
        package
            .write(&format!("src/bin/{name}_{linker}.rs"), &(HEAD.to_owned() + &source.concat()));
        for argument in link.iter().chain([choice]).flat_map(|words| words.split_whitespace()) {
            build +=
                &format!("println!(\"cargo::rustc-link-arg-bin={name}_{linker}={argument}\");\n");
        }
    }
    package.write("build.rs", &format!("fn main() {{\n{build}}}"));

    for (profile, folder) in [("dev", "debug"), ("release", "release")] {
        package.cargo(&["build", "--profile", profile], true);
        for ((linker, _), &(name, _, _, code, output, errors)) in programs() {
            let path = package.path(&format!("target/{folder}/{name}_{linker}"));
            let ran = Command::new(&path).env("WORD", "word").output().unwrap();
            let is_right =
                ran.stdout == output.as_bytes() && ran.stderr.ends_with(errors.as_bytes());
            assert!(is_right && ran.status.code() == Some(code), "{path:?}: {ran:?}");
        }
    }
}

#[test]
fn options_that_a_program_does_not_use_are_not_linked() {
    const RICH: &str = r#".mounts(&[bareclone::Mount::tmpfs("/")]).uid_map(&[]).seccomp(&[]).fds(&[]).hostname("a")"#;
    // Without optimisation no function loses its name to inlining. With it, unused texts go too.
    const SYMBOLS: [&str; 6] =
        ["filesystems", "id_map", "handshake", "intermediate", "exec_filtered", "place_chain"];
    const TEXTS: [&str; 2] = ["add NEWUTS", "CAP_SETFCAP"];
    let package = Package::new("unused", &PROFILES.replacen('\n', "\ndebug = false\n", 1));
    for (name, options) in [("plain", ""), ("rich", RICH)] {
        let spawn = format!("bareclone::Command::new(\"a\"){options}.spawn().map(drop)");
        let main = format!(
            "bareclone::entry!(main); fn main(_: Start) -> i32 {{ println!(\"{{:?}}\", {spawn}); 0 }}"
        );
        package.write(&format!("src/bin/{name}.rs"), &(HEAD.to_owned() + &main));
    }
    package.write("build.rs", &format!("fn main() {{ {} }}", links_a_pie()));
    for (profile, folder, traces) in
        [("dev", "debug", &SYMBOLS[..]), ("release", "release", &TEXTS)]
    {
        package.cargo(&["build", "--profile", profile], true);
        for (name, expected) in [("plain", &[][..]), ("rich", traces)] {
            let program = std::fs::read(package.path(&format!("target/{folder}/{name}"))).unwrap();
            let has =
                |trace: &&str| program.windows(trace.len()).any(|bytes| bytes == trace.as_bytes());
            assert_eq!(
                traces.iter().copied().filter(has).collect::<Vec<_>>(),
                expected,
                "in {name}"
            );
        }
    }
}

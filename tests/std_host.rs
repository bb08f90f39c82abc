//! The library in a program with std and glibc, and in a shared object.

mod scratch;

use std::ffi::{CString, c_char, c_int, c_void};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::{env, fs, panic, ptr};

use bareclone::{CloneFlags, Signal, nr, process, syscall, thread};
use scratch::Package;

unsafe extern "C" {
    fn dlopen(path: *const c_char, flags: c_int) -> *mut c_void;
    fn dlsym(object: *mut c_void, name: *const c_char) -> *mut c_void;
    fn dlinfo(object: *mut c_void, request: c_int, out: *mut c_void) -> c_int;
    fn signal(number: c_int, handler: extern "C" fn(c_int)) -> usize;
    safe fn __errno_location() -> *mut c_int;
}

/// Runs the calling test again in a process of its own, with no other test's locks or handlers.
fn alone(test: impl FnOnce()) {
    if env::var_os("BARECLONE_TEST_ALONE").is_some() {
        return test();
    }
    let mut again = std::process::Command::new(env::current_exe().unwrap());
    again.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]);
    let output = again.arg("--test-threads=1").env("BARECLONE_TEST_ALONE", "1").output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
}

/// Writes a byte to a pipe when dropped.
struct Mark(io::PipeWriter);

impl Drop for Mark {
    fn drop(&mut self) {
        self.0.write_all(b"!").unwrap();
    }
}

#[test]
fn a_panic_aborts_the_child_and_never_reaches_the_parents_frames() {
    const PR_SET_DUMPABLE: usize = 4;
    alone(|| {
        let (mut reader, writer) = io::pipe().unwrap();
        let status = panic::catch_unwind(|| {
            let _in_the_parents_frame = Mark(writer.try_clone().unwrap());
            let body = || {
                unsafe { syscall(nr::PRCTL, [PR_SET_DUMPABLE, 0]) }.unwrap();
                panic!("on purpose")
            };
            unsafe { process::Builder::new().spawn(body) }.unwrap().wait().unwrap()
        });
        drop(writer);
        let mut marks = String::new();
        reader.read_to_string(&mut marks).unwrap();
        assert_eq!((status.unwrap().signal(), &*marks), (Some(Signal::ABRT), "!"));
    });
}

#[test]
fn no_handler_of_libcs_runs_in_a_thread_with_signals_blocked() {
    static HANDLED_IN: AtomicI32 = AtomicI32::new(0);
    static MAY_END: AtomicBool = AtomicBool::new(false);
    extern "C" fn note(_: c_int) {
        HANDLED_IN.store(unsafe { syscall(nr::GETTID, []) }.unwrap() as i32, SeqCst);
    }
    let send = |to: i32| {
        let args = [process::id().as_raw(), to, Signal::USR1.as_raw()];
        unsafe { syscall(nr::TGKILL, args.map(|arg| arg as usize)) }.unwrap();
    };
    alone(|| {
        unsafe { signal(Signal::USR1.as_raw(), note) };
        for block in [true, false] {
            MAY_END.store(false, SeqCst);
            let body = || {
                // The last call comes after the signal was sent, so an unblocked one has landed.
                let mut is_last = false;
                while unsafe { syscall(nr::SCHED_YIELD, []) }.is_ok() && !is_last {
                    is_last = MAY_END.load(SeqCst);
                }
                42
            };
            let raw = unsafe { thread::Builder::new().block_signals(block).spawn(body) }.unwrap();
            let id = raw.id().as_raw();
            let status = fs::read_to_string(format!("/proc/self/task/{id}/status")).unwrap();
            assert_eq!(status.contains("SigBlk:\tfffffffffffbfeff"), block, "{status}");
            send(id);
            MAY_END.store(true, SeqCst);
            assert_eq!((raw.join(), HANDLED_IN.load(SeqCst)), (42, if block { 0 } else { id }));
        }
    });
}

#[test]
fn a_failure_in_a_raw_child_leaves_libcs_errno_alone() {
    let fail = || unsafe { syscall(nr::CLOSE, [usize::MAX]) }.map_or(7, |_| 0);
    let builder = process::Builder::new().flags(CloneFlags::VM);
    unsafe {
        __errno_location().write(1234);
        let from_thread = thread::Builder::new().block_signals(true).spawn(fail).unwrap().join();
        let from_process = builder.spawn(fail).unwrap().wait().unwrap().code();
        assert_eq!((from_thread, from_process, __errno_location().read()), (7, Some(7), 1234));
    }
}

const PLUGIN: &str = r#"
use bareclone::{CloneFlags, Command, process, thread};

#[unsafe(no_mangle)]
unsafe extern "C" fn spawn_each(codes: &mut [i32; 3]) {
    let builder = process::Builder::new().flags(CloneFlags::VM);
    let closure = unsafe { builder.spawn(|| 1) };
    let program = Command::new(c"/bin/sh").args(&[c"-c", c"exit 2"]).spawn();
    [codes[0], codes[1]] = [closure, program].map(|c| c.unwrap().wait().unwrap().code().unwrap());
    codes[2] = unsafe { thread::Builder::new().block_signals(true).spawn(|| 3) }.unwrap().join();
}
"#;

/// The tags and values of the dynamic section of a loaded object.
unsafe fn dynamic_section(object: *mut c_void) -> Vec<[usize; 2]> {
    const RTLD_DI_LINKMAP: c_int = 2;
    let mut link_map = ptr::null::<[*const [usize; 2]; 3]>();
    unsafe {
        assert_eq!(dlinfo(object, RTLD_DI_LINKMAP, (&raw mut link_map).cast()), 0);
        let [_address, _name, entries] = *link_map;
        (0..).map(|index| *entries.add(index)).take_while(|&[tag, _]| tag != 0).collect()
    }
}

#[test]
fn a_shared_object_has_no_text_relocations_and_can_spawn() {
    const RTLD_NOW: c_int = 2;
    const DT_SYMTAB: usize = 6;
    const DT_TEXTREL: usize = 22;
    const DT_FLAGS: usize = 30;
    const DF_TEXTREL: usize = 4;
    let package = Package::new("plugin", "[lib]\ncrate-type = [\"cdylib\"]\n");
    package.write("src/lib.rs", PLUGIN);
    package.cargo(&["build"], true);
    let path = package.path("target/debug/libplugin.so").into_os_string().into_vec();
    let object = unsafe { dlopen(CString::new(path).unwrap().as_ptr(), RTLD_NOW) };
    assert!(!object.is_null());

    let entries = unsafe { dynamic_section(object) };
    assert!(entries.iter().any(|&[tag, _]| tag == DT_SYMTAB));
    for [tag, value] in entries {
        assert!(tag != DT_TEXTREL && (tag != DT_FLAGS || value & DF_TEXTREL == 0));
    }

    let mut codes = [0; 3];
    unsafe {
        let symbol = dlsym(object, c"spawn_each".as_ptr());
        let spawn_each: Option<extern "C" fn(&mut [i32; 3])> = std::mem::transmute(symbol);
        spawn_each.unwrap()(&mut codes);
    }
    assert_eq!(codes, [1, 2, 3]);
}

#[test]
fn a_child_that_shares_memory_has_room_for_a_large_closure() {
    let run = || {
        let bytes = [1u8; 160 << 10];
        let builder = bareclone::process::Builder::new().flags(bareclone::CloneFlags::VM);
        unsafe { builder.spawn(move || bytes[9].into()) }.unwrap().wait().unwrap()
    };
    let thread = std::thread::Builder::new().stack_size(16 << 20).spawn(run);
    assert_eq!(thread.unwrap().join().unwrap().code(), Some(1));
}

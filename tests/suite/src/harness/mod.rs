//! Runs each test in a throwaway process, with a time limit and a temporary folder.
//!
//! A test fails by panicking, by running out of time, or by leaving a child unreaped.

mod guest;
mod heap;
pub mod need;

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use core::cell::Cell;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use bareclone::rt::{Start, print, println};
use bareclone::{Errno, Pid, Signal, SignalSet, nr, process};
use linux_raw_sys::general as k;

use crate::support::{self, Status, fs, sys};

const TIME_LIMIT: Duration = Duration::from_secs(60);

pub struct Test {
    pub path: &'static str,
    pub run: fn(),
}

impl Test {
    pub fn name(&self) -> &'static str {
        self.path.trim_start_matches("suite::")
    }
}

/// Lists a module's tests. Those after `both:` take a `Call`, and run once with each.
macro_rules! tests {
    ($($test:ident),* $(,)? $(; both: $($both:ident),* $(,)?)?) => {
        pub const TESTS: &[$crate::harness::Test] = &[
            $(tests!(@one $test, "", $test),)*
            $($(
                tests!(@one $both, "::clone", || $both($crate::support::Call::Clone)),
                tests!(@one $both, "::clone3", || {
                    $crate::harness::need::clone3();
                    $both($crate::support::Call::Clone3)
                }),
            )*)?
        ];
    };
    (@one $name:ident, $suffix:literal, $run:expr) => {
        $crate::harness::Test {
            path: concat!(module_path!(), "::", stringify!($name), $suffix),
            run: $run,
        }
    };
}

// After the macro, which it uses.
mod tasks;

pub const GROUPS: &[&[Test]] = &[tasks::TESTS];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Host {
    Native,
    /// QEMU's user mode.
    Emulator,
    /// A machine of the suite's own, on which it is init.
    Guest,
}

struct Context {
    host: Host,
    own_path: String,
    temp_dir: String,
    /// `SUITE_SEED` and `SUITE_SCALE`.
    seed: u64,
    scale: u32,
    /// The tag that a test skipped with, and its length. This page is shared with the test.
    skipped: &'static Cell<([u8; 32], usize)>,
}

static CONTEXT: AtomicPtr<Context> = AtomicPtr::new(core::ptr::null_mut());

fn context() -> &'static Context {
    unsafe { CONTEXT.load(Relaxed).as_ref() }.expect("the harness is running")
}

pub fn host() -> Host {
    context().host
}

/// The absolute path of this program. The example programs are beside it.
pub fn own_path() -> &'static str {
    &context().own_path
}

/// A folder that is empty when a test starts, open to every user, and removed when it ends.
pub fn temp_dir() -> &'static str {
    &context().temp_dir
}

/// The seeds for a generated test's cases, of which there are `native` or, in a guest, `in_guest`. Each
/// `stream` has other ones.
pub fn seeds(stream: u64, native: u64, in_guest: u64) -> impl Iterator<Item = Seed> {
    let count = if host() == Host::Guest { in_guest } else { native } * u64::from(context().scale);
    (0..count).map(move |case| Seed { stream, case })
}

#[derive(Clone, Copy)]
pub struct Seed {
    stream: u64,
    pub case: u64,
}

impl Seed {
    pub fn random(self) -> support::Random {
        let number = context().seed << 44 ^ self.stream << 32 ^ self.case;
        support::Random((number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }
}

impl core::fmt::Display for Seed {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        write!(
            f,
            "case {} of SUITE_SEED={} SUITE_SCALE={}",
            self.case,
            context().seed,
            context().scale
        )
    }
}

enum Verdict {
    Pass,
    Fail(String),
    Skip(String),
}

pub fn run(tests: &[&Test], host: Host, name: &str, start: &Start) -> i32 {
    if host == Host::Guest {
        guest::boot(start.var("PAGE_KIB"));
    }
    let own_path = fs::read_link("/proc/self/exe").unwrap_or_else(|_| name.into());
    let temp_dir = format!("/tmp/bareclone-suite-{}-{}", process::id(), support::now().as_nanos());
    let number = |name| start.var(name).map(|text| text.to_str().unwrap().parse().expect(name));
    let (seed, scale) =
        (number("SUITE_SEED").unwrap_or(0), number("SUITE_SCALE").unwrap_or(1) as u32);
    let skipped = support::shared(Cell::new(([0; 32], 0)));
    let context = Context { host, own_path, temp_dir, seed, scale, skipped };
    CONTEXT.store(Box::leak(Box::new(context)), Relaxed);
    if host != Host::Emulator {
        process::set_subreaper(true).unwrap();
    }
    SignalSet::all().reset_to_default().unwrap();
    SignalSet::empty().with(Signal::CHLD).set_mask().unwrap();

    println!("PLAN {}", tests.len());
    let (mut passed, mut failed, mut skipped) = (0, 0, 0);
    for test in tests {
        let (name, started) = (test.name(), support::now());
        println!("RUN {name}");
        match run_one(test) {
            Verdict::Pass => {
                passed += 1;
                println!("PASS {name} ({} ms)", (support::now() - started).as_millis());
            }
            Verdict::Fail(why) => {
                failed += 1;
                println!("FAIL {name}: {why}");
            }
            Verdict::Skip(tag) => {
                skipped += 1;
                println!("SKIP {name}: needs {tag}");
            }
        }
    }
    println!("DONE {passed} passed, {failed} failed, {skipped} skipped");
    if host == Host::Guest {
        guest::shut_down();
    }
    i32::from(failed > 0 || tests.is_empty())
}

fn run_one(test: &Test) -> Verdict {
    fs::make_dir(temp_dir()).unwrap();
    fs::chmod(temp_dir(), 0o1777);
    let pid = support::fork(|| {
        sys!(nr::SETPGID, 0, 0).unwrap();
        sys!(
            nr::PRLIMIT64,
            0,
            k::RLIMIT_CORE,
            [0u64, support::hard_limit(k::RLIMIT_CORE)].as_ptr()
        )
        .unwrap();
        SignalSet::empty().set_mask().unwrap();
        (test.run)();
        0
    });
    let limit = TIME_LIMIT * context().scale.max(1);
    let status = wait_in_time(pid, limit).map_err(|tasks| print!("{tasks}")).ok();
    let had_strays = end_strays(pid, status.is_none());
    fs::remove_all(temp_dir());
    let (tag, len) = context().skipped.take();
    match status {
        None => Verdict::Fail(format!("still running after {limit:?}")),
        Some(Status::Exited(0)) if had_strays => Verdict::Fail("left a process behind".into()),
        Some(Status::Exited(0)) if len > 0 => {
            Verdict::Skip(String::from_utf8_lossy(&tag[..len]).into())
        }
        Some(Status::Exited(0)) => Verdict::Pass,
        Some(status) => Verdict::Fail(format!("{status:?}")),
    }
}

/// The test's status, or else the state of each of its tasks.
fn wait_in_time(pid: Pid, limit: Duration) -> Result<Status, String> {
    let deadline = support::now() + limit;
    loop {
        if let Some((_, status)) = support::wait4(pid.as_raw(), k::WNOHANG).unwrap() {
            return Ok(status);
        }
        let left = deadline.checked_sub(support::now()).ok_or_else(|| tasks::describe(pid))?;
        support::signals::take(Signal::CHLD, left);
    }
}

/// Kills and reaps whatever a test has left, and says whether there was any.
fn end_strays(test: Pid, is_running: bool) -> bool {
    // An emulator cannot adopt orphans, so there the test's group is all that can be found.
    let by_group = is_running || host() == Host::Emulator;
    let mut found = by_group && sys!(nr::KILL, -test.as_raw(), k::SIGKILL).is_ok();
    while support::wait4(-1, k::WNOHANG | k::__WALL) != Err(Errno::CHILD) {
        found = true;
        for child in support::children_of(process::id()) {
            support::kill(child, Signal::KILL);
        }
        support::signals::take(Signal::CHLD, Duration::from_millis(10));
    }
    found
}

//! The `oci` example, beside runc and on its own.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::net::UnixListener;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use regex_lite::Regex;

use super::public::{Public, lacks_root, ordinary};
use super::recipes;
use crate::paths::{self, ROOT};
use crate::process::{Run, cmd};
use crate::report::{self, check, check_unless};

#[derive(Clone, Copy, PartialEq)]
enum User {
    Root,
    Rootless,
}

/// A way in which the program can tell the two runtimes apart. The patterns match whole texts.
struct Difference {
    under: &'static [User],
    fact: &'static str,
    ours: &'static str,
    /// In this one, `$1` and `$2` stand for what the groups of `ours` have matched.
    runcs: &'static str,
    reason: &'static str,
}

impl Difference {
    fn explains(&self, fact: &str, ours: &str, runcs: &str) -> bool {
        let whole = |pattern: &str| Regex::new(&format!("^(?:{pattern})$")).expect("a pattern");
        let Some(groups) = whole(self.ours).captures(ours) else { return false };
        let group = |index| regex_lite::escape(groups.get(index).map_or("", |it| it.as_str()));
        let expected = self.runcs.replace("$1", &group(1)).replace("$2", &group(2));
        whole(self.fact).is_match(fact) && whole(&expected).is_match(runcs)
    }
}

const BOTH: &[User] = &[User::Root, User::Rootless];
const DEVICES: &str = "mount /dev/(null|zero|full|u?random|tty)";
const MASKS: &str = "mount (/proc/.+|/sys/firmware)";

const DIFFERENCES: &[Difference] = &[
    Difference {
        under: &[User::Root],
        fact: "mount /",
        ours: r"ro,nodev,(.*)",
        runcs: r"ro,$1",
        reason: "With no cgroup, nodev is what denies the devices in the image",
    },
    Difference {
        under: &[User::Root],
        fact: DEVICES,
        ours: r"ro,.*",
        runcs: r"absent",
        reason: "The devices are binds of the caller's, where runc as root makes nodes",
    },
    Difference {
        under: &[User::Rootless],
        fact: DEVICES,
        ours: r"ro,(.*)",
        runcs: r"rw,$1",
        reason: "Read-only binds work as devices, and keep the caller's nodes from change",
    },
    Difference {
        under: BOTH,
        fact: MASKS,
        ours: r"ro,nosuid,nodev,noexec,relatime tmpfs ro,mode=555(.*)",
        runcs: r"ro,relatime tmpfs ro$1",
        reason: "The empty folder of a mask has stricter flags and a stricter mode",
    },
    Difference {
        under: BOTH,
        fact: MASKS,
        ours: r"ro,nosuid,nodev,noexec,relatime tmpfs rw.*",
        runcs: r"rw,\S+ (dev)?tmpfs .*",
        reason: "A file is masked by an empty read-only file, where runc binds /dev/null",
    },
    Difference {
        under: &[User::Rootless],
        fact: "mount /sys/dev",
        ours: r"ro,nosuid,nodev,noexec,(.*)",
        runcs: r"rw,$1",
        reason: "The flags of a bind hold for the mounts below it too",
    },
    Difference {
        under: &[User::Rootless],
        fact: "mount /sys/fs/cgroup",
        ours: r"(ro,nosuid,nodev,noexec,relatime cgroup2 r[ow][^ ]* ?){2}",
        runcs: r"ro,relatime cgroup2 \S+ ro,relatime tmpfs .*",
        reason: "The caller's cgroup shows, where runc has none of its own and shows nothing",
    },
    Difference {
        under: BOTH,
        fact: "file /dev/console",
        ours: r"symbolic link .* pts/0",
        runcs: r"character special file 620 .* 88:0",
        reason: "The terminal is made after the mounts, so /dev/console is a link to it",
    },
    Difference {
        under: BOTH,
        fact: "mount /dev/console",
        ours: r"absent",
        runcs: r"\S+ devpts .*",
        reason: "A link is not a mount",
    },
    Difference {
        under: BOTH,
        fact: "terminal",
        ours: r"(/dev/pts/0 [0-9a-f]+):5:(.*)",
        runcs: r"$1:1:$2",
        reason: "ONLCR stays on, where runc leaves the line ends to its own terminal",
    },
    Difference {
        under: BOTH,
        fact: "variable HOME",
        ours: r"absent",
        runcs: r"/",
        reason: "The environment is just process.env, where runc adds HOME from /etc/passwd",
    },
];

/// Prints a line `FACT = VALUE` for each thing that the program can see.
const PROBE: &str = r#"
sed -E 's/^([^ ]+ ){4}([^ ]+) (.*) - ([^ ]+) [^ ]+ /mount \2 = \3 \4 /' /proc/self/mountinfo
for path in $(cat /masks); do
    [ -e $path ] || continue
    if [ -d $path ]; then size=$(ls -A $path | wc -l); else size=$(wc -c < $path); fi
    echo "mask $path = $size"
done
for path in / /dev /dev/* /dev/pts/*; do
    stat -c "file %n = %F %a %u:%g %t:%T $(readlink $path)" $path
done
for name in null zero full random urandom tty ptmx; do
    echo "device $name = $( (: <> /dev/$name) 2>&1 && echo opens)"
done
grep -E '^(Cap|Uid|Gid|Groups|Umask|NoNewPrivs|Seccomp:|SigBlk)' /proc/self/status | sed 's/:/ =/'
sed -E '1d; s/  +/ = /' /proc/self/limits
env | sed 's/=/ = /; s/^/variable /'
for name in uid_map gid_map setgroups oom_score_adj cgroup; do echo $name = $(cat /proc/self/$name); done
for kind in $(ls /proc/self/ns); do
    grep -qF "$(readlink /proc/self/ns/$kind)" /namespaces && whose=callers || whose=new
    echo "namespace $kind = $whose"
done
echo descriptors = $(ls /proc/self/fd)
echo pid, group, session and terminal = $(cut -d ' ' -f 1,5-8 /proc/1/stat)
echo host = $(hostname) $(ip -o link show lo | cut -d ' ' -f 3)
for fd in 0 1 2; do echo standard $fd = $(readlink /proc/1/fd/$fd); done
# runc sets the size once the program runs.
while [ "$(stty size 2>&1)" != '30 100' ]; do usleep 1000; done
echo terminal = $(tty) $(stty -g)
echo console = $(stat -Lc %t:%T /dev/console)
"#;

/// In new mount and cgroup namespaces, this leaves no cgroup that can be written. It also gives each machine
/// the same layout: cgroup v2, and a writable mount below /sys.
const HIDE_CGROUPS: &str = "set -e
    if mountpoint -q /sys/fs/cgroup; then umount -nR /sys/fs/cgroup; fi
    mount -nt cgroup2 -o ro cgroup2 /sys/fs/cgroup
    mount -nt tmpfs tmpfs /sys/dev";

pub fn checks() {
    if !check("oci builds", || recipes::build_example(&ROOT, "oci")) {
        return;
    }
    check("oci has at most 400 lines, no unsafe code and no hook", is_small);
    check_unless(lacks_root(), "oci shows what runc does, as root", || matches_runc(User::Root));
    // Only root can put the machine's cgroups out of runc's reach.
    check_unless(lacks_root(), "oci shows what runc does, rootless", || {
        matches_runc(User::Rootless)
    });
    check_unless(lacks_root(), "oci keeps to the rule for devices", denies_devices);
    check_unless(lacks_root(), "oci gives another user what the configuration says", sets_user);
    check("oci creates, starts, kills and deletes", has_a_life_cycle);
    check("oci leaves nothing after a failure", leaves_nothing);
    check("oci spares a process that has reused the PID", spares_a_stranger);
    check("oci passes on exit codes and signals", passes_on_codes);
    check("oci relays the terminal, or sends it", connects_the_terminal);
    check("oci refuses by name what it would ignore", refuses_fields);
    check("oci refuses wrong arguments", refuses_arguments);
}

fn is_small() -> Result<()> {
    let mut files = paths::files_below("examples/oci")?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "rs"));
    let text: String = files.iter().map(paths::read).collect::<Result<_>>()?;
    ensure!(text.lines().count() <= 400, "it has {} lines", text.lines().count());
    // A hook can be set only with unsafe code.
    ensure!(text.contains("\n#![forbid(unsafe_code)]\n"));
    Ok(())
}

/// A folder with the runtime and a tree of busybox, whose program is the script /main.
struct Bundle {
    public: Public,
    /// The default configuration, with no white space.
    config: String,
}

impl Bundle {
    /// `spec` gives the command that writes config.json.
    fn new(spec: impl FnOnce(&Public) -> Command) -> Result<Self> {
        let public = Public::with(&recipes::program("oci"))?;
        let busybox = paths::on_path("busybox").context("there is no busybox")?;
        paths::install(&busybox, &public.0.join("rootfs/bin/busybox"))?;
        let applets = public.cmd("rootfs/bin/busybox --list").read()?;
        for name in applets.lines().filter(|&name| name != "busybox") {
            std::os::unix::fs::symlink("busybox", public.0.join("rootfs/bin").join(name))?;
        }
        let headers = cmd("readelf -lW").arg(&busybox).read()?;
        ensure!(!headers.contains("INTERP"), "{busybox:?} is not static: install busybox-static");
        public.cmd("chmod 777 rootfs").run()?;
        spec(&public).run()?;
        let config = paths::read(public.0.join("config.json"))?.split_whitespace().collect();
        let mut bundle = Self { public, config };
        bundle.config = bundle.with(r#""args":["sh"]"#, r#""args":["sh","/main"]"#)?;
        bundle.write("config.json", &bundle.config).map(|()| bundle)
    }

    /// For [`shell`](Self::shell). It has no terminal.
    fn rootless() -> Result<Self> {
        let mut bundle = Self::new(|public| public.ordinary("unshare -r runc spec --rootless"))?;
        bundle.config = bundle.with(r#""terminal":true"#, r#""terminal":false"#)?;
        bundle.write("config.json", &bundle.config).map(|()| bundle)
    }

    /// The configuration, with its first `old` changed.
    fn with(&self, old: &str, new: &str) -> Result<String> {
        ensure!(self.config.contains(old), "runc's configuration has no {old}");
        Ok(self.config.replacen(old, new, 1))
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        let file = self.public.0.join(name);
        let _ = fs::remove_file(&file);
        paths::write(&file, text).and_then(|()| paths::set_mode(&file, 0o644))
    }

    /// An ordinary user's shell as the init of a PID namespace, so that no container outlives it. In it, `try`
    /// prints the status of `oci`, and `left` the other processes and the containers.
    fn shell(&self, script: &str) -> Command {
        let prelude = r#"exec 2>&1
            oci() { ./oci --root state "$@"; }
            try() { oci "$@"; echo "$1: $?"; }
            left() { /bin/true; set -- /proc/[0-9]*; echo left "$@" $(ls state); }
            rm -f ready; mkfifo ready"#;
        let mut shell =
            self.public.ordinary("timeout -s KILL 60 unshare -rpf --mount-proc --kill-child sh -c");
        shell.arg(format!("{prelude}\n{script}"));
        shell
    }
}

/// A new terminal of 30 by 100: its master, and the path of its other side.
fn new_terminal() -> Result<(File, String)> {
    let master = File::options().read(true).write(true).open("/dev/ptmx")?;
    let size = libc::winsize { ws_row: 30, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 };
    let (fd, mut number) = (master.as_raw_fd(), 0u32);
    // SAFETY: each request gets a pointer to the type that it takes.
    ensure!(unsafe {
        libc::unlockpt(fd) == 0
            && libc::ioctl(fd, libc::TIOCSWINSZ, &raw const size) == 0
            && libc::ioctl(fd, libc::TIOCGPTN, &raw mut number) == 0
    });
    Ok((master, format!("/dev/pts/{number}")))
}

/// As root, in namespaces that end with it. It runs `setup`, and then `words` with no cgroup to write.
fn apart(public: &Public, setup: &str, words: &str) -> Command {
    let mut shell = public.cmd("timeout -s KILL 60 unshare -Cpf --mount-proc --kill-child sh -c");
    shell.arg(format!("{HIDE_CGROUPS}\n{setup}\n{words}"));
    shell
}

fn matches_runc(user: User) -> Result<()> {
    let (become_user, flag) =
        if user == User::Root { ("", "") } else { (ordinary(), "--rootless") };
    let bundle =
        Bundle::new(|public| apart(public, "", &format!("{become_user} runc spec {flag}")))?;
    let masks =
        bundle.config.split(r#""maskedPaths":["#).nth(1).and_then(|it| it.split(']').next());
    bundle.write("rootfs/masks", &masks.context("no masks")?.replace(['"', ','], " "))?;
    bundle.write("rootfs/main", PROBE)?;
    let facts_under = |runtime: &str| {
        let (_master, terminal) = new_terminal()?;
        // The flags of the folder's own file system must not hide a difference.
        let setup = "mount -n --bind rootfs rootfs; mount -no remount,bind,dev,suid,exec rootfs
            readlink /proc/self/ns/* > rootfs/namespaces; chmod 644 rootfs/namespaces";
        let run = format!("{become_user} {runtime} --root state run box <> {terminal}");
        let mut facts = BTreeMap::<String, String>::new();
        for line in apart(&bundle.public, setup, &run).ends_with(0, "console = ")?.lines() {
            let (fact, value) = line.split_once(" =").with_context(|| line.to_owned())?;
            // Several mounts may be at one place.
            let all = facts.entry(fact.into()).or_default();
            let words: Vec<_> = all.split_whitespace().chain(value.split_whitespace()).collect();
            *all = words.join(" ");
        }
        Ok::<_, anyhow::Error>(facts)
    };
    let (ours, runcs) = (facts_under("./oci")?, facts_under("runc --rootless=true")?);

    let listed: Vec<_> = DIFFERENCES.iter().filter(|it| it.under.contains(&user)).collect();
    let (mut seen, mut faults) = (BTreeSet::new(), Vec::new());
    for fact in ours.keys().chain(runcs.keys()).collect::<BTreeSet<_>>() {
        let [ours, runcs] = [&ours, &runcs].map(|all| all.get(fact).map_or("absent", |it| it));
        if ours != runcs {
            let line = format!("{fact} is {ours:?}, and under runc {runcs:?}");
            match listed.iter().position(|it| it.explains(fact, ours, runcs)) {
                Some(index) => {
                    seen.insert(index);
                    report::log(&format!("{line}. {}", listed[index].reason));
                }
                None => faults.push(line),
            }
        }
    }
    let gone = listed.iter().enumerate().filter(|(index, _)| !seen.contains(index));
    faults.extend(gone.map(|(_, it)| format!("{} no longer differs as listed", it.fact)));
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    Ok(())
}

/// Root's default configuration, with no terminal and `script` as its program.
fn roots_bundle(script: &str) -> Result<Bundle> {
    let mut bundle = Bundle::new(|public| public.cmd("runc spec"))?;
    bundle.config = bundle.with(r#""terminal":true"#, r#""terminal":false"#)?;
    bundle.write("rootfs/main", script).map(|()| bundle)
}

/// The image and a bind each have a copy of /dev/null, on a file system where devices work.
fn denies_devices() -> Result<()> {
    let bundle = roots_bundle("for it in /image/null /bound/null; do cat $it && echo $it; done")?;
    let setup =
        "mkdir -p rootfs/image; mount -nt tmpfs tmpfs rootfs/image; mknod rootfs/image/null c 1 3";
    let bind = r#""mounts":[{"destination":"/bound","source":"rootfs/image","options":["rbind"]},"#;
    let config = bundle.with(r#""mounts":["#, bind)?;
    let run = |config: &str| {
        bundle.write("config.json", config)?;
        Ok::<_, anyhow::Error>(apart(&bundle.public, setup, "./oci --root state run box"))
    };
    let said = run(&config)?.ends_with(1, "")?;
    ensure!(said.matches("Permission denied").count() == 2, "{said}");
    run(&config.replace(r#"{"allow":false,"access":"rwm"}"#, ""))?
        .says("/image/null\n/bound/null")?;
    for name in ["CAP_MKNOD", "CAP_SYS_ADMIN"] {
        run(&config.replace("CAP_KILL", name))?.ends_with(1, "linux.resources.devices with")?;
    }
    Ok(())
}

fn sets_user() -> Result<()> {
    let bundle = roots_bundle(
        "echo $(id -u) $(id -G) $(umask) $(grep -E 'Cap(Eff|Amb)' /proc/1/status | cut -f 2)
        echo $(ulimit -Ss) $(ulimit -Hs) $(ulimit -Sl) $(ulimit -Hl)",
    )?;
    let limits = r#""rlimits":[{"type":"RLIMIT_STACK","soft":1048576,"hard":2097152},
        {"type":"RLIMIT_MEMLOCK","soft":4096,"hard":8192},"#;
    let sets = r#""capabilities":{"bounding":["CAP_KILL","CAP_CHOWN"],"inheritable":["CAP_KILL"],
        "permitted":["CAP_KILL","CAP_CHOWN"],"ambient":["CAP_KILL","CAP_CHOWN"]}"#;
    let config =
        bundle.with(r#""uid":0,"gid":0"#, r#""uid":7,"gid":8,"additionalGids":[9],"umask":23"#)?;
    let config = Regex::new(r#""capabilities":\{[^}]*\}"#)?.replace(&config, sets);
    bundle.write("config.json", &config.replace(r#""rlimits":["#, limits))?;
    apart(&bundle.public, "", "./oci --root state run box")
        .says("7 8 9 0027 0000000000000020 0000000000000020\n1024 2048 4 8")
}

/// Says when it runs, and ends at SIGTERM.
const SERVICE: &str = "trap 'echo TERM; exit 9' TERM; sleep 600 & echo runs; wait";

fn has_a_life_cycle() -> Result<()> {
    let bundle = Bundle::rootless()?;
    bundle.write("rootfs/main", SERVICE)?;
    let script = r#"here=$PWD; exec 3<> ready
        (cd rootfs; ../oci --root=../state create --bundle "$here" --pid-file ../pid box >&3)
        cat /proc/$(cat pid)/comm; try create box
        try start box; head -n 1 <&3; cat /proc/$(cat pid)/comm
        try start box; try delete box
        oci kill box 0x; try kill box; head -n 1 <&3
        until oci delete box 2>&-; do :; done; left; try delete box; try delete -f box

        oci create parked; try delete parked
        oci create forced >&3; oci start forced; head -n 1 <&3; try delete -f forced
        for signal in 9 KILL SIGKILL; do
            oci create killed; oci kill killed $signal
            while oci kill killed CONT 2>&-; do :; done; oci start killed; oci delete killed
        done; left"#;
    let said = bundle.shell(script).read()?.replace(&*bundle.public.0.to_string_lossy(), "");
    let expected = [
        "oci\noci: /state/box: File exists (os error 17)\ncreate: 1",
        "start: 0\nruns\nsh",
        "oci: the container was started before: No such file or directory (os error 2)\nstart: 1",
        "oci: the container is running: use -f\ndelete: 1",
        "oci: 0x is not a signal\nkill: 0\nTERM\nleft /proc/1",
        "oci: no such container: No such file or directory (os error 2)\ndelete: 1\ndelete: 0",
        "delete: 0\nruns\ndelete: 0",
        &("oci: the container has stopped\n".repeat(3) + "left /proc/1"),
    ];
    ensure!(said == expected.join("\n"), "it printed:\n{said}");
    Ok(())
}

fn leaves_nothing() -> Result<()> {
    let bundle = Bundle::rootless()?;
    bundle.write("rootfs/main", "sleep 600")?;
    for (old, new, option, message) in [
        (r#"["sh","#, r#"["/no/such","#, "", "/no/such: exec: no such file"),
        (r#""cwd":"/""#, r#""cwd":"/no/such""#, "", "ENOENT"),
        (r#""source":"/sys""#, r#""source":"/no/such""#, "", "bind of /no/such at /sys"),
        (r#""type":"mqueue""#, r#""type":"nosuch""#, "", "nosuch of mqueue at /dev/mqueue"),
        (r#""soft":1024"#, r#""soft":1025"#, "", "limit"),
        ("", "", "--pid-file /no/such", "--pid-file: No such file"),
        ("", "", "--pid-file ready", "--pid-file is not a file"),
        ("", "", "--console-socket nosuch", "--console-socket: No such file"),
    ] {
        bundle.write("config.json", &bundle.with(old, new)?)?;
        for verb in ["create", "run"] {
            let script = format!("mkdir -p state; try {verb} {option} box; left");
            let said = bundle.shell(&script).ends_with(0, message)?;
            ensure!(said.ends_with(&format!("{verb}: 1\nleft /proc/1")), "{said}");
        }
    }
    Ok(())
}

/// A SIGKILL that had reached the stranger would show in its status, in place of the shell's SIGTERM.
fn spares_a_stranger() -> Result<()> {
    let bundle = Bundle::rootless()?;
    bundle.write("rootfs/main", "")?;
    let script = r#"oci create --pid-file pid box; oci start box; pid=$(cat pid)
        while [ -e /proc/$pid ]; do sleep 0.02; done; sleep 0.02
        echo $((pid - 1)) > /proc/sys/kernel/ns_last_pid; sleep 600 &
        [ $! = $pid ] && echo reused
        try kill box KILL; try delete -f box; kill $pid; wait $pid 2>&-; echo $?"#;
    bundle.shell(script).says("reused\noci: the container has stopped\nkill: 1\ndelete: 0\n143")
}

fn passes_on_codes() -> Result<()> {
    let bundle = Bundle::rootless()?;
    bundle.write("rootfs/main", "sleep 600 & read code; exit $code")?;
    bundle
        .shell("for code in 0 7 255; do echo $code | try run box; done; left")
        .says("run: 0\nrun: 7\nrun: 255\nleft /proc/1")?;
    bundle
        .shell(r#"echo 5 | perl -e '$SIG{CHLD} = "IGNORE"; exec @ARGV' ./oci --root state run box"#)
        .ends_with(5, "")?;
    bundle.write("rootfs/main", SERVICE)?;
    // The PID file is written after the record.
    let script = r#"exec 3<> ready
        for end in 'kill $!' 'oci kill box KILL' 'oci delete -f box'; do
            rm -f pid; ./oci --root state run --pid-file pid box >&3 &
            until read line <&3 && [ $line = runs ]; do :; done; until [ -s pid ]; do :; done
            eval "$end"; wait $!; echo $?
        done; left"#;
    bundle.shell(script).says("9\n137\n137\nleft /proc/1")
}

/// The descriptor that comes with the first message to `listener`, which has come already.
fn receive(listener: &UnixListener) -> Result<File> {
    listener.set_nonblocking(true)?;
    let (stream, mut name, mut control) = (listener.accept()?.0, [0u8; 64], [0u64; 8]);
    let mut data = libc::iovec { iov_base: name.as_mut_ptr().cast(), iov_len: name.len() };
    // SAFETY: the header points to buffers of the sizes that it gives, and the descriptor is new.
    unsafe {
        let mut header: libc::msghdr = std::mem::zeroed();
        (header.msg_iov, header.msg_iovlen) = (&raw mut data, 1);
        (header.msg_control, header.msg_controllen) = (control.as_mut_ptr().cast(), 64);
        let flags = libc::MSG_CMSG_CLOEXEC | libc::MSG_DONTWAIT;
        ensure!(libc::recvmsg(stream.as_raw_fd(), &raw mut header, flags) > 0, "nothing came");
        let message = libc::CMSG_FIRSTHDR(&raw const header);
        ensure!(!message.is_null(), "no descriptor came");
        Ok(File::from_raw_fd(libc::CMSG_DATA(message).cast::<i32>().read()))
    }
}

fn connects_the_terminal() -> Result<()> {
    let bundle = Bundle::rootless()?;
    bundle.write("config.json", &bundle.with(r#""terminal":false"#, r#""terminal":true"#)?)?;
    bundle.write("rootfs/main", "tr a-z A-Z; seq 50000; exit 3")?;
    let said = bundle.shell("echo typed | oci run box").ends_with(3, "\nTYPED\n")?;
    ensure!(said.ends_with("\n49999\n50000"), "the end of the output is lost");
    bundle.write("rootfs/main", "yes")?;
    bundle.shell("oci run box | head -n 1; left").says("y\nleft /proc/1")?;
    bundle.shell("oci create box").ends_with(1, "process.terminal needs --console-socket")?;

    let listener = UnixListener::bind(bundle.public.0.join("socket"))?;
    paths::set_mode(&bundle.public.0.join("socket"), 0o777)?;
    bundle.write("rootfs/main", "tty")?;
    let script = "oci create --console-socket socket box; oci start box
        until oci delete box 2>&-; do :; done";
    bundle.shell(script).says("")?;
    let mut said = String::new();
    // The end of a terminal is an error.
    let _ = receive(&listener)?.read_to_string(&mut said);
    ensure!(said == "/dev/pts/0\r\n", "the terminal says {said:?}");
    Ok(())
}

fn refuses_fields() -> Result<()> {
    let bundle = Bundle::rootless()?;
    bundle.write("rootfs/main", "echo ran")?;
    bundle.shell("oci run box").says("ran")?;
    let refuses = |config: &str, message: &str| {
        bundle.write("config.json", config)?;
        let said = bundle.shell("mkdir -p state; try run box; left").ends_with(0, message)?;
        ensure!(said.lines().skip(1).eq(["run: 1", "left /proc/1"]), "{said}");
        Ok(())
    };
    // Each field is put in after the first text.
    for (after, field, message) in [
        ("{", r#""hooks":{},"x":null,"#, "not supported: hooks, x\n"),
        ("{", r#""process.cwd":"/","#, "not supported: process.cwd\n"),
        ("{", r#""hostname":"twice","#, "duplicate field `hostname`"),
        (r#""user":{"#, r#""UID":5,"#, "not supported: process.user.UID\n"),
        (r#""process":{"#, r#""apparmorProfile":"a","#, ": process.apparmorProfile\n"),
        (r#""linux":{"#, r#""seccomp":{},"cgroupsPath":"a","#, "linux.cgroupsPath, linux.seccomp"),
        (r#""linux":{"#, r#""resources":{"pids":{"limit":1}},"#, ": linux.resources.pids\n"),
        (r#""linux":{"#, r#""resources":{"devices":[{"allow":true}]},"#, "devices[0].allow\n"),
        (r#""namespaces":[{"#, r#""path":"/a","#, ": linux.namespaces[0].path\n"),
        (r#""namespaces":["#, r#"["network","/a"],"#, ": linux.namespaces[0]\n"),
        (r#""destination":"/dev","#, r#""uidMappings":[],"#, ": mounts[1].uidMappings\n"),
        (r#""rbind","#, r#""rshared","#, "mounts[5]: not supported: the option rshared"),
        (r#""rbind","#, r#""bind","#, "mounts[5]: not supported: the option bind"),
        (r#""bounding":["#, r#""CAP_NOSUCH","#, "CAP_NOSUCH"),
        (r#""rlimits":["#, r#"{"type":"RLIMIT_NOFILE"},"#, "process.rlimits has a type twice"),
        (r#""ociVersion":""#, "9", "ociVersion"),
    ] {
        refuses(&bundle.with(after, &format!("{after}{field}"))?, message)?;
    }
    refuses(&bundle.with(r#"["sh","/main"]"#, "[]")?, "process.args is empty")?;
    refuses(&bundle.with(r#"{"type":"pid"},"#, "")?, "linux.namespaces must have pid")?;
    refuses(&bundle.with(r#""path":"rootfs","#, "")?, "bind of  at /")?;
    refuses(r#"{"ociVersion":"1.0.2"}"#, "process is missing")?;
    refuses("[]", "not supported")?;
    refuses(&bundle.config[..100], "config.json: EOF")?;
    refuses(&"[".repeat(100_000), "config.json: recursion limit")?;
    bundle.shell("mv ready config.json; oci run box").ends_with(1, "not a regular file").map(drop)
}

fn refuses_arguments() -> Result<()> {
    let bundle = Bundle::rootless()?;
    for (words, message) in [
        ("", "usage"),
        ("run", "usage"),
        ("run --detach box", "usage"),
        ("run -f box", "usage"),
        ("start --bundle . box", "usage"),
        ("kill box 9 9", "usage"),
        ("kill box 99999", "99999 is not a signal"),
        ("kill box", "no such container"),
        ("run --bundle nosuch box", "--bundle: No such file"),
        ("run --bundle rootfs box", "config.json: No such file"),
        ("run --all", "is not an ID"),
        ("delete -f ..", "is not an ID"),
        ("delete -f a/../../rootfs", "is not an ID"),
    ] {
        bundle.shell(&format!("oci {words}")).ends_with(1, message)?;
    }
    bundle.shell("./oci --root . delete -f rootfs").ends_with(1, "not empty")?;
    ensure!(bundle.public.has("rootfs/bin/busybox"));
    Ok(())
}

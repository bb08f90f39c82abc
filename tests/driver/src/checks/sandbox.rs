//! The `sandbox` example, beside the tools whose options it has: bwrap and unshare.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use regex_lite::Regex;

use super::public::{Public, lacks_root, ordinary};
use crate::options::Profile;
use crate::paths;
use crate::process::Run;
use crate::report::{check, check_unless};
use crate::tables::host;

const USR: &str =
    "--ro-bind /usr /usr --symlink usr/bin /bin --symlink usr/lib /lib --symlink usr/lib64 /lib64";

const TREES: [&str; 6] = [
    "USR --proc /proc --dev /dev --unshare-pid",
    "USR --proc /proc",
    "USR --proc /proc --tmpfs /tmp --tmpfs /tmp/a/b --dir /var/empty --symlink ../tmp /var/tmp --unshare-net",
    "USR --proc /proc --bind data /data --ro-bind data/file /data/file --tmpfs /data/inner --ro-bind data /above/it/data",
    "--dir /real --symlink real /link --bind HERE/data /link/data USR --ro-bind /dev /usr/src --unshare-pid --proc /proc",
    "--tmpfs /hidden --dir /hidden/old --tmpfs /hidden --ro-bind data/file /above/file USR --proc /proc --unshare-user",
];

/// What docs/sandboxing.md lists as different, and what evens it out.
const KNOWN_DIFFERENCES: [(&str, &str); 4] = [
    ("^(/dev/shm d) 1777", "$1 755"),
    (r"^(/above\S* d) 700", "$1 755"),
    ("^(/dev/pts d 755) .*", "$1"),
    ("^(mount /dev/(?:null|zero|full|u?random|tty)) r[ow](?:,nosuid)?", "$1 ro"),
];

pub fn checks() {
    let Some(folder) = host().built(Profile::Debug) else { return };
    let sandbox = folder.join("sandbox");
    check("sandbox builds the tree that bwrap does", || matches_bwrap(&sandbox));
    check("sandbox keeps root inside from undoing a mount", || holds_root(&sandbox));
    check_unless(lacks_root(), "sandbox maps the ids that unshare does", || {
        maps_like_unshare(&sandbox)
    });
}

/// Each uncovered mount with its flags and type, each file, and the program's privileges.
fn describe_tree(mut tool: Command) -> Result<Vec<String>> {
    let script = r#"sed -E "s/^([^ ]+ ){4}([^ ]+ [^ ]+).* - ([^ ]+).*/mount \2 \3/" /proc/self/mountinfo
        find / \( -path /usr -o -path /proc \) -prune -o -printf "%p %y %m %U:%G %l\n"
        grep -E "^(Uid|Gid|CapEff|NoNewPrivs)" /proc/self/status"#;
    let (said, mut last) = (tool.args(["sh", "-c", script]).read()?, BTreeMap::new());
    for line in said.lines() {
        let mount_point = line.strip_prefix("mount ").and_then(|rest| rest.split(' ').next());
        last.insert(mount_point.unwrap_or(line), line.to_owned());
    }
    for (pattern, replacement) in KNOWN_DIFFERENCES {
        let pattern = Regex::new(pattern)?;
        last.values_mut().for_each(|line| *line = pattern.replace(line, replacement).into());
    }
    Ok(last.into_values().collect())
}

fn matches_bwrap(sandbox: &Path) -> Result<()> {
    let public = Public::with(sandbox)?;
    public.ordinary("mkdir -p data/inner").run()?;
    public.ordinary("touch data/file").run()?;
    for tree in TREES {
        let tree = tree.replace("USR", USR).replace("HERE", &public.0.to_string_lossy());
        let ours = describe_tree(public.ordinary(&format!("./sandbox {tree}")))?;
        let theirs = describe_tree(public.ordinary(&format!("bwrap {tree}")))?;
        ensure!(ours.iter().any(|line| line.starts_with("mount /usr ro,")), "{tree}: {ours:#?}");
        let only = |these: &[String], those: &[String]| {
            these.iter().filter(|line| !those.contains(line)).cloned().collect::<Vec<_>>()
        };
        let (more, fewer) = (only(&ours, &theirs), only(&theirs, &ours));
        ensure!(
            more.is_empty() && fewer.is_empty(),
            "for {tree}, ours has {more:#?} and bwrap's has {fewer:#?}"
        );
    }
    Ok(())
}

fn holds_root(sandbox: &Path) -> Result<()> {
    let public = Public::with(sandbox)?;
    public.cmd("mkdir -m 777 data").run()?;
    for shell in ["sh -c", "unshare -rm sh -c"] {
        public
            .ordinary(&format!(
                "./sandbox -rp {USR} --proc /proc --dev /dev --ro-bind data /data {shell}"
            ))
            .arg("mount -o remount,bind,rw /data; touch /data/file")
            .ends_with(1, "Read-only file system")?;
    }
    ensure!(!public.has("data/file"));
    Ok(())
}

fn maps_like_unshare(sandbox: &Path) -> Result<()> {
    let public = Public::with(sandbox)?;
    public.cmd("mkdir -m 755 etc").run()?;
    let write = |name: &str, text: &str| {
        let file = public.0.join("etc").join(name);
        paths::write(&file, text).and_then(|()| paths::set_mode(&file, 0o644))
    };
    // As an ordinary user, in a private mount namespace whose /etc is ./etc.
    let with_own_etc = |words: &str| {
        let mut command = public.cmd("unshare --mount --propagation private sh -c");
        command.args(["mount -n --bind etc /etc && exec \"$@\"", "sh"]);
        command.args(ordinary().split(' ')).args(words.split(' '));
        command
    };
    write("passwd", "tester:x:12345:12346::/:/bin/sh\n")?;
    let show = "cat /proc/self/uid_map /proc/self/gid_map /proc/self/setgroups";
    for owner in ["tester", "12345"] {
        write("subuid", &format!("tester2:100000:10\n{owner}:200000:65536\n{owner}:400000:5\n"))?;
        write("subgid", &format!("12346:100000:10\n{owner}:300000:1000\n"))?;
        for option in ["-U", "-r"] {
            let ours = with_own_etc(&format!("./sandbox --map-auto {option} {show}"))
                .ends_with(0, "200000")?;
            ensure!(ours.contains("300000"), "{owner} {option}: {ours}");
            with_own_etc(&format!("unshare --map-auto {option} {show}")).says(&ours)?;
        }
    }
    with_own_etc(&format!("./sandbox --map-auto -rpn {USR} --bind . /work sh -c"))
        .arg("touch /work/a && chown 7:8 /work/a")
        .run()?;
    with_own_etc(&format!("./sandbox --map-auto {USR} --bind . /work touch /work/b")).run()?;
    public.cmd("stat -c %u:%g a b").says("200006:300007\n200000:300000")?;

    let refuses = |before: &str, why: &str| {
        let said = with_own_etc(&format!("{before} ./sandbox --map-auto /bin/echo ran"))
            .ends_with(125, why)?;
        ensure!(!said.ends_with("ran"), "{said}");
        Ok(())
    };
    refuses("env PATH=/no/such", "newuidmap, of the package uidmap")?;
    write("subgid", "tester:4294967290:100\n")?;
    refuses("env", "newgidmap has failed")?;
    write("subgid", "tester:1:0\ntester:x:1\ntester\n")?;
    refuses("env", "/etc/subgid has no range for uid 12345")?;
    std::fs::remove_file(public.0.join("etc/subuid"))?;
    refuses("env", "cannot read /etc/subuid")
}

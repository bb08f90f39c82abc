//! The container's tree of files, as a list of mounts.

use std::path::Path;

use anyhow::{Context, Result, bail};
use bareclone::{CloneFlags, Mount};
use oci_spec::runtime::{Mount as Entry, Spec};

/// With `nodev`, the only devices that open are the standard ones and the container's terminals.
pub fn list(spec: &Spec, new: CloneFlags, nodev: bool, terminal: bool) -> Result<Vec<Mount<'_>>> {
    let root = spec.root().as_ref().context("root is missing")?;
    let guard = |mount| if nodev { Mount::no_devices(mount) } else { mount };
    let mut list = vec![guard(Mount::bind(root.path(), "/"))];
    for (index, entry) in spec.mounts().iter().flatten().enumerate() {
        let is_bind = entry.options().iter().flatten().any(|it| it == "bind" || it == "rbind");
        let kind = if is_bind { "bind" } else { entry.typ().as_deref().unwrap_or_default() };
        let mount = convert(entry, kind, new).context(format!("mounts[{index}]"))?;
        // These start with no device but terminals.
        list.push(if matches!(kind, "proc" | "tmpfs" | "devpts") { mount } else { guard(mount) });
        if kind == "tmpfs" && entry.destination() == Path::new("/dev") {
            for name in ["null", "zero", "full", "random", "urandom", "tty"] {
                let path = &*format!("/dev/{name}").leak();
                list.push(Mount::bind(path, path).read_only());
            }
            list.push(Mount::symlink("/proc/self/fd", "/dev/fd"));
            list.push(Mount::symlink("/proc/self/fd/0", "/dev/stdin"));
            list.push(Mount::symlink("/proc/self/fd/1", "/dev/stdout"));
            list.push(Mount::symlink("/proc/self/fd/2", "/dev/stderr"));
            list.push(Mount::symlink("pts/ptmx", "/dev/ptmx"));
            let has_core = Path::new("/proc/kcore").exists();
            list.extend(has_core.then(|| Mount::symlink("/proc/kcore", "/dev/core")));
            // The program's terminal is the first of a new devpts.
            list.extend(terminal.then(|| Mount::symlink("pts/0", "/dev/console")));
        }
    }
    let linux = spec.linux().as_ref().context("linux is missing")?;
    let read_only = linux.readonly_paths().iter().flatten();
    list.extend(read_only.map(|path| Mount::remount(path).read_only().optional()));
    list.extend(linux.masked_paths().iter().flatten().map(Mount::mask));
    list.extend((root.readonly() == Some(true)).then(|| Mount::remount("/").read_only()));
    Ok(list)
}

fn convert<'a>(entry: &'a Entry, kind: &'a str, new: CloneFlags) -> Result<Mount<'a>> {
    let (target, source) = (entry.destination(), entry.source().as_deref().unwrap_or("".as_ref()));
    let options = entry.options().as_deref().unwrap_or_default();
    let fresh = |kind| Ok(Mount::filesystem(kind, source, target, &*options.join(",").leak()));
    let bind = match kind {
        "bind" => Mount::bind(source, target),
        "cgroup" if new.contains(CloneFlags::NEWCGROUP) => return fresh("cgroup2"),
        "cgroup" => Mount::bind("/sys/fs/cgroup", target),
        _ => return fresh(kind),
    };
    options.iter().try_fold(bind, |bind, option| match &**option {
        "ro" => Ok(bind.read_only()),
        "nosuid" => Ok(bind.no_setuid()),
        "nodev" => Ok(bind.no_devices()),
        "noexec" => Ok(bind.no_exec()),
        "rbind" | "rw" | "private" | "rprivate" => Ok(bind),
        "relatime" if kind == "cgroup" => Ok(bind),
        // A bind of a folder always brings the mounts below it, which `bind` says to leave out.
        "bind" if !source.is_dir() => Ok(bind),
        _ => bail!("not supported: the option {option} for this bind"),
    })
}

//! `suite --probe QUESTION...`: the program that the tests start. It answers each question in a line.
//!
//! | Question | Answer |
//! |---|---|
//! | `status:NAME`, `stat:N` | That field of /proc/self/status, or of /proc/self/stat as proc(5) numbers it |
//! | `read:PATH`, `link:PATH`, `exists:PATH` | The text of a file with `,` for NUL; a link's target; a truth |
//! | `fds:END` | `number=file` for each open descriptor below `END`, with the last part of its path |
//! | `limit:N`, `cwd`, `pid`, `uid` | The soft and hard limit; the working directory; getpid; getuid |
//! | `list:PATH`, `mode:PATH`, `write:PATH` | The names in a folder; mode and owner; the result of making a file |
//! | `inode:PATH` | The minor number of its device, and its inode |
//! | `mounts:PREFIX` | `path=options` for each mount whose path starts so, without the options for access times |
//! | `pty`, `nest`, `escape` | A new terminal's name; the result of making a user namespace; the root's names after `..` from a chroot |
//! | `loopback`, `securebits`, `io-priority`, `clocks` | Whether `lo` is up; those two numbers; the seconds of both clocks that have offsets |
//! | `death-signal`, `hostname`, `node:PATH` | The parent-death signal; the hostname; the result of making a file with no descriptor |
//! | `shares`, `chmod:PATH` | Whether any mount passes mounts in or out; the result of giving a file the mode 666 |
//! | `unlock:PATH` | The result of taking every flag off a mount |
//! | `rest` | How many arguments follow, and whether each is its own index |
//! | `to:PATH` | None. Later answers go to this file, which is open only meanwhile |
//! | `wait` | None. Waits for the end of standard input |

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use bareclone::rt::Start;
use bareclone::{BorrowedFd, Errno, nr, process};
use linux_raw_sys::{general as k, ioctl, net, prctl};

use super::supervisor;
use crate::support::{self, fs};

pub fn main(start: &Start) -> i32 {
    supervisor::leave();
    let mut questions = start.args().skip(2).map(|arg| arg.to_str().unwrap());
    let mut destination = None;
    while let Some(question) = questions.next() {
        let answer = match question.split_once(':').unwrap_or((question, "")) {
            ("to", path) => {
                destination = Some(path);
                continue;
            }
            ("wait", _) => {
                fs::read_to_end(BorrowedFd::STDIN).unwrap();
                continue;
            }
            // As an interpreter, the probe is given its script's path.
            (path, _) if path.starts_with('/') => continue,
            ("rest", _) => {
                let check = |(count, ok), arg: &str| (count + 1, ok && arg.parse() == Ok(count));
                format!("{:?}", questions.by_ref().fold((0, true), check))
            }
            (kind, what) => answer(kind, what).unwrap_or_else(|errno| errno.to_string()),
        };
        let line = answer.split_whitespace().collect::<Vec<_>>().join(" ") + "\n";
        let file = destination.map(|path| fs::open(path, k::O_WRONLY | k::O_APPEND).unwrap());
        let output = file.as_ref().map_or(BorrowedFd::STDOUT, |file| file.as_fd());
        output.write_all(line.as_bytes()).unwrap();
    }
    0
}

pub fn answer(kind: &str, what: &str) -> Result<String, Errno> {
    Ok(match kind {
        "status" => support::status_field("self", what),
        "stat" => {
            let stat = fs::try_read("/proc/self/stat")?;
            let mut from_third = stat.rsplit_once(") ").unwrap().1.split(' ');
            from_third.nth(what.parse::<usize>().unwrap() - 3).unwrap().into()
        }
        "read" => fs::try_read(what)?.replace('\0', ","),
        "link" => fs::read_link(what)?,
        "exists" => fs::exists(what).to_string(),
        "fds" => {
            let open = (0..what.parse().unwrap()).filter(|&fd| fs::is_open(fd));
            open.map(|fd| format!("{fd}={} ", file_name(fd))).collect()
        }
        "limit" => {
            let mut limit = [0u64; 2];
            sys!(nr::PRLIMIT64, 0, what.parse::<u32>().unwrap(), 0, &raw mut limit)?;
            format!("{limit:?}")
        }
        "cwd" => {
            let mut path = [0; 256];
            let len = sys!(nr::GETCWD, path.as_mut_ptr(), path.len())?;
            String::from_utf8_lossy(&path[..len - 1]).into()
        }
        "uid" => sys!(nr::GETUID)?.to_string(),
        "pid" => process::id().to_string(),
        "list" => sorted(fs::list(what)),
        "mode" | "inode" => {
            let mut status: k::statx = unsafe { core::mem::zeroed() };
            sys!(
                nr::STATX,
                k::AT_FDCWD,
                fs::c(what).as_ptr(),
                0,
                k::STATX_BASIC_STATS,
                &raw mut status
            )?;
            match kind {
                "mode" => {
                    format!("{:o} {}:{}", status.stx_mode & 0o7777, status.stx_uid, status.stx_gid)
                }
                _ => format!("{}:{}", status.stx_dev_minor, status.stx_ino),
            }
        }
        "write" => fs::write(what, "x").map(|()| "written")?.into(),
        "mounts" => {
            let text = fs::try_read("/proc/self/mountinfo")?;
            let fields = text.lines().map(|line| line.split(' ').collect::<Vec<_>>());
            let mounts = fields.filter(|fields| fields[4].starts_with(what));
            sorted(
                mounts
                    .map(|fields| format!("{}={}", fields[4], fields[5].replace(",relatime", "")))
                    .collect(),
            )
        }
        "pty" => {
            let (_master, slave) = fs::terminal();
            fs::read_link(&format!("/proc/self/fd/{}", slave.as_raw_fd()))?
        }
        "nest" => sys!(nr::UNSHARE, k::CLONE_NEWUSER).map(|_| "nested")?.into(),
        "escape" => {
            sys!(nr::CHROOT, c"/proc".as_ptr())?;
            sorted(fs::list("../../../.."))
        }
        "loopback" => {
            let mut request = [0u16; 20];
            request[0] = u16::from_ne_bytes(*b"lo");
            let socket = sys!(nr::SOCKET, net::AF_INET, net::SOCK_DGRAM)?;
            sys!(nr::IOCTL, socket, ioctl::SIOCGIFFLAGS, &raw mut request)?;
            sys!(nr::CLOSE, socket)?;
            (request[8] & 1 != 0).to_string()
        }
        "securebits" => sys!(nr::PRCTL, prctl::PR_GET_SECUREBITS)?.to_string(),
        "io-priority" => format!("{:#x}", sys!(k::__NR_ioprio_get, 1, 0)?),
        "clocks" => {
            let mut times = [[0i64; 2]; 2];
            sys!(nr::CLOCK_GETTIME, k::CLOCK_MONOTONIC, &raw mut times[0])?;
            sys!(nr::CLOCK_GETTIME, k::CLOCK_BOOTTIME, &raw mut times[1])?;
            format!("{} {}", times[0][0], times[1][0])
        }
        "shares" => fs::try_read("/proc/self/mountinfo")?
            .split(' ')
            .any(|tag| tag.starts_with("shared:") || tag.starts_with("master:"))
            .to_string(),
        "chmod" => {
            sys!(nr::FCHMODAT, k::AT_FDCWD, fs::c(what).as_ptr(), 0o666).map(|_| "changed")?.into()
        }
        "unlock" => {
            fs::mount("none", what, k::MS_REMOUNT | k::MS_BIND).map(|()| "unlocked")?.into()
        }
        "hostname" => support::uname(1),
        "node" => sys!(nr::MKNODAT, k::AT_FDCWD, fs::c(what).as_ptr(), k::S_IFREG, 0)
            .map(|_| "made")?
            .into(),
        "death-signal" => {
            let mut signal = 0i32;
            sys!(nr::PRCTL, prctl::PR_GET_PDEATHSIG, &raw mut signal)?;
            signal.to_string()
        }
        _ => panic!("unknown question: {kind}"),
    })
}

/// A pipe is just `pipe`, and without /proc every file is `?`.
fn file_name(fd: i32) -> String {
    let path = fs::read_link(&format!("/proc/self/fd/{fd}")).unwrap_or("?".into());
    path.rsplit('/').next().unwrap().split([':', ' ']).next().unwrap().into()
}

fn sorted(mut words: Vec<String>) -> String {
    words.sort();
    words.join(" ")
}

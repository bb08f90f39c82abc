//! `--map-auto`: mapping the user's subordinate ids, which only newuidmap(1) and newgidmap(1) may do.

use core::fmt::{self, Write};

use bareclone::rt::Start;
use bareclone::{Child, Command, Errno, Error, OpenFlags, OwnedFd};

use crate::own_ids;
use crate::text::Text;

/// For uids and then for gids: the file that grants them, and the program that maps them.
const KINDS: [(&str, &str); 2] = [("/etc/subuid", "newuidmap"), ("/etc/subgid", "newgidmap")];

pub enum Failure {
    Spawn(Error),
    Unreadable(&'static str, Errno),
    NoRange(&'static str),
    NoHelper(&'static str, Error),
    /// The helper has said why.
    Refused(&'static str),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Spawn(error)
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Spawn(errno.into())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Spawn(error) => error.fmt(f),
            Self::Unreadable(file, errno) => write!(f, "cannot read {file}: {errno}"),
            Self::NoRange(file) => write!(f, "{file} has no range for uid {}", own_ids()[0]),
            Self::NoHelper(helper, error) => write!(f, "{helper}, of the package uidmap: {error}"),
            Self::Refused(helper) => write!(f, "{helper} has failed"),
        }
    }
}

/// Spawns `command` with the user's first ranges mapped from 0 on. With `as_root`, the user's own ids
/// are 0, and the ranges follow, each without its last id.
pub fn spawn(command: &Command<'_>, as_root: bool, start: &Start) -> Result<Child, Failure> {
    let name = user_name(start);
    let ranges = [first_range(KINDS[0].0, &name)?, first_range(KINDS[1].0, &name)?];
    let starting = command.start_held()?;
    for (((_, helper), [first, count]), own) in KINDS.into_iter().zip(ranges).zip(own_ids()) {
        let mut line = Text::new();
        let _ = match (as_root, count - 1) {
            (false, _) => write!(line, "{} 0 {first} {count}", starting.pid()),
            (true, 0) => write!(line, "{} 0 {own} 1", starting.pid()),
            (true, rest) => write!(line, "{} 0 {own} 1 1 {first} {rest}", starting.pid()),
        };
        let mut words = [""; 7];
        let len = words.iter_mut().zip(line.as_str().split(' ')).fold(0, |len, (place, word)| {
            *place = word;
            len + 1
        });
        let child =
            Command::new(helper).args(&words[..len]).environ(start.environ().as_slice()).spawn();
        if !child.map_err(|error| Failure::NoHelper(helper, error))?.wait()?.success() {
            return Err(Failure::Refused(helper));
        }
    }
    Ok(starting.finish()?)
}

/// A user that only a directory service knows is named by `$USER`. The helpers check the claim.
fn user_name(start: &Start) -> Text {
    let mut name = Text::new();
    let listed = find_line("/etc/passwd", |[user, _, uid]| {
        (uid.parse() == Ok(own_ids()[0])).then(|| name.write_str(user))
    });
    if !matches!(listed, Ok(Some(_))) {
        let _ = name.write_str(start.var("USER").and_then(|user| user.to_str().ok()).unwrap_or(""));
    }
    name
}

/// The first id and the count. Both files name a user, by name or by uid.
fn first_range(file: &'static str, name: &Text) -> Result<[u32; 2], Failure> {
    let range = find_line(file, |[owner, first, count]| {
        let range = [first.parse().ok()?, count.parse().ok().filter(|&count| count > 0)?];
        let is_ours = owner == name.as_str() || owner.parse() == Ok(own_ids()[0]);
        (is_ours && !owner.is_empty()).then_some(range)
    });
    range.map_err(|errno| Failure::Unreadable(file, errno))?.ok_or(Failure::NoRange(file))
}

/// The first thing that `pick` makes of a line's first three fields.
fn find_line<T>(
    path: &str,
    mut pick: impl FnMut([&str; 3]) -> Option<T>,
) -> Result<Option<T>, Errno> {
    let file = OwnedFd::open(path, OpenFlags::RDONLY, 0)?;
    let (mut chunk, mut line, mut len) = ([0; 4096], [0; 512], 0);
    loop {
        let count = file.as_fd().read(&mut chunk)?;
        // The last line may lack its newline.
        for &byte in if count == 0 { b"\n" } else { &chunk[..count] } {
            if byte == b'\n' {
                let mut fields = line[..len].split(|&byte| byte == b':').map(str::from_utf8);
                let fields = [(); 3].map(|()| fields.next().and_then(Result::ok).unwrap_or(""));
                if let Some(found) = pick(fields) {
                    return Ok(Some(found));
                }
                len = 0;
            } else if let Some(place) = line.get_mut(len) {
                (*place, len) = (byte, len + 1);
            }
        }
        if count == 0 {
            return Ok(None);
        }
    }
}

//! Setters that own what they are given, so that one function can build a command for another.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::variables::{check, name_of};
use crate::command::builder::{Command, Launcher};
use crate::command::plan::Launch;
use crate::command::request::{FdMap, Owned, Stream};
use crate::error::{Error, Step};
use crate::raw::CloneFlags;
use crate::sys;
use crate::types::{Arg, Bytes, List, OwnedFd};

impl Command<'_> {
    /// As [`new`](Self::new), with a copy of `program`. This needs the feature `alloc`.
    ///
    /// ```
    /// use bareclone::Command;
    ///
    /// fn greeter(name: &str) -> Command<'static> {
    ///     let mut command = Command::owned("sh");
    ///     command.arg("-c").arg("echo $GREETING $0").arg(name).env("GREETING", "hello");
    ///     command
    /// }
    ///
    /// assert_eq!(greeter("you").output()?.stdout, b"hello you\n");
    /// # Ok::<(), bareclone::Error>(())
    /// ```
    pub fn owned(program: impl Arg) -> Self {
        let mut command = Self::new("");
        command.owned_mut().program = Some(program.arg_bytes().into());
        command
    }

    /// Adds a copy of `arg` after the arguments so far. A later [`args`](Self::args) replaces them all.
    pub fn arg(&mut self, arg: impl Arg) -> &mut Self {
        self.owned_mut().args.push(arg.arg_bytes().into());
        self
    }

    /// Adds a copy of each of `args`, as [`arg`](Self::arg) does. This is std's `args`.
    pub fn add_args(&mut self, args: impl IntoIterator<Item: Arg>) -> &mut Self {
        self.owned_mut().args.extend(args.into_iter().map(|arg| arg.arg_bytes().into()));
        self
    }

    /// Sets one variable, on top of the [environment](Self::environ) and
    /// [`extra_environ`](Self::extra_environ). A name that is empty or has `=` in it fails the spawn.
    pub fn env(&mut self, name: impl Arg, value: impl Arg) -> &mut Self {
        self.owned_mut().variables.push((name.arg_bytes().into(), Some(value.arg_bytes().into())));
        self
    }

    /// Leaves out a variable of the [environment](Self::environ), or one that an earlier call has added.
    pub fn env_remove(&mut self, name: impl Arg) -> &mut Self {
        self.owned_mut().variables.push((name.arg_bytes().into(), None));
        self
    }

    /// As [`current_dir`](Self::current_dir), with a copy of `path`.
    pub fn current_dir_owned(&mut self, path: impl Arg) -> &mut Self {
        self.forget_directory();
        self.owned_mut().directory = Some(path.arg_bytes().into());
        self
    }

    /// Has each spawn call `source` for the whole environment.
    #[cfg(feature = "std")]
    pub(crate) fn environ_from(&mut self, source: fn() -> Vec<Vec<u8>>) -> &mut Self {
        self.owned_mut().environment = Some(source);
        self
    }
}

impl Command<'_> {
    pub(super) fn owned_mut(&mut self) -> &mut Owned {
        self.lend_owned = Some(lend);
        &mut self.owned
    }
}

fn lend(
    original: &Command<'_>,
    how: Launch,
    launch: &mut Launcher<'_>,
) -> Result<[Option<OwnedFd>; 3], Error> {
    let (owned, program) = (&original.owned, &original.request.program);
    let args: Vec<_> = program.args.iter().chain(owned.args.iter().map(Vec::as_slice)).collect();

    let mut changes = BTreeMap::new();
    for (name, value) in &owned.variables {
        check(name, Some(name))?;
        changes.insert(&name[..], value.as_ref());
    }
    let is_unchanged =
        |variable: &&[u8]| name_of(variable).is_none_or(|name| !changes.contains_key(name));
    let fresh = owned.environment.map(|source| source());
    let base = fresh.as_deref().map_or(program.environ, List::new);
    let environ: Vec<_> = base.iter().filter(is_unchanged).collect();
    let set = changes.iter().filter_map(|(&name, &value)| Some([name, b"=", value?].concat()));
    let extra: Vec<_> =
        program.extra_environ.iter().filter(is_unchanged).map(Vec::from).chain(set).collect();

    // A pipe is its maker's alone, and another user could not open it again as /dev/stdout. Only whoever may
    // trace a process that has it can get at its name.
    let is_for_another =
        original.request.uid.is_some() || original.request.enters(CloneFlags::NEWUSER);
    let share = |pipe: &OwnedFd, target| {
        if is_for_another {
            let _ = sys::fchmod(pipe.as_fd(), if target == 0 { 0o644 } else { 0o622 });
        }
    };
    let (mut maps, mut our_ends, mut their_ends) =
        (original.request.maps.to_vec(), [None, None, None], [None, None, None]);
    for (target, (stream, (ours, theirs))) in
        (0..).zip(owned.streams.iter().zip(our_ends.iter_mut().zip(&mut their_ends)))
    {
        maps.extend(match stream.as_ref().map(|stream| &stream.0) {
            None | Some(Stream::Inherit) => None,
            Some(Stream::Null) => Some(FdMap::null(target)),
            Some(Stream::Fd(fd)) => Some(FdMap::new(&**fd, target)),
            Some(Stream::Input(pipe)) => {
                share(pipe, target);
                Some(FdMap::new(&**pipe, target))
            }
            Some(Stream::Piped) => {
                let [reader, writer] =
                    sys::pipe().and_then(sys::lift_both).map_err(Error::at(Step::Descriptors))?;
                let (our_end, their_end) =
                    if target == 0 { (writer, reader) } else { (reader, writer) };
                share(&their_end, target);
                *ours = Some(our_end).filter(|_| target != 0 || how != Launch::Run);
                Some(FdMap::new(&*theirs.insert(their_end), target))
            }
        });
    }

    let mut copy = original.without_owned();
    if let Some(path) = &owned.program {
        copy.request.program.path = path;
    }
    copy.args(&args).environ(&environ);
    if !extra.is_empty() || program.extra_environ.len() != 0 {
        copy.extra_environ(&extra);
    }
    if !maps.is_empty() {
        copy.fds(&maps);
    }
    owned.directory.as_ref().map(|path| copy.current_dir(path));
    if how == Launch::Run {
        copy.request.outputs = [1, 2].map(|index| our_ends[index].as_ref().map(OwnedFd::as_fd));
    }
    let launched = launch(&copy);
    drop(copy);
    launched.map(|()| our_ends)
}

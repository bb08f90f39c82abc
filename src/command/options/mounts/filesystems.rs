//! Making new file systems. Each is returned as a mount that is attached nowhere.

use core::ffi::CStr;

use linux_raw_sys::general as k;

use super::entry::Mount;
use super::restrict::MOUNT_OPTIONS;
use super::{fs_options, staging};
use crate::command::context::Context;
use crate::command::options::namespaces::{explain_proc, with_each_locked_mode};
use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno};
use crate::types::OwnedFd;
use crate::types::text::{Path, Text, has};

/// The longest value that `fsconfig` takes.
const LONGEST_VALUE: usize = 255;

/// `required` has flags of mount(2), which the options cannot take away.
fn create(fs_type: &[u8], source: &[u8], options: &[u8], required: u32) -> Result<OwnedFd, Error> {
    let flags = fs_options::flags(options) | required;
    if flags & k::MS_BIND != 0 {
        return Err(Error::invalid(Step::Mount, Cause::BindOption));
    } else if fs_options::need_mount_program(options) {
        return Err(Error::invalid(Step::Mount, Cause::ProgramOption));
    }
    let is_awkward = |value: &[u8]| value.len() > LONGEST_VALUE || has(value, b',');
    match configure(fs_type, source, options, flags) {
        // The older call takes a whole page of options, with any commas.
        Err(Errno::INVAL | Errno::NAMETOOLONG)
            if fs_options::own(fs_type, options)
                .any(|(_, value)| value.is_some_and(is_awkward)) =>
        {
            mount_at_once(fs_type, source, options, flags & !fs_options::PROPAGATION)
        }
        result => Ok(result?),
    }
}

fn configure(fs_type: &[u8], source: &[u8], options: &[u8], flags: u32) -> Result<OwnedFd, Errno> {
    let (mut key, mut text) = (Text::<{ LONGEST_VALUE + 1 }>::new(), Path::new());
    let context = sys::fsopen(text.join(&[fs_type])?)?;
    if !source.is_empty() {
        sys::set_fs_option(context.as_fd(), c"source", Some(text.join(&[source])?))?;
    }
    let mut set = |name: &[u8], value: Option<&[u8]>, special: &[u8]| {
        text.clear();
        fs_options::push_unquoted(&mut text, value.unwrap_or_default(), special)?;
        let name = key.join(&[name]).map_err(|_| Errno::INVAL)?;
        sys::set_fs_option(context.as_fd(), name, Some(text.finish()?).filter(|_| value.is_some()))
    };
    for (name, value) in fs_options::own(fs_type, options) {
        match value {
            Some(layers)
                if (fs_type, name) == (b"overlay", b"lowerdir") && layers.len() > LONGEST_VALUE =>
            {
                let mut name: &[u8] = b"lowerdir+";
                let layers = layers
                    .strip_prefix(b"\"")
                    .and_then(|rest| rest.strip_suffix(b"\""))
                    .unwrap_or(layers);
                for layer in fs_options::split(layers, b':', true) {
                    match layer {
                        // Layers that have only data come after two colons.
                        [] => name = b"datadir+",
                        _ => set(name, Some(layer), b"")?,
                    }
                }
            }
            // overlay takes backslashes out by itself, and to any other file system they are plain bytes.
            _ if fs_type == b"overlay" => set(name, value, b"\\:,")?,
            Some(value) if !has(value, b'"') => sys::set_fs_option(
                context.as_fd(),
                Text::<{ LONGEST_VALUE + 1 }>::new().join(&[name])?,
                Some(Path::new().join(&[value])?),
            )?,
            _ => set(name, value, b"")?,
        }
    }
    // A device that is read-only can be opened only so.
    for (name, flag) in SUPERBLOCK_OPTIONS {
        if flags & flag != 0 {
            sys::set_fs_option(context.as_fd(), name, None)?;
        }
    }
    sys::create_fs(context.as_fd())?;
    // As with mount(2), strictatime overrules noatime.
    let flags = if flags & k::MS_STRICTATIME != 0 { flags & !k::MS_NOATIME } else { flags };
    let attributes =
        MOUNT_OPTIONS.iter().filter(|row| flags & row.1 != 0).fold(0, |all, row| all | row.2);
    sys::fsmount(context.as_fd(), k::FSMOUNT_CLOEXEC, attributes)
}

const SUPERBLOCK_OPTIONS: [(&CStr, u32); 5] = [
    (c"ro", k::MS_RDONLY),
    (c"sync", k::MS_SYNCHRONOUS),
    (c"dirsync", k::MS_DIRSYNC),
    (c"mand", k::MS_MANDLOCK),
    (c"lazytime", k::MS_LAZYTIME),
];

#[cold]
#[inline(never)]
fn mount_at_once(
    fs_type: &[u8],
    source: &[u8],
    options: &[u8],
    flags: u32,
) -> Result<OwnedFd, Error> {
    let (mut kind, mut device, mut text) =
        (Text::<{ LONGEST_VALUE + 1 }>::new(), Path::new(), Path::new());
    let add = |(name, value): (&[u8], Option<&[u8]>)| {
        text.push(if text.as_bytes().is_empty() { b"" } else { b"," }).and(text.push(name))?;
        match value {
            None => Ok(()),
            Some(value) if fs_type == b"overlay" => {
                text.push(b"=").and_then(|()| fs_options::push_unquoted(&mut text, value, b"\\:,"))
            }
            Some(value) => text.push(b"=").and_then(|()| text.push(value)),
        }
    };
    let too_long = |_| Error::new(Step::Mount, Errno::NAMETOOLONG, Cause::OptionsTooLong);
    fs_options::own(fs_type, options).try_for_each(add).map_err(too_long)?;
    let (kind, device, options) =
        (kind.join(&[fs_type])?, device.join(&[source])?, text.finish().map_err(too_long)?);
    Ok(staging::copy_of(c"/..", |place| {
        sys::mount_with_options(kind, device, place, flags, options)
    })?)
}

fn flags_for(attributes: u32) -> u32 {
    MOUNT_OPTIONS.iter().filter(|row| attributes & row.2 != 0).fold(0, |all, row| all | row.1)
}

pub(super) fn of_any_type(entry: &Mount<'_>, context: &Context<'_>) -> Result<OwnedFd, Error> {
    let create = |locked| {
        create(entry.fs_type, entry.source, entry.options, flags_for(entry.attributes) | locked)
    };
    let in_any_mode = || with_each_locked_mode(|locked| Ok(create(locked)?));
    match entry.fs_type {
        b"proc" => in_any_mode().map_err(|errno| explain_proc(errno, context)),
        b"sysfs" => in_any_mode().map_err(|errno| match errno {
            Errno::PERM => Error::new(Step::Mount, errno, Cause::SysfsIsHidden),
            _ => errno.into(),
        }),
        _ => create(0),
    }
}

pub(in crate::command::options) fn procfs(context: &Context<'_>) -> Result<OwnedFd, Error> {
    of_any_type(&Mount::proc("/proc"), context)
}

/// It is writable, whatever `entry` says.
pub(super) fn tmpfs(entry: &Mount<'_>, default_mode: u32) -> Result<OwnedFd, Errno> {
    let mut options = Text::<48>::new();
    options.push(b"mode=")?;
    options.push_digits(entry.mode.unwrap_or(default_mode).into(), 8)?;
    if let Some(size) = entry.size {
        options.push(b",size=")?;
        options.push_digits(size, 10)?;
    }
    configure(
        b"tmpfs",
        b"tmpfs",
        options.as_bytes(),
        flags_for(entry.attributes & !k::MOUNT_ATTR_RDONLY),
    )
}

/// An empty directory, with the flags of `mask`.
pub(super) fn empty_folder(mask: &Mount<'_>) -> Result<OwnedFd, Errno> {
    configure(b"tmpfs", b"tmpfs", b"mode=555", flags_for(mask.attributes))
}

/// A file in memory. It has no flags yet.
pub(super) fn file(contents: &[u8], mode: u32) -> Result<OwnedFd, Errno> {
    let folder = configure(b"tmpfs", b"tmpfs", b"", 0)?;
    let file =
        sys::open_at(folder.as_fd(), c"file", k::O_WRONLY | k::O_CREAT | k::O_CLOEXEC, mode)?;
    file.as_fd().write_all(contents)?;
    // A write takes the set-id bits away, and a file that is open for it cannot be made read-only.
    sys::fchmod({ file }.as_fd(), mode)?;
    staging::copy_of(c"/../file", |place| {
        sys::move_mount(folder.as_fd(), sys::open(place, k::O_PATH | k::O_CLOEXEC, 0)?.as_fd())
    })
}

pub(super) fn devpts() -> Result<OwnedFd, Errno> {
    configure(b"devpts", b"devpts", b"ptmxmode=0666,mode=620", k::MS_NOSUID | k::MS_NOEXEC)
}

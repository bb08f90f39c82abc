//! Reading the folder of services. Each file has lines of a key, a space and a value.

use alloc::boxed::Box;
use alloc::ffi::CString;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::ffi::CStr;
use core::net::SocketAddr;

use bareclone::rt::{Start, eprintln};
use bareclone::{Command, Errno, OwnedFd};
use rustix::fs::{self, Dir, FileType, Mode, OFlags};
use rustix::net::addr::SocketAddrArg;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::log::Log;
use crate::service::Service;

type Problem = Box<dyn core::error::Error>;

pub struct Config {
    pub command: Command<'static>,
    pub input: Option<String>,
    pub socket: Option<OwnedFd>,
}

/// A file with an error is reported and left out, so that the other services still run.
pub fn load(path: &CStr, start: &Start) -> Result<Vec<Service>, Errno> {
    let folder = fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    let names = Dir::read_from(&folder)?.map(|entry| entry.map(|entry| entry.file_name().into()));
    let mut names = names.collect::<Result<Vec<CString>, _>>()?;
    names.retain(|name| !name.to_bytes().starts_with(b"."));
    names.sort();

    let (folder, mut services) = (OwnedFd::from(folder), Vec::new());
    for file in names {
        let name = file.to_string_lossy();
        match read(&folder, &file).and_then(|text| parse(&name, &text, start)) {
            Ok(service) => services.push(service),
            Err(problem) => eprintln!("supervisor: {name} is left out: {problem}"),
        }
    }
    Ok(services)
}

fn read(folder: &OwnedFd, name: &CStr) -> Result<String, Problem> {
    let file = fs::openat(folder, name, OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty());
    let file = OwnedFd::from(file.map_err(Errno::from)?);
    if !FileType::from_raw_mode(fs::fstat(&file).map_err(Errno::from)?.st_mode).is_file() {
        return Err("it is not a regular file".into());
    }
    let (mut text, mut chunk) = (Vec::new(), [0; 4096]);
    while let len @ 1.. = file.as_fd().read(&mut chunk)? {
        text.extend_from_slice(&chunk[..len]);
    }
    Ok(String::from_utf8(text)?)
}

fn parse(name: &str, text: &str, start: &Start) -> Result<Service, Problem> {
    let lines = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let pairs = lines.map(|line| line.split_once(' ').unwrap_or((line, "")));
    let value_of = |wanted| pairs.clone().rfind(|&(key, _)| key == wanted).map(|pair| pair.1);

    let mut command = Command::owned(value_of("run").ok_or("it has no 'run' line")?);
    command.environ(start.environ().as_slice()).setsid(true);
    for (key, value) in pairs.clone() {
        match (key, value.split_once('=')) {
            ("arg", _) => _ = command.arg(value),
            ("dir", _) => _ = command.current_dir_owned(value),
            ("env", Some((name, value))) => _ = command.env(name, value),
            ("run" | "input" | "listen", _) => {}
            _ => return Err(format!("cannot understand '{key} {value}'").into()),
        }
    }
    let socket = value_of("listen").map(listen).transpose()?;
    if socket.is_some() {
        command.env("LISTEN_FDS", "1").pid_variable("LISTEN_PID");
    }
    let (log, writer) = Log::new(name.into())?;
    command.stdout(writer);
    Ok(Service::new(Config { command, input: value_of("input").map(String::from), socket }, log))
}

fn listen(address: &str) -> Result<OwnedFd, Problem> {
    let socket = match address.parse() {
        Ok(address @ SocketAddr::V4(_)) => listen_at(AddressFamily::INET, &address),
        Ok(address @ SocketAddr::V6(_)) => listen_at(AddressFamily::INET6, &address),
        Err(_) if address.starts_with('/') => listen_at_path(address),
        Err(_) => return Err(format!("'{address}' is no TCP address or absolute path").into()),
    };
    Ok(socket.map_err(|errno| format!("cannot listen at {address}: {errno}"))?)
}

fn listen_at_path(path: &str) -> Result<OwnedFd, Errno> {
    let address = SocketAddrUnix::new(path)?;
    // The socket of an earlier run stays in the file system, and refuses connections.
    if fs::lstat(path).is_ok_and(|info| FileType::from_raw_mode(info.st_mode).is_socket()) {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let probe = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        if net::connect(probe, &address) == Err(rustix::io::Errno::CONNREFUSED) {
            fs::unlink(path)?;
        }
    }
    listen_at(AddressFamily::UNIX, &address)
}

fn listen_at(family: AddressFamily, address: &impl SocketAddrArg) -> Result<OwnedFd, Errno> {
    let socket = net::socket_with(family, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    net::sockopt::set_socket_reuseaddr(&socket, true)?;
    net::bind(&socket, address)?;
    net::listen(&socket, 128)?;
    Ok(socket.into())
}

//! Reads `tests/targets.txt` and `tests/guests.txt`, which explain their columns.

use std::sync::LazyLock;

pub struct Target {
    pub name: &'static str,
    pub triple: &'static str,
    pub qemu: &'static str,
    pub qemu_version: Version,
    pub channel: &'static str,
    pub gcc: &'static str,
    pub gcc_suite: &'static str,
}

pub struct Guest {
    pub name: &'static str,
    pub target: &'static Target,
    pub alias: &'static str,
    pub linux: Version,
    pub page_kib: &'static str,
    pub lacks: &'static str,
    pub suite: &'static str,
    pub arch: &'static str,
    pub flavour: &'static str,
    pub console: &'static str,
    pub qemu_version: Version,
    pub qemu: &'static str,
    pub board: &'static str,
    pub cpu: &'static str,
    pub cpus: &'static str,
}

/// Major and minor.
pub type Version = (u32, u32);

/// The first number with a dot in it.
pub fn version_in(text: &str) -> Option<Version> {
    let found = regex_lite::Regex::new(r"(\d+)\.(\d+)").ok()?.captures(text)?;
    Some((found[1].parse().ok()?, found[2].parse().ok()?))
}

fn version(cell: &str) -> Version {
    version_in(cell).expect("a version in a table")
}

fn rows<const N: usize>(table: &'static str) -> impl Iterator<Item = [&'static str; N]> {
    table.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(|line| {
        Vec::from_iter(line.split_whitespace()).try_into().expect("a cell for each column")
    })
}

pub static TARGETS: LazyLock<Vec<Target>> =
    LazyLock::new(|| {
        let row = |[name, triple, qemu, oldest, channel, gcc, gcc_suite]: [&'static str; 7]| {
            Target { name, triple, qemu, qemu_version: version(oldest), channel, gcc, gcc_suite }
        };
        rows(include_str!("../../targets.txt")).map(row).collect()
    });

pub static GUESTS: LazyLock<Vec<Guest>> = LazyLock::new(|| {
    let row = |cells: [&'static str; 15]| {
        let [name, port, alias, linux, page_kib, lacks, suite, arch, flavour, ..] = cells;
        let [.., console, oldest, qemu, board, cpu, cpus] = cells;
        Guest {
            name,
            target: target(port),
            alias,
            linux: version(linux),
            page_kib,
            lacks,
            suite,
            arch,
            flavour,
            console,
            qemu_version: version(oldest),
            qemu,
            board,
            cpu,
            cpus,
        }
    };
    rows(include_str!("../../guests.txt")).map(row).collect()
});

pub fn target(name: &str) -> &'static Target {
    TARGETS.iter().find(|target| target.name == name).expect("a row of targets.txt")
}

/// The row for this machine.
pub fn host() -> &'static Target {
    target(std::env::consts::ARCH)
}

impl Target {
    pub fn is_host(&self) -> bool {
        self.name == host().name
    }
}

//! The command line and the variables.

use std::sync::LazyLock;

use clap::{Arg, Command, error::ErrorKind};

use crate::paths::CACHE;
use crate::tables::{GUESTS, TARGETS};

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Native,
    User,
    System,
    Lint,
    Quick,
    Api,
}

impl Mode {
    /// What runs if no mode is named.
    pub const ALL: [Self; 4] = [Self::Native, Self::User, Self::System, Self::Lint];
}

const MODES: [(&str, Mode, &str); 6] = [
    ("native", Mode::Native, "cargo test, the suite on this kernel, and the packages"),
    ("user", Mode::User, "the suite under qemu-user"),
    ("system", Mode::System, "the suite on real kernels, under qemu-system"),
    ("lint", Mode::Lint, "rustfmt, clippy, rustdoc, shellcheck and the listing of the API"),
    ("quick", Mode::Quick, "the suite on this kernel and on one emulated port, rustfmt and clippy"),
    ("api", Mode::Api, "rewrites tests/api.txt"),
];

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Profile {
    Debug,
    Release,
}

impl Profile {
    /// Also the name of its folder.
    pub fn name(self) -> &'static str {
        if self == Self::Debug { "debug" } else { "release" }
    }
}

pub struct Options {
    pub modes: Vec<Mode>,
    pub arches: Vec<String>,
    pub filters: Vec<String>,
    profiles: Vec<Profile>,
}

impl Options {
    /// Whether the command line asks for a target or guest with any of these names.
    pub fn selects(&self, names: &[&str]) -> bool {
        self.arches.is_empty() || self.arches.iter().any(|arch| names.contains(&arch.as_str()))
    }

    /// Whether to run what is not the suite.
    pub fn is_unfiltered(&self) -> bool {
        self.filters.is_empty() && self.modes != [Mode::Quick]
    }

    pub fn profiles(&self, default: &[Profile]) -> Vec<Profile> {
        if self.profiles.is_empty() { default.into() } else { self.profiles.clone() }
    }
}

fn command() -> Command {
    let modes: String = MODES.map(|(name, _, help)| format!("  {name:8}{help}\n")).concat();
    let targets: Vec<_> = TARGETS.iter().map(|target| target.name).collect();
    let guests: Vec<_> = GUESTS.iter().map(|guest| guest.name).collect();
    let (targets, guests, cache) = (targets.join(" "), guests.join(" "), CACHE.display());
    Command::new("tests/run")
        .override_usage("tests/run [native|user|system|lint] [ARCH...]\n       tests/run quick|api")
        .help_template("{usage-heading} {usage}{after-help}")
        .arg(Arg::new("words").num_args(0..))
        .after_help(format!(
            "{modes}
With no mode it runs the first four, and with no ARCH, every target.

  Targets: {targets}
  Guests:  {guests}

  TESTS=\"FILTER...\"       run only the suite, and only tests whose name contains a filter
  PROFILES=debug|release  run only this profile
  BARECLONE_CACHE=DIR     keep tools and kernels here (now {cache})
  DEBIAN_MIRROR=URL       fetch them from this mirror, by http"
        ))
}

/// Ends the run with status 2.
pub fn refuse(why: &str) -> ! {
    command().error(ErrorKind::InvalidValue, why).exit()
}

pub fn options() -> &'static Options {
    static OPTIONS: LazyLock<Options> = LazyLock::new(parse);
    &OPTIONS
}

fn parse() -> Options {
    let mut arches: Vec<String> =
        command().get_matches().remove_many("words").into_iter().flatten().collect();
    let named = MODES.iter().find(|mode| arches.first().is_some_and(|word| word == mode.0));
    if let Some((name, mode, _)) = named {
        arches.remove(0);
        if !Mode::ALL.contains(mode) && !arches.is_empty() {
            refuse(&format!("'{name}' takes no ARCH"));
        }
    }
    for arch in &arches {
        if !TARGETS.iter().any(|row| row.name == arch) && !GUESTS.iter().any(|row| row.name == arch)
        {
            refuse(&format!("unknown mode or ARCH '{arch}'"));
        }
    }
    let words = |name| -> Vec<String> {
        std::env::var(name).unwrap_or_default().split_whitespace().map(String::from).collect()
    };
    let profile = |word: &String| match word.as_str() {
        "debug" => Profile::Debug,
        "release" => Profile::Release,
        _ => refuse(&format!("unknown profile '{word}'")),
    };
    Options {
        modes: named.map_or(Mode::ALL.into(), |mode| vec![mode.1]),
        arches,
        filters: words("TESTS"),
        profiles: words("PROFILES").iter().map(profile).collect(),
    }
}

//! What cargo's variables say of the target and the linker.

use std::path::Path;
use std::process::Command;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Linker {
    /// GNU ld, or whatever a C compiler takes by default.
    Usual,
    Lld,
    Gold,
    Mold,
}

#[derive(Debug)]
pub struct Toolchain {
    pub linker: Linker,
    /// Whether rustc gives its flags to a C compiler, and not to the linker itself.
    pub through_compiler: bool,
    pub makes_pic: bool,
    pub optimises_for_size: bool,
    /// Why it cannot link a program with no libc.
    pub obstacle: Option<&'static str>,
    arch: String,
}

/// The codegen options among rustc's flags, however they are spelt, in order.
fn codegen_options(flags: &str) -> Vec<(String, String)> {
    let (mut flags, mut options) = (flags.split('\x1f'), Vec::new());
    while let Some(flag) = flags.next() {
        let option = match flag {
            "-C" | "--codegen" => flags.next(),
            "-g" => Some("debuginfo=2"),
            _ => flag.strip_prefix("-C").or(flag.strip_prefix("--codegen=")),
        };
        let pair = option.map(|option| option.split_once('=').unwrap_or((option, "")));
        options.extend(pair.map(|(name, value)| (name.replace('_', "-"), value.into())));
    }
    options
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

impl Toolchain {
    pub fn from_variables(var: impl Fn(&str) -> String) -> Self {
        let options = codegen_options(&var("CARGO_ENCODED_RUSTFLAGS"));
        let all =
            |name: &'static str| options.iter().filter(move |option| option.0.starts_with(name));
        let last =
            |name| all(name).rfind(|option| option.0 == name).map(|option| option.1.as_str());

        let configured = var("RUSTC_LINKER");
        let program = file_name(last("linker").unwrap_or(&configured));
        // As rustc concludes it from the name.
        let stem = program.split('.').next().unwrap_or_default();
        let through_compiler = match last("linker-flavor") {
            Some(flavor) => flavor.ends_with("cc"),
            None => !["ld", "lld"].contains(&stem.rsplit('-').next().unwrap_or_default()),
        };
        let chosen =
            all("link-arg").flat_map(|option| option.1.split(' ')).rev().find_map(|word| {
                word.strip_prefix("-fuse-ld=").or(word.strip_prefix("--ld-path=")).map(file_name)
            });
        let name = if through_compiler {
            chosen
        } else {
            last("linker-flavor").filter(|flavor| flavor.contains("lld")).or(Some(program))
        };
        let linker = [("gold", Linker::Gold), ("mold", Linker::Mold), ("lld", Linker::Lld)]
            .into_iter()
            .find(|(word, _)| name.is_some_and(|name| name.contains(word)))
            .map_or(Linker::Usual, |(_, linker)| linker);

        let is_off = |value| ["n", "no", "off", "false", "none", "0"].contains(&value);
        let debug = var("DEBUG");
        let is_for_debugger = !is_off(last("debuginfo").unwrap_or(&debug))
            || !last("force-unwind-tables").is_none_or(is_off);
        let is_told_not_to_bundle = last("link-self-contained").is_some_and(is_off)
            || all("target-feature").any(|option| option.1.contains("-crt-static"));
        let obstacle = if var("CARGO_CFG_TARGET_OS") != "linux" {
            Some("bareclone-build needs a Linux target, and must be called from a build script")
        } else if linker == Linker::Gold {
            Some(
                "gold cannot link a static position-independent program: use lld or GNU ld (-fuse-ld=bfd)",
            )
        } else if var("CARGO_CFG_TARGET_ENV") == "musl"
            && !is_told_not_to_bundle
            && bundles_start_files(&var)
        {
            Some(
                "rustc links musl's start-up for this target: use its -gnu twin, which links no glibc here, or pass -Clink-self-contained=no",
            )
        } else {
            None
        };
        Self {
            linker,
            through_compiler,
            makes_pic: last("relocation-model") != Some("static"),
            optimises_for_size: match last("opt-level").unwrap_or(&var("OPT_LEVEL")) {
                "s" => !is_for_debugger,
                level => level == "z",
            },
            obstacle,
            arch: var("CARGO_CFG_TARGET_ARCH"),
        }
    }

    pub fn may_be_gnu_ld_for(&self, arch: &str) -> bool {
        self.linker == Linker::Usual && self.arch == arch
    }

    /// On other ports, GNU ld warns that it cannot.
    pub fn packs_relocations(&self) -> bool {
        self.linker != Linker::Usual || ["x86_64", "x86", "powerpc64"].contains(&self.arch.as_str())
    }
}

fn bundles_start_files(var: &impl Fn(&str) -> String) -> bool {
    let mut rustc = Command::new(var("RUSTC"));
    rustc.args(var("CARGO_ENCODED_RUSTFLAGS").split_terminator('\x1f'));
    rustc.args(["--print=target-libdir", "--target", &var("TARGET")]).output().is_ok_and(|output| {
        Path::new(String::from_utf8_lossy(&output.stdout).trim_end())
            .join("self-contained/crt1.o")
            .exists()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn toolchain(configured: &str, flags: &str) -> Toolchain {
        Toolchain::from_variables(|name| match name {
            "CARGO_ENCODED_RUSTFLAGS" => flags.replace(' ', "\x1f"),
            "RUSTC_LINKER" => configured.into(),
            "CARGO_CFG_TARGET_OS" => "linux".into(),
            _ => String::new(),
        })
    }

    #[test]
    fn a_profile_is_for_size_unless_it_is_also_for_a_debugger() {
        for (level, debug, flags, is_for_size) in [
            ("z", "true", "", true),
            ("s", "false", "", true),
            ("s", "true", "", false),
            ("s", "false", "-Cdebuginfo=2", false),
            ("s", "false", "-g", false),
            ("s", "false", "-Cforce-unwind-tables", false),
            ("s", "true", "-Cdebuginfo=0", true),
            ("3", "false", "", false),
            ("3", "false", "-Copt-level=s", true),
        ] {
            let toolchain = Toolchain::from_variables(|name| match name {
                "OPT_LEVEL" => level.into(),
                "DEBUG" => debug.into(),
                "CARGO_ENCODED_RUSTFLAGS" => flags.into(),
                _ => String::new(),
            });
            assert_eq!(toolchain.optimises_for_size, is_for_size, "{level} {debug} {flags}");
        }
    }

    #[test]
    fn the_linker_is_known_however_it_is_chosen() {
        for (configured, flags, linker, through_compiler) in [
            ("", "", Linker::Usual, true),
            ("/opt/gold/bin/aarch64-linux-gnu-gcc", "", Linker::Usual, true),
            ("clang-19", "-Clink-arg=-fuse-ld=lld", Linker::Lld, true),
            ("clang", "-C link-arg=--ld-path=/usr/bin/mold", Linker::Mold, true),
            ("", "--codegen link_args=-fuse-ld=gold", Linker::Gold, true),
            ("", "-Clink-arg=-fuse-ld=gold -Clink-arg=-fuse-ld=bfd", Linker::Usual, true),
            ("rust-lld", "", Linker::Lld, false),
            ("ld.lld", "", Linker::Lld, false),
            ("gcc", "--codegen=linker=s390x-linux-gnu-ld", Linker::Usual, false),
            ("", "-Clinker=ld.gold", Linker::Gold, false),
            ("wrapper", "-C linker-flavor=ld.lld", Linker::Lld, false),
            ("ld-wrapper", "-Clinker-flavor=gcc", Linker::Usual, true),
        ] {
            let found = toolchain(configured, flags);
            assert_eq!(
                (found.linker, found.through_compiler),
                (linker, through_compiler),
                "{configured} {flags}"
            );
            assert_eq!(found.obstacle.is_some(), linker == Linker::Gold);
        }
    }
}

#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]
#![warn(missing_docs)]
#![allow(clippy::needless_doctest_main, reason = "a build script has one")]

mod toolchain;

use std::path::Path;
use std::{env, fs, io};

use toolchain::{Linker, Toolchain};

/// What a dependency may ask the linker for, and get from the system's libc.
const LIBRARIES_OF_LIBC: [&str; 8] = ["c", "m", "dl", "rt", "util", "pthread", "resolv", "gcc_s"];

const SMALL_SCRIPT: &str =
    "SECTIONS { /DISCARD/ : { *(.eh_frame .eh_frame_hdr .comment) } } INSERT AFTER .text;";

/// Links the package's binaries as static position-independent executables, with no libc.
///
/// A call of a libc function is then a link error that names it. Tests and examples are linked as usual.
pub fn link_without_libc() {
    Link::new().apply();
}

/// [`link_without_libc`], with options.
///
/// ```no_run
/// bareclone_build::Link::new().fixed_address(true).small(true).apply();
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "nothing happens until `apply` is called"]
pub struct Link {
    fixed_address: Option<bool>,
    small: Option<bool>,
}

impl Link {
    /// With each option at its default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Loads the program at the same address on every run. That saves its relocations and the code for them, and gives up
    /// the protection of a random address. The default is on only with `-Crelocation-model=static`.
    pub fn fixed_address(self, is_fixed: bool) -> Self {
        Self { fixed_address: Some(is_fixed), ..self }
    }

    /// Leaves out the unwind tables, the build id and the names of the tools, which only debuggers and profilers read. The default
    /// is on with `opt-level = "z"`, and with `"s"` unless debug information or unwind tables are asked for.
    pub fn small(self, is_small: bool) -> Self {
        Self { small: Some(is_small), ..self }
    }

    /// Gives cargo the flags. If the toolchain cannot link such a program, the build fails and says why.
    pub fn apply(self) {
        let var = |name: &str| env::var(name).unwrap_or_default();
        let (toolchain, out) = (Toolchain::from_variables(var), var("OUT_DIR"));
        let flags = self.flags(&toolchain, &out).map_err(io::Error::other);
        match flags.and_then(|flags| write_files(Path::new(&out)).map(|()| flags)) {
            Ok(flags) => {
                // `entry!` then leaves out the code that relocates. It cannot tell a binary from an example,
                // which gets none of the flags.
                if self.is_fixed(&toolchain) && !may_have_examples() {
                    println!("cargo::rustc-env=BARECLONE_FIXED_ADDRESS={out}");
                }
                flags.iter().for_each(|flag| println!("cargo::rustc-link-arg-bins={flag}"))
            }
            Err(why) => println!("cargo::error={why}"),
        }
    }

    fn is_fixed(&self, toolchain: &Toolchain) -> bool {
        self.fixed_address.unwrap_or(!toolchain.makes_pic)
    }

    fn flags(&self, toolchain: &Toolchain, out: &str) -> Result<Vec<String>, &'static str> {
        if let Some(why) = toolchain.obstacle {
            return Err(why);
        }
        let is_fixed = self.is_fixed(toolchain);
        if !is_fixed && !toolchain.makes_pic {
            return Err(
                "a position-independent program cannot be built with -Crelocation-model=static",
            );
        }
        let mut flags = vec!["-nostdlib".to_owned(), format!("-L{out}/no-libc")];
        // On several ports gcc does not pass -static-pie on, so the linker is told by itself.
        let mut for_linker = vec!["-static", "--no-dynamic-linker"];
        match (toolchain.through_compiler, is_fixed) {
            (true, true) => flags.extend(["-static".into(), "-no-pie".into()]),
            (true, false) => flags.push("-static-pie".into()),
            (false, true) => for_linker.push("-no-pie"),
            (false, false) => for_linker.push("-pie"),
        }
        if !is_fixed {
            // The start-up does not write to code. On riscv64, GNU ld 2.40 sees such writes where there are none.
            for_linker.extend((!toolchain.may_be_gnu_ld_for("riscv64")).then_some("-ztext"));
            flags.extend(toolchain.may_be_gnu_ld_for("arm").then(|| format!("-T{out}/arm.ld")));
            for_linker.extend(toolchain.packs_relocations().then_some("-zpack-relative-relocs"));
        }
        if self.small.unwrap_or(toolchain.optimises_for_size) {
            for_linker.extend(["--build-id=none", "-znoseparate-code"]);
            // The start-up protects only what it has relocated.
            for_linker.extend(is_fixed.then_some("-znorelro"));
            flags.extend((toolchain.linker != Linker::Mold).then(|| format!("-T{out}/small.ld")));
        }
        let prefix = if toolchain.through_compiler { "-Wl," } else { "" };
        flags.extend(for_linker.iter().map(|flag| format!("{prefix}{flag}")));
        Ok(flags)
    }
}

fn may_have_examples() -> bool {
    Path::new("examples").exists()
        || fs::read_to_string("Cargo.toml").map_or(true, |text| text.contains("[[example]]"))
}

/// The linker finds these empty archives before the system's libraries.
fn write_files(out: &Path) -> io::Result<()> {
    fs::create_dir_all(out.join("no-libc"))?;
    for name in LIBRARIES_OF_LIBC {
        fs::write(out.join(format!("no-libc/lib{name}.a")), "!<arch>\n")?;
    }
    fs::write(
        out.join("arm.o"),
        empty_arm_object(env::var("CARGO_CFG_TARGET_ENDIAN").is_ok_and(|order| order == "big")),
    )?;
    fs::write(
        out.join("arm.ld"),
        format!("STARTUP(\"{}/arm.o\") SECTIONS {{}} INSERT AFTER .text;", out.display()),
    )?;
    fs::write(out.join("small.ld"), SMALL_SCRIPT)
}

/// GNU ld takes a PIE's ABI from its first object. Without libc's start-up that is one of rustc's, which
/// says nothing, and then no other object matches. This one goes before it, and says "EABI version 5".
fn empty_arm_object(is_big_endian: bool) -> Vec<u8> {
    // Each is a number of bytes and a value. The header is followed by two sections: the null one, and an
    // empty table of names.
    let header = [
        (2, 1),
        (2, 40),
        (4, 1),
        (8, 0),
        (4, 52),
        (4, 5 << 24),
        (2, 52),
        (4, 0),
        (2, 40),
        (2, 2),
        (2, 1),
    ];
    let names = [(4, 0), (4, 3), (8, 0), (4, 52), (4, 1), (8, 0), (4, 1), (4, 0)];
    let mut bytes = vec![0x7f, b'E', b'L', b'F', 1, 1 + u8::from(is_big_endian), 1];
    bytes.resize(16, 0);
    for (size, value) in header.into_iter().chain([(8, 0u64); 5]).chain(names) {
        match is_big_endian {
            true => bytes.extend(&value.to_be_bytes()[8 - size..]),
            false => bytes.extend(&value.to_le_bytes()[..size]),
        }
    }
    bytes
}

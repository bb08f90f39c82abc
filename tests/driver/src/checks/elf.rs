//! What a program's file says of it.

use std::path::Path;

use anyhow::{Result, ensure};
use regex_lite::Regex;

use crate::process::{Run, cmd};

pub fn readelf(options: &str, file: &Path) -> Result<String> {
    cmd(&format!("readelf --wide {options}")).arg(file).read()
}

/// No interpreter, no shared library, nothing undefined, and nothing of a libc linked in.
pub fn libc_free(program: &Path) -> Result<()> {
    let said = readelf("--program-headers --dynamic --symbols", program)?;
    // On mips, the linker works this one out at each use.
    let said = said.replace(" UND _gp_disp", "");
    let sign = Regex::new(r" UND +\S+| _*(libc_|GLIBC|IO_|errno_location)")?;
    let is_suspect = |line: &&str| {
        ["UND", "libc_", "GLIBC", "IO_", "errno_"].iter().any(|word| line.contains(word))
    };
    let found = said.lines().filter(is_suspect).find(|line| sign.is_match(line));
    let found = found
        .or_else(|| said.lines().find(|line| line.contains("INTERP") || line.contains("(NEEDED)")));
    ensure!(found.is_none(), "{program:?} depends on a libc: {found:?}");
    Ok(())
}

pub fn is_pie(program: &Path) -> Result<bool> {
    Ok(readelf("--file-header", program)?.contains(" DYN "))
}

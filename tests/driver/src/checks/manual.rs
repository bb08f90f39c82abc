//! The programs in the manual, as a reader would save them.

use std::path::Path;

use anyhow::{Context, Result};

use crate::paths::{self, ROOT};

pub fn page(name: &str) -> Result<String> {
    paths::read(ROOT.join("docs").join(name))
}

pub fn code_blocks(text: &str) -> impl Iterator<Item = &str> {
    text.split("\n```").skip(1).step_by(2).filter_map(|block| Some(block.split_once('\n')?.1))
}

/// How a manifest says that a crate is in this folder.
pub fn at_path(folder: &Path) -> String {
    format!("path = {folder:?}")
}

/// The other package is in the same repository, or in `link` below the same folder.
fn build_source(source: &str) -> String {
    match source.strip_prefix("path = \"").and_then(|rest| rest.split('"').next()) {
        Some(folder) => at_path(&Path::new(folder).join("link")),
        None => source.into(),
    }
}

/// Saves each code block of `text` that opens with a comment naming a file. `source` replaces what it says about
/// where the crate comes from.
pub fn save(text: &str, folder: &Path, source: &str) -> Result<()> {
    for block in code_blocks(text) {
        let first = block.lines().next().unwrap_or_default();
        let name = first.strip_prefix("# ").or(first.strip_prefix("// "));
        let is_file =
            |name: &&str| !name.contains(' ') && (name.ends_with(".rs") || name.ends_with(".toml"));
        if let Some(name) = name.filter(is_file) {
            let lines = block.lines().map(|line| match line.split(" = ").next() {
                Some("bareclone") => format!("bareclone = {{ {source} }}\n"),
                Some("bareclone-build") => {
                    format!("bareclone-build = {{ {} }}\n", build_source(source))
                }
                _ => format!("{line}\n"),
            });
            paths::write(folder.join(name), lines.collect::<String>())?;
        }
    }
    Ok(())
}

/// The program of static-binary.md, in a new folder, without what only another port needs.
pub fn first_program(source: &str) -> Result<std::path::PathBuf> {
    let (folder, text) = (paths::new_folder()?, page("static-binary.md")?);
    save(text.split_once("\n## ").context("the page has sections")?.0, &folder, source)?;
    Ok(folder)
}

/// The section of `text` that has this heading.
pub fn section<'a>(text: &'a str, heading: &str) -> Result<&'a str> {
    text.split("\n## ")
        .find(|section| section.starts_with(heading))
        .with_context(|| format!("no section {heading}"))
}

//! The guests' kernels.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::cache::cached;
use super::debian::Index;
use crate::paths;
use crate::tables::Guest;

pub fn kernel(guest: &Guest) -> Result<PathBuf> {
    let name = format!("kernels/{}-{}", guest.suite, guest.flavour);
    Ok(cached(&name, |folder| fetch(guest, folder))?.join("kernel"))
}

fn fetch(guest: &Guest, folder: &Path) -> Result<()> {
    let index = Index::of(guest.suite, guest.arch)?;
    // The flavour's package names the current version. Newer suites keep the image itself in linux-binary-*.
    let mut package = index.find(&format!("linux-image-{}", guest.flavour))?;
    for prefix in ["linux-image-", "linux-binary-"] {
        let has_version = |rest: &str| rest.starts_with(|c: char| c.is_ascii_digit());
        if let Some(name) =
            package.depends().find(|name| name.strip_prefix(prefix).is_some_and(has_version))
        {
            package = index.find(name)?;
        }
    }
    let files = folder.join("files");
    fs::create_dir(&files)?;
    package.unpack(&files, |path| {
        path.rsplit('/').next().is_some_and(|name| name.starts_with("vmlinu"))
    })?;
    let image = fs::read(paths::files_below(&files)?.first().context("the package has no image")?)?;
    fs::remove_dir_all(files)?;
    paths::write(folder.join("kernel"), unwrap(image)?)
}

/// An image that unpacks itself under EFI says "zimg", and then where its zstd stream is. QEMU wants what is inside.
fn unwrap(image: Vec<u8>) -> Result<Vec<u8>> {
    let Some(&[b'z', b'i', b'm', b'g', a, b, c, d]) = image.get(4..12) else { return Ok(image) };
    let stream = image.get(u32::from_le_bytes([a, b, c, d]) as usize..).context("a short image")?;
    let mut inner = Vec::new();
    ruzstd::decoding::StreamingDecoder::new_with_max_window_size(stream, 1 << 30)?
        .read_to_end(&mut inner)?;
    Ok(inner)
}

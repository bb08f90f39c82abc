//! Reads Debian's archive on any distribution. Each byte is checked against the archive's signature.

use std::collections::{BTreeSet, HashMap};
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use liblzma::read::XzDecoder;
use sha2::{Digest, Sha256};

use crate::paths::{self, ROOT};
use crate::process::{Run, cmd};

/// `DEBIAN_MIRROR`, or the one that this machine's apt uses, or Debian's own.
static MIRROR: LazyLock<String> = LazyLock::new(|| {
    let of_apt = || {
        let sources = cmd("apt-get indextargets --format $(REPO_URI)").arg("Label: Debian").read();
        sources.ok()?.lines().find(|uri| uri.starts_with("http://")).map(String::from)
    };
    let mirror = std::env::var("DEBIAN_MIRROR").ok().or_else(of_apt);
    mirror.as_deref().unwrap_or("http://deb.debian.org/debian").trim_end_matches('/').into()
});

fn download(path: &str) -> Result<Vec<u8>> {
    let url = format!("{}/{path}", *MIRROR);
    let get = || {
        let request =
            ureq::get(&url).config().timeout_global(Some(Duration::from_secs(600))).build();
        request.call()?.body_mut().with_config().limit(1 << 30).read_to_vec()
    };
    get().or_else(|_| get()).or_else(|_| get()).with_context(|| url.clone())
}

fn download_with_hash(path: &str, sha256: &str) -> Result<Vec<u8>> {
    let bytes = download(path)?;
    check_hash(&bytes, sha256).with_context(|| path.to_owned())?;
    Ok(bytes)
}

fn check_hash(bytes: &[u8], sha256: &str) -> Result<()> {
    let found: String = Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect();
    ensure!(found == sha256, "its hash is {found}, and the archive has signed {sha256}");
    Ok(())
}

/// The part of `message` that a key of Debian's has signed.
fn signed_part(message: &[u8]) -> Result<String> {
    let folder = paths::new_folder()?;
    paths::write(folder.join("message"), message)?;
    let mut gpgv = cmd("gpgv --status-fd 1 --homedir . --output signed");
    // The machine's own keyring may have keys that are newer than ours.
    let keyrings = [
        ROOT.join("tests/driver/debian-keys.gpg"),
        "/usr/share/keyrings/debian-archive-keyring.gpg".into(),
    ];
    for keyring in keyrings.iter().filter(|keyring| keyring.exists()) {
        gpgv.arg("--keyring").arg(keyring);
    }
    // Its status is a failure if any one of several keys is unknown.
    let ran = gpgv.arg("message").current_dir(&folder).ran()?;
    let count = |word| {
        ran.text.lines().filter(|line| line.starts_with(&format!("[GNUPG:] {word} "))).count()
    };
    let is_signed = count("GOODSIG") > 0 && count("BADSIG") == 0 && count("PLAINTEXT") <= 1;
    ensure!(is_signed, "it has no good signature: gpgv gave {}", ran.excerpt());
    paths::read(folder.join("signed"))
}

/// The list of packages of one suite and architecture.
pub struct Index(Vec<u8>);

pub struct Package<'a>(&'a str);

impl Index {
    pub fn of(suite: &str, arch: &str) -> Result<Arc<Self>> {
        static KNOWN: LazyLock<Mutex<HashMap<String, Arc<Index>>>> = LazyLock::new(Mutex::default);
        let (mut known, key) = (KNOWN.lock().unwrap(), format!("{suite}/{arch}"));
        if let Some(index) = known.get(&key) {
            return Ok(index.clone());
        }
        let release = signed_part(&download(&format!("dists/{suite}/InRelease"))?)?;
        ensure!(
            release.contains(&format!("\nCodename: {suite}\n")),
            "this is not the index of {suite}"
        );
        let file = format!("main/binary-{arch}/Packages.xz");
        let hashes = release.lines().filter(|line| line.ends_with(&format!(" {file}")));
        let hash =
            hashes.filter_map(|line| line.split_whitespace().next()).find(|hash| hash.len() == 64);
        let hash = hash.with_context(|| format!("{suite} has no {file}"))?;
        // A mirror may be in the midst of an update, and then only the name by hash is right.
        let packed = download_with_hash(
            &format!("dists/{suite}/main/binary-{arch}/by-hash/SHA256/{hash}"),
            hash,
        )
        .or_else(|_| download_with_hash(&format!("dists/{suite}/{file}"), hash))?;
        let mut text = vec![b'\n'];
        XzDecoder::new(&packed[..]).read_to_end(&mut text)?;
        Ok(known.entry(key).or_insert(Arc::new(Self(text))).clone())
    }

    /// The last that has this name, which is the newest.
    pub fn find(&self, name: &str) -> Result<Package<'_>> {
        let heading = format!("\nPackage: {name}\n");
        let start = memchr::memmem::find_iter(&self.0, &heading).last();
        let rest =
            &self.0[start.with_context(|| format!("the archive has no package {name}"))?..];
        Ok(Package(str::from_utf8(
            &rest[..memchr::memmem::find(rest, b"\n\n").unwrap_or(rest.len())],
        )?))
    }

    /// The packages with these names, and all that they need but those in `without`.
    pub fn closure<'a>(&'a self, names: &[&'a str], without: &[&str]) -> Result<Vec<Package<'a>>> {
        let mut seen: BTreeSet<_> = names.iter().chain(without).copied().collect();
        let mut packages = names.iter().map(|name| self.find(name)).collect::<Result<Vec<_>>>()?;
        let mut next = 0;
        while let Some(package) = packages.get(next) {
            let new: Vec<_> = package.depends().filter(|name| seen.insert(name)).collect();
            // A name that is not found is a virtual package's.
            packages.extend(new.into_iter().filter_map(|name| self.find(name).ok()));
            next += 1;
        }
        Ok(packages)
    }
}

impl<'a> Package<'a> {
    fn field(&self, name: &str) -> Option<&'a str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn name(&self) -> &'a str {
        self.field("Package").unwrap_or_default()
    }

    /// The first of each set of alternatives.
    pub fn depends(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let lists = [self.field("Pre-Depends"), self.field("Depends")].into_iter().flatten();
        lists.flat_map(|list| list.split(", ")).filter_map(|one| one.split([' ', ':']).next())
    }

    /// Unpacks the files whose paths are wanted.
    pub fn unpack(&self, folder: &Path, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
        let (file, hash) =
            self.field("Filename").zip(self.field("SHA256")).context("a bad index")?;
        let deb = download_with_hash(file, hash)?;
        let mut members = ar::Archive::new(&deb[..]);
        while let Some(member) = members.next_entry() {
            let member = member?;
            let data: Box<dyn Read> = match member.header().identifier() {
                b"data.tar" => Box::new(member),
                b"data.tar.xz" => Box::new(XzDecoder::new(member)),
                _ => continue,
            };
            for entry in tar::Archive::new(data).entries()? {
                let mut entry = entry?;
                if is_wanted(entry.path()?.to_string_lossy().trim_start_matches("./")) {
                    entry.unpack_in(folder).with_context(|| file.to_owned())?;
                }
            }
            return Ok(());
        }
        bail!("{file} has its files in a format that the driver does not know")
    }
}

/// Shows that a file which is not what Debian signed is refused.
pub fn forgeries_are_refused() -> Result<()> {
    let genuine = String::from_utf8(download("dists/trixie/InRelease")?)?;
    ensure!(signed_part(genuine.as_bytes())?.contains("Origin: Debian"));
    ensure!(signed_part(genuine.replace("Origin: Debian", "Origin: Other").as_bytes()).is_err());
    ensure!(signed_part(b"Origin: Debian\n").is_err());
    let with_more = signed_part(format!("Forged: 1\n{genuine}Forged: 2\n").as_bytes());
    ensure!(!with_more.is_ok_and(|text| text.contains("Forged")));
    let of_nothing = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
    ensure!(check_hash(b"", of_nothing).is_ok() && check_hash(b" ", of_nothing).is_err());
    Ok(())
}

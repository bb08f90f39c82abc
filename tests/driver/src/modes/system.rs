//! The suite as the first process of a real kernel, under qemu-system.

use std::fs::File;
use std::io::BufWriter;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::jobs::{Length, Plan};
use crate::judge::{Place, run_suite};
use crate::options::{Profile, options};
use crate::paths;
use crate::setup::{kernels, rust, tools};
use crate::tables::{GUESTS, Guest};

pub fn plan(plan: &mut Plan) {
    for guest in GUESTS
        .iter()
        .filter(|guest| options().selects(&[guest.name, guest.target.name, guest.alias]))
    {
        plan.download(|| tools::qemu_system(guest));
        plan.download(|| kernels::kernel(guest));
        for profile in options().profiles(&[Profile::Release]) {
            plan.job(Length::Long, move || {
                if let Some(folder) = guest.target.built(profile) {
                    let label = format!("system {} {}", guest.name, profile.name());
                    run_suite(&label, Place::of(guest), || boot(guest, &folder));
                }
            });
        }
    }
}

/// The programs in `folder`, in a root folder that any user can read.
fn initramfs(folder: &Path) -> Result<PathBuf> {
    let path = paths::new_folder()?.join("initramfs");
    let mut files = Vec::new();
    for program in rust::programs(folder)? {
        let name = program.file_name().context("a file")?.to_string_lossy();
        files.push((cpio::NewcBuilder::new(&name).mode(0o100755), File::open(&program)?));
    }
    cpio::write_cpio(files.into_iter(), BufWriter::new(File::create(&path)?))?.into_inner()?;
    Ok(path)
}

/// All but one of them only save time. Most do so by sparing QEMU a flush of its TLB.
fn kernel_options(guest: &Guest) -> String {
    let more = " transparent_hugepage=madvise rodata=off sysctl.net.core.bpf_jit_enable=0";
    let own = match guest.target.name {
        "aarch64" => " kpti=0",
        // With no high memory, each new seccomp filter makes the kernel flush most of its addresses, page by page.
        "arm" | "thumb" => " vmalloc=800M",
        // This kernel crashes when it probes for a keyboard.
        "loongarch64" => " initcall_blacklist=i8042_init",
        _ => "",
    };
    // The mips board has little room for options.
    let more = if guest.board == "malta" { "" } else { more };
    format!("mitigations=off init_on_alloc=0 cryptomgr.notests{more}{own}")
}

/// The suite keeps its own name, because one of the examples is called init.
fn boot(guest: &Guest, folder: &Path) -> Result<Command> {
    let line = format!(
        "console={} loglevel=1 panic=-1 oops=panic {} PAGE_KIB={} rdinit=/suite -- --guest {}",
        guest.console,
        kernel_options(guest),
        guest.page_kib,
        options().filters.join(" ")
    );
    ensure!(guest.board != "malta" || line.len() <= 210, "this board would cut TESTS short");
    let mut qemu = tools::qemu_system(guest)?;
    qemu.args(
        "-accel tcg -m 512 -nodefaults -nic none -display none -serial stdio -no-reboot".split(' '),
    )
    .args(["-M", guest.board, "-cpu", guest.cpu, "-smp", guest.cpus, "-append", &line])
    .arg("-kernel")
    .arg(kernels::kernel(guest)?)
    .arg("-initrd")
    .arg(initramfs(folder)?);
    Ok(qemu)
}

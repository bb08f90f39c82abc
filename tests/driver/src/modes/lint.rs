//! Formatting, clippy, rustdoc, the scripts, the listing of the API, and the driver's own verdicts.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::checks::{api, layers, selftest};
use crate::jobs::{Length, Plan};
use crate::options::options;
use crate::paths::{self, out};
use crate::process::{Run, cmd};
use crate::report::{check, check_unless};
use crate::setup::{debian, tools};
use crate::tables::{TARGETS, Target, host};

/// The packages that are workspaces of their own.
const APART: [&str; 5] =
    ["examples/supervisor", "examples/oci", "examples/run", "benches/jobs", "tests/driver"];

pub fn plan(plan: &mut Plan) {
    if !options().is_unfiltered() {
        return;
    }
    if options().selects(&[host().name]) {
        plan.download(tools::shellcheck);
        plan.job(Length::Medium, with_std);
        plan.job(Length::Short, text);
    }
    for target in TARGETS.iter().filter(|target| options().selects(&[target.name])) {
        plan.job(Length::Short, || port(target));
    }
}

pub fn port(target: &Target) {
    check(&format!("lint {} clippy", target.name), || {
        target.cargo("clippy -p bareclone -p examples -p suite")?.args(["--", "-Dwarnings"]).run()
    });
}

fn cargo(words: &str) -> Command {
    let mut cargo = cmd(&format!("cargo {words}"));
    cargo.env("CARGO_TARGET_DIR", out("build/lint")).env("RUSTDOCFLAGS", "-Dwarnings");
    cargo
}

fn clippy(args: &str) -> Result<()> {
    cargo(&format!("clippy {args} -- -Dwarnings")).run()
}

/// Every subset of the features, less those in which one comes without another that it implies. Where rustix
/// comes without std, there is also a set in which rustix's own std is on.
fn feature_sets() -> Result<Vec<String>> {
    let manifest = paths::read("Cargo.toml")?;
    let section = manifest.lines().skip_while(|line| *line != "[features]").skip(1);
    let features: Vec<_> = section
        .take_while(|line| !line.starts_with('['))
        .filter_map(|line| line.split_once(" = ").filter(|_| !line.starts_with('#')))
        .collect();
    let mut sets = vec![vec![]];
    for (name, _) in &features {
        sets.extend(sets.clone().into_iter().map(|set| [set, vec![*name]].concat()));
    }
    for (name, implied) in &features {
        let implied = features.iter().filter(|other| implied.contains(&format!("\"{}\"", other.0)));
        for other in implied {
            sets.retain(|set| !set.contains(name) || set.contains(&other.0));
        }
    }
    let without_std = sets.iter().filter(|set| set.contains(&"rustix") && !set.contains(&"std"));
    let more: Vec<_> = without_std.map(|set| set.join(",") + ",rustix/std").collect();
    Ok(sets.iter().map(|set| set.join(",")).chain(more).collect())
}

/// The packages that link std are built apart from those that do not: cargo would merge their features.
fn with_std() {
    // The tests are linted only with no feature and with all. Their dependencies would hide a feature that the
    // library forgot to ask rustix for.
    check("lint clippy tests", || clippy("-p bareclone --all-targets"));
    check("lint clippy tests with all features", || {
        clippy("-p bareclone --all-targets --all-features")
    });
    for set in feature_sets().expect("the manifest is readable") {
        check(&format!("lint clippy [{set}]"), || {
            clippy(&format!("-p bareclone --features={set}"))
        });
        check(&format!("lint rustdoc [{set}]"), || {
            cargo(&format!("doc -p bareclone --no-deps --features={set}")).run()
        });
    }
    check("lint the listing of the API", api::is_unchanged);
    for folder in APART {
        let manifest = format!("--manifest-path {folder}/Cargo.toml");
        check(&format!("lint {folder}"), || {
            cargo(&format!("fmt {manifest} --check")).run()?;
            clippy(&format!("{manifest} --locked"))
        });
    }
    check("lint the build package", || {
        clippy("-p bareclone-build --all-targets")?;
        cargo("doc -p bareclone-build").run()
    });
    check("lint clippy the matrix", || clippy("-p matrix"));
    check("lint clippy C library", || clippy("-p bareclone-c"));
    check("lint rustfmt C library's tests", || rustfmt("capi/tests"));
    check("lint clippy benches", || clippy("--manifest-path benches/Cargo.toml --all-targets"));
    check("lint clippy bench programs", || clippy("--manifest-path benches/programs/Cargo.toml"));
}

fn rustfmt(folder: &str) -> Result<()> {
    let mut files = paths::files_below(folder)?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "rs"));
    cmd("rustfmt --check --edition 2024").args(files).run()
}

pub fn format() {
    // cargo fmt does not follow include!.
    check("lint rustfmt", || {
        cmd("cargo fmt --all --check").run().and(rustfmt("arch")).and(rustfmt("tests/programs"))
    });
}

fn text() {
    format();
    check("lint shellcheck", scripts_are_clean);
    let actionlint = tools::actionlint();
    check_unless(
        actionlint.is_none().then_some("needs actionlint or micromamba"),
        "lint the workflow",
        || {
            let (program, shellcheck) = (actionlint.expect("it is there")?, tools::shellcheck()?);
            let workflows = paths::files_below(".github/workflows")?;
            Command::new(program).arg("-shellcheck").arg(shellcheck).args(workflows).run()
        },
    );
    check("lint no target_arch in src", || {
        for file in paths::files_below("src")? {
            ensure!(
                !paths::read(&file)?.contains("target_arch"),
                "{file:?}: what differs by port belongs in arch/"
            );
        }
        Ok(())
    });
    check("lint the layers", layers::hold);
    check("lint the check of the layers", layers::wrong_imports_are_caught);
    check("lint the driver's verdicts", selftest::verdicts_are_right);
    check("lint the driver's check of downloads", debian::forgeries_are_refused);
}

fn scripts_are_clean() -> Result<()> {
    let mut scripts = paths::files_below(".")?;
    scripts.retain(|file| {
        let text = paths::read(file).unwrap_or_default();
        text.lines().next().is_some_and(|line| line.starts_with("#!/") && line.ends_with("sh"))
    });
    Command::new(tools::shellcheck()?).args(scripts).run()
}

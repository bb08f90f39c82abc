//! Checks which files of `src/` use which. `docs/architecture.md` has the rules.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use regex_lite::Regex;

use crate::paths;

#[rustfmt::skip]
const LAYERS: &[&str] = &[
    "sys", "types", "procfs", "raw", "error", "task", "command/request", "command/plan", "command/context",
    "command/order", "command/steps", "command/engine", "command/builder", "command/starting", "command/launch",
    "command/options", "command", "rt", "interop",
];

/// For each module but the root, such as `task/child`, the paths that it uses.
type Uses = BTreeMap<String, Vec<String>>;

/// Each path in the code that starts with `crate`, `super` or `self`, from the crate's root.
fn uses(module: &str, source: &str) -> Result<Vec<String>> {
    let code: Vec<_> = source.lines().filter_map(|line| line.split("//").next()).collect();
    let code = code.join(" ").replace("pub(in crate::", "pub(");
    let mut paths = Vec::new();
    for found in
        Regex::new(r"(\$?\b(?:crate|super|self)::[\w:]*)(?:\{([^;]*))?")?.captures_iter(&code)
    {
        // An exported macro expands in the user's crate, and has a name with two underscores at our root.
        if found[1].starts_with('$') && source.contains("macro_export") {
            continue;
        }
        let names = found.get(2).map_or("", |list| list.as_str()).split(',');
        for (index, name) in names.enumerate() {
            let name = name.split(" as ").next().unwrap_or_default().replace([' ', '{', '}'], "");
            let mut path: Vec<_> = module.split('/').collect();
            for part in found[1].split("::").chain(name.split("::")) {
                match part {
                    "crate" | "$crate" => path.clear(),
                    "super" => _ = path.pop(),
                    "self" | "" => {}
                    part => path.push(part),
                }
            }
            if (index == 0 || !name.is_empty())
                && !path.first().is_some_and(|first| first.starts_with("__"))
            {
                paths.push(path.join("/"));
            }
        }
    }
    Ok(paths)
}

fn read_all() -> Result<Uses> {
    let mut all = Uses::new();
    for file in paths::files_below("src")? {
        let module =
            file.strip_prefix("src")?.with_extension("").to_string_lossy().replace("/mod", "");
        if module != "lib" {
            all.insert(module.clone(), uses(&module, &paths::read(&file)?)?);
        }
    }
    Ok(all)
}

fn layer_of(path: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| format!("{path}/").starts_with(&format!("{layer}/")))
}

fn faults(all: &Uses) -> Vec<String> {
    let (mut faults, mut edges) = (Vec::new(), BTreeSet::new());
    for (module, paths) in all {
        let Some(own) = layer_of(module) else {
            faults.push(format!("{module} is in no layer"));
            continue;
        };
        let top = module.split('/').next().filter(|top| ["command", "error"].contains(top));
        for path in paths {
            match layer_of(path) {
                None => faults.push(format!("{module} imports {path} through the root")),
                Some(other) if other > own => {
                    faults.push(format!("{module} imports {path} from a later layer"))
                }
                Some(_) if top == path.split('/').next() => {
                    let innermost = all
                        .keys()
                        .filter(|name| format!("{path}/").starts_with(&format!("{name}/")))
                        .max();
                    edges.extend(
                        innermost.filter(|&other| other != module).map(|other| (module, other)),
                    );
                }
                Some(_) => {}
            }
        }
    }
    // What is left when edges to modules that need nothing more are taken away, again and again, has a circle.
    for _ in 0..all.len() {
        let needy: BTreeSet<_> = edges.iter().map(|edge| edge.0).collect();
        edges.retain(|edge| needy.contains(edge.1));
    }
    faults.extend((!edges.is_empty()).then(|| format!("some of these need each other: {edges:?}")));
    faults
}

pub fn hold() -> Result<()> {
    let faults = faults(&read_all()?);
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    Ok(())
}

pub fn wrong_imports_are_caught() -> Result<()> {
    let original = read_all()?;
    for (module, line, words) in [
        ("error/step", "use crate::task::Child;", "later layer"),
        ("task/stack", "use crate::{sys, Errno};", "through the root"),
        ("raw", "fn f() { super::pipe(); }", "through the root"),
        ("command/context/report", "use super::super::options::FdMap;", "later layer"),
        ("command/options/exec", "use super::{files, program};", "need each other"),
        ("error/cause", "use super::texts::Texts;", "need each other"),
        ("loose", "", "no layer"),
    ] {
        let mut all = original.clone();
        all.entry(module.into()).or_default().extend(uses(module, line)?);
        ensure!(
            faults(&all).iter().any(|fault| fault.contains(words)),
            "'{line}' in {module} was not caught"
        );
    }
    Ok(())
}

//! The generated test for the setters that need a feature, and the check that no setter is left out.
//!
//! The suite's model, in `tests/suite/src/command/model`, has all the others. A spawn lowers these to them.

#![cfg(feature = "std")]

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use bareclone::{Capture, Captured, Command, Stdio};

/// What the program should get.
#[derive(Debug, Default)]
struct Model {
    args: Vec<&'static str>,
    environ: Vec<(String, String)>,
    extra_environ: Vec<(&'static str, &'static str)>,
    changes: BTreeMap<&'static str, Option<&'static str>>,
    directory: Option<&'static str>,
    /// Whether standard input and standard error are pipes, and not /dev/null.
    are_piped: [bool; 2],
}

const SCRIPT: &str = r#"echo "$*"; echo "${A-no} ${B-no} ${CARGO_PKG_NAME-no}"; pwd -P
for fd in 0 2; do test -p /proc/self/fd/$fd && echo true || echo false; done"#;

fn stream(is_piped: bool) -> Stdio {
    if is_piped { Stdio::piped() } else { Stdio::null() }
}

type Setter = fn(&mut Command<'static>, &mut Model, usize);

const SETTERS: [(&str, Setter); 14] = [
    ("arg", |command, model, pick| {
        command.arg(["x", "y"][pick]);
        model.args.push(["x", "y"][pick]);
    }),
    ("add_args", |command, model, pick| {
        command.add_args(&["p", "q"][pick..]);
        model.args.extend(&["p", "q"][pick..]);
    }),
    ("to_static", |command, _, _| *command = command.to_static().unwrap()),
    ("args", |command, model, _| {
        command.args(&["-c", SCRIPT, "sh", "first"]);
        model.args = vec!["first"];
    }),
    ("env", |command, model, pick| {
        command.env(["A", "B"][pick], "set");
        model.changes.insert(["A", "B"][pick], Some("set"));
    }),
    ("env_remove", |command, model, pick| {
        command.env_remove(["A", "CARGO_PKG_NAME"][pick]);
        model.changes.insert(["A", "CARGO_PKG_NAME"][pick], None);
    }),
    ("environ", |command, model, _| {
        command.environ(&["A=base", "B=base"]);
        model.environ = ["A", "B"].map(|name| (name.into(), "base".into())).into();
    }),
    ("inherit_environ", |command, model, _| {
        command.inherit_environ();
        model.environ = std::env::vars().collect();
    }),
    ("extra_environ", |command, model, pick| {
        command.extra_environ([&["A=extra"], &["B=extra"]][pick]);
        model.extra_environ = vec![(["A", "B"][pick], "extra")];
    }),
    ("current_dir", |command, model, _| {
        command.current_dir("/proc");
        model.directory = Some("/proc");
    }),
    ("current_dir_owned", |command, model, pick| {
        command.current_dir_owned(["/", "/dev"][pick]);
        model.directory = Some(["/", "/dev"][pick]);
    }),
    ("stdin", |command, model, pick| {
        command.stdin(stream(pick == 0));
        model.are_piped[0] = pick == 0;
    }),
    ("stdout", |command, _, _| _ = command.stdout(Stdio::null()).stdout(Stdio::piped())),
    ("stderr", |command, model, pick| {
        command.stderr(stream(pick == 0));
        model.are_piped[1] = pick == 0;
    }),
];

impl Model {
    fn output(&self) -> String {
        let value = |name: &str| {
            let given = self.environ.iter().map(|(name, value)| (&**name, &**value));
            let last = given.chain(self.extra_environ.iter().copied()).rfind(|pair| pair.0 == name);
            self.changes.get(name).copied().unwrap_or(last.map(|pair| pair.1)).unwrap_or("no")
        };
        let own_directory = std::env::current_dir().unwrap();
        let directory = self.directory.map_or(&*own_directory, Path::new).display();
        let (variables, [input, errors]) =
            (["A", "B", "CARGO_PKG_NAME"].map(value).join(" "), self.are_piped);
        format!("{}\n{variables}\n{directory}\n{input}\n{errors}\n", self.args.join(" "))
    }
}

#[test]
fn owned_commands_match_the_model() {
    for seed in 1..=300u64 {
        let mut state = seed;
        let mut below = |bound: usize| {
            state = state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1_442_695_040_888_963_407);
            (state >> 33) as usize % bound
        };
        let mut command =
            if below(2) == 0 { Command::owned("/bin/sh") } else { Command::new("/bin/sh") };
        command
            .args(&["-c", SCRIPT, "sh"])
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut model = Model::default();
        for _ in 0..below(16) {
            SETTERS[below(SETTERS.len())].1(&mut command, &mut model, below(2));
        }
        let started = [command.start(), command.start_held()].map(|starting| starting?.finish());
        for child in started.into_iter().chain([command.spawn()]) {
            let output = child.unwrap().wait_with_output().unwrap();
            assert_eq!(
                String::from_utf8(output.stdout).unwrap(),
                model.output(),
                "seed {seed}: {model:?}"
            );
        }
        let patient = Capture::new().timeout(std::time::Duration::from_secs(60));
        let captured = [Capture::new(), patient]
            .map(|capture| command.capture(capture).map(Captured::into_output));
        for output in captured.into_iter().chain([command.output()]) {
            assert_eq!(output.unwrap().stdout, model.output().as_bytes(), "seed {seed}: {model:?}");
        }
    }
}

/// The names of the public methods below `path` that give a `Command` back.
fn setters_in(path: &Path) -> Vec<String> {
    if path.is_dir() {
        return fs::read_dir(path)
            .unwrap()
            .flat_map(|entry| setters_in(&entry.unwrap().path()))
            .collect();
    }
    let source = fs::read_to_string(path).unwrap().replace("pub unsafe fn ", "pub fn ");
    let blocks =
        source.split("\nimpl").filter(|block| block.lines().next().unwrap().contains(" Command<"));
    let methods =
        blocks.flat_map(|block| block.split("\n}").next().unwrap().split("    pub fn ").skip(1));
    let signatures = methods.map(|method| method.split(" {").next().unwrap());
    let setters = signatures.filter(|signature| signature.contains("-> &mut Self"));
    setters.map(|signature| signature.split(['(', '<']).next().unwrap().into()).collect()
}

#[test]
fn every_setter_is_known_to_a_generator() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let generator =
        fs::read_to_string(root.join("tests/suite/src/command/model/options.rs")).unwrap();
    let table = generator.split("\nsetters! {").nth(1).unwrap().split("\n}").next().unwrap();
    let rows = table.lines().filter_map(|line| line.strip_prefix("    ")?.split(' ').next());
    let known: Vec<_> = rows.chain(SETTERS.map(|row| row.0)).collect();
    let mut setters = setters_in(&root.join("src"));
    assert!(
        ["umask", "pre_exec", "inherit_environ"]
            .iter()
            .all(|name| setters.iter().any(|found| found == name))
    );
    setters.retain(|setter| !known.contains(&&**setter));
    assert_eq!(setters, [""; 0], "no generated test calls these");
}

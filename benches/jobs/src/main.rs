//! `jobs one` and `jobs many`: collecting a program's output, beside std and tokio.

#[allow(dead_code, reason = "the other rows use the rest")]
#[path = "../../src/measure.rs"]
mod measure;

use std::path::Path;
use std::process::Stdio;

use measure::{Contender, compare};
use tokio::task::JoinSet;

const MANY: usize = 1000;

fn main() {
    let program: &Path =
        Box::leak(std::env::current_exe().unwrap().with_file_name("exit").into_boxed_path());
    let ours = &*Box::leak(Box::new(bareclone::Command::new(program)));
    let std = move || {
        let mut command = std::process::Command::new(program);
        command.env_clear().stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    };
    let with_ours = move || async move { ours.output_async().await.unwrap().status.success() };
    let with_tokio = move || async move {
        tokio::process::Command::from(std()).output().await.unwrap().status.success()
    };
    if std::env::args().any(|arg| arg == "one") {
        let limits = bareclone::Capture::new().timeout(std::time::Duration::from_secs(60));
        let contenders = vec![
            Contender::new("output", 1, move || assert!(ours.output().unwrap().status.success())),
            Contender::new("capture with a deadline", 1, move || {
                assert!(ours.capture(limits).unwrap().status().success())
            }),
            as_tasks("output_async", 1, with_ours),
            Contender::new("std", 1, move || assert!(std().output().unwrap().status.success())),
            as_tasks("tokio", 1, with_tokio),
        ];
        return compare(contenders, &["std", "tokio"], 200, 20);
    }
    let with_std = move || {
        let children: Vec<_> = (0..MANY).map(|_| std().spawn().unwrap()).collect();
        assert!(
            children.into_iter().all(|child| child.wait_with_output().unwrap().status.success())
        );
    };
    let contenders = vec![
        as_tasks("output_async", MANY, with_ours),
        Contender::new("std", 1, with_std),
        as_tasks("tokio", MANY, with_tokio),
    ];
    compare(contenders, &["std", "tokio"], 10, 1);
}

/// Runs `count` jobs at once, on a runtime with one thread.
fn as_tasks<F: Future<Output = bool> + Send + 'static>(
    name: &'static str,
    count: usize,
    job: impl Fn() -> F + Sync + 'static,
) -> Contender {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    Contender::new(name, 1, move || {
        let all = async { (0..count).map(|_| job()).collect::<JoinSet<_>>().join_all().await };
        assert!(!runtime.block_on(all).contains(&false));
    })
}

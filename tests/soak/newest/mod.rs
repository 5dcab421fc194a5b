//! The newest Linux that Debian has in any suite.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::harness::{Finished, Need, Process, Sandbox, programs};

/// A kernel's build and all end-to-end tests. It only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(3 * 3600);

fn in_unstable(job: &str, path: &Path) -> Option<Finished> {
    let mut script = Command::new(programs::in_checkout("tests/soak/newest/in-unstable"));
    let is_lacking = Need::Debian.is_lacking() || Need::UserNamespaces.is_lacking();
    let run = (!is_lacking).then(|| Process::start(script.arg(job).arg(path)).finish());
    run.inspect(|run| run.assert_fails(0, &[]))
}

#[test]
fn its_packages_get_dpc_and_the_newest_cxl_tool_makes_a_region_of_ram() {
    let sandbox = Sandbox::new();
    Process::start(&mut sandbox.cxlpod("package ../prefix"))
        .finish()
        .assert_fails(0, &[]);
    let Some(run) = in_unstable("pod", &sandbox.path("prefix")) else {
        return;
    };
    for node in 0..2 {
        // mmdebstrap sends all that a hook prints there.
        let (lines, start) = (run.stderr.lines(), format!("[n{node}] result: "));
        let results = lines.filter_map(|it| it.strip_prefix(&start));
        assert_eq!(
            Vec::from_iter(results),
            ["dpc shared", "made 1", "left 0"],
            "{run:?}"
        );
    }
    assert!(!run.stderr.contains("kernel warned"), "{run:?}");
}

/// The carrier then runs that kernel too. Delete the tarball to get Debian's latest.
#[test]
fn the_end_to_end_tests_pass_on_a_kernel_from_its_source() {
    let _turn = Sandbox::new();
    let source = programs::kept("newest-linux.tar.xz");
    if !source.exists() {
        let draft = source.with_extension("new");
        fs::create_dir_all(source.with_file_name("")).unwrap();
        let Some(_) = in_unstable("source", &draft) else {
            return;
        };
        fs::rename(draft, &source).unwrap();
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(
        "test --release --workspace --test e2e -- --test-threads 1 --skip stock_host::".split(' '),
    );
    cargo.env("CXLPOD_KERNEL_SOURCE", source);
    Process::start_within(&mut cargo, PATIENCE)
        .finish()
        .assert_fails(0, &[]);
}

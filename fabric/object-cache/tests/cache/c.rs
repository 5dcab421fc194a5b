//! The C header, with a program that is built against it.

use std::env;
use std::process::Command;

use cxlpod_object_cache::Counts;

#[test]
fn a_c_program_shares_a_pool_with_a_process_that_is_killed() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("program");
    // Cargo builds the shared library beside this test.
    let libraries = env::current_exe().unwrap().with_file_name("");
    let built = Command::new("cc")
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args([
            "-Wall",
            "-Wextra",
            "-Wpedantic",
            "-Werror",
            "-Iinclude",
            "tests/cache/program.c",
            "-o",
        ])
        .arg(&program)
        .arg("-L")
        .arg(&libraries)
        .arg("-lcxlpod_object_cache")
        .status();
    assert!(built.unwrap().success());
    let mut run = Command::new(program);
    run.arg(folder.path().join("pool"))
        .env("LD_LIBRARY_PATH", libraries);
    let output = run.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(
        output.stdout,
        format!("{}\n", size_of::<Counts>()).as_bytes()
    );
}

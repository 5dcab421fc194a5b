//! A child process stands in for the carrier.

use std::process::Command;

use super::*;
use crate::base::threads::Kind;

/// As in the carrier, a confined thread passes the output on.
fn as_child(mut job: Job) -> Result<u8> {
    let mut child = Command::new(&job.command[0]);
    let output = child.args(&job.command[1..]).envs(job.environment).output();
    let output = output.unwrap();
    let print = move || {
        job.stdout.write_all(&output.stdout).unwrap();
        job.stderr.write_all(&output.stderr).unwrap();
    };
    Kind::Stream.spawn("output".into(), print)?.join().unwrap();
    Ok(output.status.code().unwrap() as u8)
}

fn in_child(body: impl FnOnce()) {
    run_here_or(body, || Ok(Some(as_child)));
}

#[test]
fn with_kvm_the_body_runs_in_this_process() {
    let mut ran = false;
    run_here_or(|| ran = true, || Ok(None::<fn(Job) -> Result<u8>>));
    assert!(ran);
}

#[test]
fn each_body_runs_once_and_not_in_this_process() {
    // The children start from this process, and so can find its file.
    let first = match env::var_os(ENDING_VARIABLE) {
        Some(_) => std::os::unix::process::parent_id(),
        None => process::id(),
    };
    let path = env::temp_dir().join(format!("cxlpod-test-bodies-{first}"));
    let note = |word: &str| {
        assert_ne!(process::id(), first);
        let file = fs::File::options().create(true).append(true).open(&path);
        file.unwrap().write_all(word.as_bytes()).unwrap();
    };
    in_child(|| note("one "));
    in_child(|| {
        in_child(|| note("nested "));
        note("two");
    });
    let notes = fs::read_to_string(&path).unwrap();
    fs::remove_file(&path).unwrap();
    assert_eq!(notes, "one nested two");
}

#[test]
#[should_panic(expected = "node 1 read 7")]
fn a_panic_arrives_with_its_message() {
    in_child(|| panic!("node {} read 7", 1));
}

#[test]
#[should_panic(expected = "exited with 0 before the end of its body")]
fn a_body_that_exits_has_not_passed() {
    in_child(|| process::exit(0));
}

#[test]
fn another_thread_is_refused() {
    let thread = thread::spawn(|| in_child(|| {}));
    let said = panics::message(thread.join().unwrap_err());
    assert!(said.contains("on a #[test]'s own thread"), "{said}");
}

/// What [`libtest_gives_each_test_its_own_verdict_and_output`] runs. Some of these fail on purpose.
mod samples {
    use super::*;

    /// Without this, as under `cargo test -- --ignored`, they all pass.
    pub const WANTED: &str = "CXLPOD_TEST_SAMPLES";

    #[test]
    #[ignore = "another test runs it"]
    fn passes() {
        in_child(|| println!("words of a success"));
    }

    #[test]
    #[ignore = "another test runs it"]
    fn fails() {
        in_child(|| {
            println!("words of a failure");
            assert!(env::var_os(WANTED).is_none(), "a wrong answer");
        });
    }

    #[test]
    #[ignore = "another test runs it"]
    #[should_panic]
    fn does_not_panic() {
        in_child(|| assert!(env::var_os(WANTED).is_some()));
    }
}

#[test]
fn libtest_gives_each_test_its_own_verdict_and_output() {
    for threads in ["1", "3"] {
        let mut tests = Command::new(env::current_exe().unwrap());
        tests.args([
            "--ignored",
            "in_test::tests::samples",
            "--test-threads",
            threads,
        ]);
        tests
            .env(samples::WANTED, "")
            .env_remove("RUST_TEST_NOCAPTURE");
        let output = tests.output().unwrap();
        let said = String::from_utf8(output.stdout).unwrap();
        for wanted in [
            "passes ... ok",
            "fails ... FAILED",
            "does_not_panic - should panic ... FAILED",
            "words of a failure",
            "a wrong answer",
        ] {
            assert!(said.contains(wanted), "no {wanted:?} in {said}");
        }
        assert!(!said.contains("words of a success"), "{said}");
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    }
}

//! Unmodified programs, at length and under each policy.

use crate::harness::{Sandbox, outside};

/// Each with its share of the work.
const POLICIES: [(&str, u32); 3] = [("", 4), ("--cache relaxed", 1), ("--dirty-local", 1)];

#[test]
fn pjdfstest() {
    for options in ["", "--cache relaxed"] {
        let passed = outside::pjdfstest(&Sandbox::new().with_outside_programs(), options, "");
        assert!(passed > 300, "{options}: {passed}");
    }
}

#[test]
fn fsx() {
    for (options, share) in POLICIES {
        outside::fsx(
            &Sandbox::new().with_outside_programs(),
            options,
            1000 * share,
        );
    }
}

/// In strong mode a node has less memory than the files need. With less still, Debian's fio cannot
/// load its libraries.
#[test]
fn fio() {
    for (options, share) in POLICIES {
        outside::fio(
            &Sandbox::new(),
            &format!("--memory 160M {options}"),
            12 * share,
        );
    }
}

#[test]
fn sqlite() {
    for (options, share) in POLICIES {
        outside::sqlite(&Sandbox::new(), options, 50 * share);
    }
}

#[test]
fn git_and_make() {
    for (options, share) in &POLICIES[..2] {
        outside::git_and_make(&Sandbox::new(), options, 12 * share);
    }
}

#[test]
fn a_pod_that_is_not_roots() {
    let sandbox = Sandbox::new().with_outside_programs().unprivileged();
    let posix = sandbox.run("--nodes 3", "./probe posix /dpc");
    assert_eq!(posix.lines_of(0).len(), 29);
    outside::fsx(&sandbox, "", 200);
    outside::fio(&sandbox, "", 2);
    outside::sqlite(&sandbox, "", 10);
    outside::git_and_make(&sandbox, "", 8);
}

//! Unmodified programs, at length and under each policy.

use crate::harness::{Sandbox, outside};

const POLICIES: [&str; 3] = ["", "--cache relaxed", "--dirty-local"];

#[test]
fn pjdfstest() {
    for options in ["", "--cache relaxed"] {
        let passed = outside::pjdfstest(&Sandbox::new().with_outside_programs(), options, "");
        assert!(passed > 300, "{options}: {passed}");
    }
}

#[test]
fn fsx() {
    for options in POLICIES {
        outside::fsx(&Sandbox::new().with_outside_programs(), options, 5000);
    }
}

/// Each node has less memory than the files need.
#[test]
fn fio() {
    for options in POLICIES {
        outside::fio(&Sandbox::new(), &format!("--memory 128M {options}"), 48);
    }
}

#[test]
fn sqlite() {
    for options in POLICIES {
        outside::sqlite(&Sandbox::new(), options, 250);
    }
}

#[test]
fn git_and_make() {
    for options in ["", "--cache relaxed"] {
        outside::git_and_make(&Sandbox::new(), options, 80);
    }
}

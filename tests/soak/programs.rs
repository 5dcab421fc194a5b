//! Unmodified programs, at length and under each policy.

use crate::harness::{Sandbox, Up, outside};

/// Each with its share of the work.
const POLICIES: [(&str, u32); 3] = [("", 4), ("--cache relaxed", 1), ("--dirty-local", 1)];

fn in_pod(options: &str, work: impl FnOnce(&Up)) {
    let sandbox = Sandbox::new().with_outside_programs();
    let pod = sandbox.up(options);
    work(&pod);
    pod.down();
}

#[test]
fn pjdfstest() {
    for options in ["", "--cache relaxed"] {
        in_pod(&format!("--nodes 1 {options}"), |pod| {
            let passed = outside::pjdfstest(pod, "");
            assert!(passed > 300, "{options}: {passed}");
        });
    }
}

#[test]
fn fsx() {
    for (options, share) in POLICIES {
        in_pod(&format!("--nodes 2 {options}"), |pod| {
            outside::fsx(pod, 1000 * share)
        });
    }
}

/// In strong mode a node has less memory than the files need. With less still, Debian's fio cannot
/// load its libraries.
#[test]
fn fio() {
    for (options, share) in POLICIES {
        in_pod(&format!("--nodes 2 --memory 160M {options}"), |pod| {
            outside::fio(pod, 12 * share)
        });
    }
}

#[test]
fn sqlite() {
    for (options, share) in POLICIES {
        in_pod(options, |pod| outside::sqlite(pod, 50 * share));
    }
}

#[test]
fn git_and_make() {
    for (options, share) in &POLICIES[..2] {
        in_pod(options, |pod| outside::git_and_make(pod, 4, 12 * share));
    }
}

#[test]
fn a_pod_that_is_not_roots() {
    let sandbox = Sandbox::new().with_outside_programs().unprivileged();
    let pod = sandbox.up("");
    assert_eq!(pod.run(3, "./probe posix /dpc").lines_of(0).len(), 54);
    let passed = outside::pjdfstest(&pod, "");
    assert!(passed > 300, "{passed}");
    outside::fsx(&pod, 200);
    outside::fio(&pod, 2);
    outside::sqlite(&pod, 10);
    outside::git_and_make(&pod, 4, 8);
    pod.down();
}

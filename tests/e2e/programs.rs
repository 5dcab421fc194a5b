//! Unmodified programs, briefly.

use crate::harness::{Sandbox, outside};

/// The store cannot have other users' files, so this also tests how it stands in for them.
#[test]
fn pjdfstest_passes_when_cxlpod_is_not_root() {
    let sandbox = Sandbox::new().with_outside_programs().unprivileged();
    let passed = outside::pjdfstest(&sandbox, "", "");
    assert!(passed > 300, "{passed}");
}

#[test]
fn fsx_finds_no_wrong_byte() {
    outside::fsx(&Sandbox::new().with_outside_programs(), "", 200);
}

#[test]
fn fio_verifies_on_one_node_what_it_wrote_on_another() {
    outside::fio(&Sandbox::new(), "", 4);
}

#[test]
fn sqlite_has_four_writers() {
    outside::sqlite(&Sandbox::new(), "", 25);
}

#[test]
fn nodes_share_a_clone_and_a_build() {
    outside::git_and_make(&Sandbox::new(), "--nodes 2", 6);
}

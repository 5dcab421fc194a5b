//! Unmodified programs, briefly.

use std::process::Command;

use crate::harness::{Process, Up, outside};

/// A store that is not root's cannot have other users' files, so this also tests how it stands in
/// for them. The soak runs the other cases too.
pub fn pjdfstest_passes_on_owners_modes_and_devices(pod: &Up) {
    let passed = outside::pjdfstest(pod, "chown chmod mknod mkfifo");
    assert!(passed > 100, "{passed}");
}

pub fn fsx_finds_no_wrong_byte(pod: &Up) {
    outside::fsx(pod, 200);
}

pub fn fio_verifies_on_one_node_what_it_wrote_on_another(pod: &Up) {
    outside::fio(pod, 4);
}

pub fn sqlite_has_four_writers(pod: &Up) {
    outside::sqlite(pod, 10);
}

pub fn nodes_share_a_clone_and_a_build(pod: &Up) {
    outside::git_and_make(pod, 2, 6);
}

pub fn root_is_trusted_with_the_callers_checkout_and_has_accounts_of_its_own(pod: &Up) {
    let mut shell = Command::new("sh");
    let script = "for at in work store; do git init -q $at/checkout; chown -R --reference=. $at/checkout; done";
    shell
        .current_dir(pod.sandbox.path(""))
        .args(["-ec", script]);
    Process::start(&mut shell).finish().assert_fails(0, &[]);
    let script = "git -C checkout status --short; git -C /dpc/checkout status --short
        cut -d: -f2 /etc/shadow /etc/gshadow | uniq
        su -s /bin/sh -c 'id -un' nobody
        useradd --create-home newcomer; su - newcomer -c pwd";
    assert_eq!(pod.exec("--on 0", script), "*\nnobody\n/home/newcomer\n");
}

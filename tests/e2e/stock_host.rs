//! These tests, on a machine that is set up as a user's is.

use crate::harness::Need;
use crate::harness::stock_host::{self, Kernel};

const E2E: &str = "e2e --include-ignored --test-threads 1";

/// It cannot run itself, and has neither the sources nor the QEMU for those of `cxlpod check`.
const ALL_TESTS: &str = "--skip stock_host:: --skip check::";

/// The package was installed without its headers, and lacks the kernel's debug information.
const FOR_DEBUGGING: &str = r#"sudo dpkg --force-unsafe-io --install /job/cxlpod.deb > /dev/null
    sudo install -m 644 /job/vmlinux.debug "$(dirname "$(cxlpod kernel path)")""#;

/// The README, and all that takes another path when there is no carrier.
const FIRST_TEN_MINUTES: [&str; 7] = [
    "users_machine::the_readmes_commands_work",
    "users_machine::stops_during_the_boot",
    "reports::the_demo",
    "reports::the_doctor",
    "endings::a_run_keeps_other_pods_off_its_store_and_ctrl_c",
    "host_edits::a_running_command",
    "isolation::",
];

/// Runs the tests that `filters` name, after the command that `--isolate` asks for.
fn run(kernel: Kernel, first: &str, filters: &str) -> Option<String> {
    let script = format!("{first}\nsudo sysctl -q vm.unprivileged_userfaultfd=1\n{E2E} {filters}");
    // mmdebstrap installs it in a user namespace.
    let is_lacking = Need::Debian.is_lacking() || Need::UserNamespaces.is_lacking();
    (!is_lacking).then(|| stock_host::run(kernel, &script))
}

#[test]
fn a_new_users_first_ten_minutes() {
    // Ubuntu has these limits.
    let limited = format!(
        "sudo sysctl -q user.max_user_namespaces=0
         {E2E} isolation:: store_trouble::a_read_only
         cxlpod run --isolate true || echo refused with $?"
    );
    let Some(output) = run(Kernel::Usual, &limited, &FIRST_TEN_MINUTES.join(" ")) else {
        return;
    };
    for part in [
        "SKIPPED store_trouble::a_read_only_store_gives_erofs: it needs user namespaces",
        "it needs userfaultfd; `sudo sysctl vm.unprivileged_userfaultfd=1`",
        "run `sudo sysctl vm.unprivileged_userfaultfd=1`, or add --accel carrier\nrefused with 125",
        &format!("ok. {} passed", FIRST_TEN_MINUTES.len()),
    ] {
        assert!(output.contains(part), "{part}");
    }
    assert_eq!(output.matches("SKIPPED").count(), 2);
}

#[test]
#[ignore = "the soak runs it"]
fn all_tests_pass() {
    run(Kernel::Usual, FOR_DEBUGGING, ALL_TESTS);
}

#[test]
#[ignore = "the soak runs it"]
fn all_tests_pass_under_the_newest_kernel() {
    run(Kernel::Newest, FOR_DEBUGGING, ALL_TESTS);
}

//! Nothing in the user's environment reaches a build by accident.

use std::env;
use std::ffi::OsStr;
use std::process::Command;

use crate::{child, environment};

/// Each of these breaks or changes some program that we run.
const UNFRIENDLY: [(&str, &str); 20] = [
    ("ARCH", "arm64"),
    ("BASH_ENV", "$(echo BASH_ENV was read >&2)"),
    ("BZIP2", "--absent"),
    ("CC", "false"),
    ("CDPATH", "/usr"),
    ("DPKG_DEB_THREADS_MAX", "many"),
    ("GCC_EXEC_PREFIX", "/absent/"),
    ("GNUMAKEFLAGS", "--just-print"),
    ("GREP_OPTIONS", "--absent"),
    ("GZIP", "--absent"),
    ("HOSTCFLAGS", "--absent"),
    ("KBUILD_BUILD_TIMESTAMP", "never"),
    ("KCFLAGS", "--absent"),
    ("LANGUAGE", "de"),
    ("LC_ALL", "de_DE.UTF-8"),
    ("MAKEFLAGS", "--just-print"),
    ("POSIXLY_CORRECT", "1"),
    ("TAR_OPTIONS", "--absent"),
    // Tokyo, in a form that needs no list of zones.
    ("TZ", "JST-9"),
    ("XZ_OPT", "--absent"),
];

/// Starts `program` with those variables and a umask of 077.
pub(crate) fn unfriendly(program: impl AsRef<OsStr>) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", r#"umask 077; exec "$@""#, "sh"]);
    shell.arg(program).envs(UNFRIENDLY);
    shell
}

#[test]
fn builds_work_in_an_unfriendly_environment() {
    let tests = [
        "a_child_has_a_fixed_umask_and_only_the_variables_that_it_needs",
        "a_guest_has_its_options_its_agent_and_a_stripped_module",
        "every_compression_reads_the_same_and_every_truncation_is_refused",
        "all_that_is_missing_is_found",
        "the_module_is_built_against_the_headers_of_a_package",
    ];
    let mut again = unfriendly(env::current_exe().unwrap());
    again.envs([("CCACHE_MAXFILES", "0"), ("no_proxy", "localhost")]);
    let output = again.args(tests).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    let passed = format!("ok. {} passed", tests.len());
    assert!(report.contains(&passed), "{report}");
}

#[test]
fn a_child_has_a_fixed_umask_and_only_the_variables_that_it_needs() {
    let seen = |mut shell: Command| {
        let script = "echo $(umask) $TZ $LC_ALL $ARCH,$CCACHE_MAXFILES,$no_proxy";
        String::from_utf8(shell.args(["-c", script]).output().unwrap().stdout).unwrap()
    };
    let [ccache, proxy] =
        ["CCACHE_MAXFILES", "no_proxy"].map(|it| env::var(it).unwrap_or_default());
    let expected = |ccache, proxy| format!("0022 UTC0 C ,{ccache},{proxy}\n");
    assert_eq!(seen(child::plain("sh")), expected("", ""));
    assert_eq!(seen(child::compiling("sh")), expected(&ccache, ""));
    assert_eq!(seen(child::downloading("sh")), expected("", &proxy));
}

#[test]
fn only_a_compiler_of_nix_or_guix_gets_search_paths() {
    let gets_them = |gcc: &str| {
        let names = environment::compiler_at(gcc.as_ref()).concat();
        names.contains(&"C_INCLUDE_PATH") && names.contains(&"NIX_*")
    };
    assert!(gets_them("/nix/store/x-gcc/bin/gcc") && gets_them("/gnu/store/x-gcc/bin/gcc"));
    assert!(!gets_them("/usr/bin/gcc"));
}

//! The programs and files that tests use. The stock host has no cargo, so there they come in a kit.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// Set on the stock host, to the folder of the kit.
pub const KIT: &str = "CXLPOD_TEST_KIT";

/// The outside programs, with their versions.
pub const OUTSIDE: [(&str, &str); 2] = [("pjdfstest", "0.2.2"), ("fsx", "0.3.2")];

pub fn is_stock_host() -> bool {
    env::var_os(KIT).is_some()
}

fn in_kit(name: &str) -> Option<PathBuf> {
    env::var_os(KIT).map(|kit| Path::new(&kit).join(name))
}

pub fn cxlpod() -> &'static str {
    match is_stock_host() {
        true => "/usr/bin/cxlpod",
        false => env!("CARGO_BIN_EXE_cxlpod"),
    }
}

/// A file or a folder of the checkout. The kit has the examples and the README.
pub fn in_checkout(name: &str) -> PathBuf {
    in_kit(name).unwrap_or_else(|| Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(name))
}

/// A folder that is on a disk, which the usual one for temporary files may not be.
pub fn folder_on_disk() -> &'static str {
    match is_stock_host() {
        true => "/var/tmp",
        false => env!("CARGO_TARGET_TMPDIR"),
    }
}

/// Builds the probe and the guest, once, so that no test sees their progress or waits for them.
pub fn probe() -> &'static Path {
    static PROBE: LazyLock<PathBuf> = LazyLock::new(|| in_kit("probe").unwrap_or_else(build_probe));
    &PROBE
}

fn build_probe() -> PathBuf {
    cxlpod_images::Guest::prepare().unwrap();
    cxlpod_images::Qemu::prepare().unwrap();
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("probe");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
    cargo.args(["build", "--quiet", "--release", "--package", "cxlpod-probe"]);
    let built = cargo.arg("--target-dir").arg(&target).status();
    assert!(built.unwrap().success());
    target.join("release/probe")
}

/// Installs a test program from its package, once. It stays beside the kernel, so that a fresh
/// checkout has it too.
pub fn installed((name, version): (&str, &str)) -> PathBuf {
    if let Some(program) = in_kit(name) {
        return program;
    }
    let root = kept(&format!("{name}-{version}"));
    let program = root.join("bin").join(name);
    if program.exists() {
        return program;
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["install", "--quiet", name, "--version", version]);
    cargo.arg("--root").arg(&root);
    // Speed hardly matters to them, and they share most of their dependencies.
    let build = Path::new(env!("CARGO_TARGET_TMPDIR")).join("installed");
    cargo.env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "1");
    cargo.env("CARGO_TARGET_DIR", build);
    cargo.env("PATH", path_with(&root.join("bin")));
    assert!(cargo.status().unwrap().success());
    program
}

/// A place in cxlpod's cache for what the tests take long to make.
pub fn kept(name: &str) -> PathBuf {
    let cache = cxlpod_images::Cache::locate().unwrap();
    cache.path().join("tests").join(name)
}

/// `PATH`, with `folder` in front.
pub fn path_with(folder: &Path) -> std::ffi::OsString {
    let path = env::var_os("PATH").unwrap();
    env::join_paths([folder.into()].into_iter().chain(env::split_paths(&path))).unwrap()
}

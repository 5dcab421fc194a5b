//! The programs that tests run in the nodes.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// Builds the probe and the guest, once, so that no test sees their progress or waits for them.
pub fn probe() -> &'static Path {
    static PROBE: LazyLock<PathBuf> = LazyLock::new(|| {
        cxlpod_images::Guest::prepare().unwrap();
        if !matches!(cxlpod_vmm::Kvm::probe(), cxlpod_vmm::Kvm::Usable) {
            cxlpod_images::Qemu::prepare().unwrap();
        }
        let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("probe");
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(env!("CARGO_MANIFEST_DIR")).args([
            "build",
            "--quiet",
            "--release",
            "--package",
            "cxlpod-probe",
        ]);
        assert!(
            cargo
                .arg("--target-dir")
                .arg(&target)
                .status()
                .unwrap()
                .success()
        );
        target.join("release/probe")
    });
    &PROBE
}

/// Installs a test program from its package, once.
pub fn installed(name: &str, version: &str) -> PathBuf {
    let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join("installed");
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args(["install", "--quiet", name, "--version", version, "--root"])
        .arg(&root);
    // Speed hardly matters to them, and they share most of their dependencies.
    cargo
        .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "1")
        .env("CARGO_TARGET_DIR", root.join("build"));
    assert!(
        cargo
            .env("PATH", path_with(&root.join("bin")))
            .status()
            .unwrap()
            .success()
    );
    root.join("bin").join(name)
}

/// Cargo warns if it installs into a folder that is not on `PATH`.
fn path_with(folder: &Path) -> std::ffi::OsString {
    let path = std::env::var_os("PATH").unwrap();
    std::env::join_paths(std::env::split_paths(&path).chain([folder.into()])).unwrap()
}

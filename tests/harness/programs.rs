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

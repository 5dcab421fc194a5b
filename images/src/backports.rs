//! QEMU 10 for Debian 12, without root.
//!
//! apt does the downloading, so the user's mirror, proxy and keys apply and
//! signatures are checked. It works on lists and sources of our own, and only
//! reads the system's state, to learn which libraries are already installed.

use std::fs;
use std::path::PathBuf;

use crate::apt::KEYRING;
use crate::error::{Context, Error};
use crate::job::Job;
use crate::progress::Progress;
use crate::{child, distribution};

const RELEASE: &str = "bookworm";

/// Fetched even if they are installed, because QEMU looks for their files
/// beside itself.
const PACKAGES: [&str; 4] = [
    "qemu-system-x86",
    "qemu-system-common",
    "qemu-system-data",
    "seabios",
];

/// Whether this machine runs Debian 12.
pub(crate) fn available() -> bool {
    let system = distribution::os_release();
    let mut lines = system.lines();
    lines.any(|line| line.strip_prefix("VERSION_CODENAME=") == Some(RELEASE))
}

/// Unpacks QEMU and the packages that it lacks here, and returns their root.
pub(crate) fn unpack_qemu(job: &Job) -> Result<PathBuf, Error> {
    let step = "fetching QEMU from bookworm-backports";
    let _progress = Progress::spinner(step);

    let settings = private_settings(job, &mirror()?)?;
    let apt = || {
        let mut apt = child::downloading("apt-get");
        apt.args(["--quiet", "--yes", "--config-file"])
            .arg(&settings);
        apt
    };
    job.run(step, apt().args(["update", "--error-on=any"]))?;
    let download = [
        "install",
        "--download-only",
        "--reinstall",
        "--no-install-recommends",
    ];
    job.run(step, apt().args(download).args(PACKAGES))?;

    let root = job.folder("root")?;
    let archives = job.path("cache/archives");
    for entry in fs::read_dir(&archives).cannot("list", &archives)? {
        let package = entry.cannot("list", &archives)?.path();
        if package.extension().is_some_and(|end| end == "deb") {
            let mut dpkg = child::plain("dpkg-deb");
            job.run(step, dpkg.arg("--extract").args([&package, &root]))?;
        }
    }
    Ok(root)
}

/// Writes an apt configuration that changes nothing outside the job's folder.
fn private_settings(job: &Job, mirror: &str) -> Result<PathBuf, Error> {
    let source =
        |suite| format!("deb [arch=amd64 signed-by={KEYRING}] {mirror} {RELEASE}{suite} main\n");
    job.file("sources.list", ["", "-backports"].map(source).concat())?;
    for folder in ["empty", "lists/partial", "cache/archives/partial"] {
        job.folder(folder)?;
    }
    let scratch = job.path("");
    let scratch = scratch.display();
    let settings = format!(
        r#"
Dir::Etc::SourceList "{scratch}sources.list";
Dir::Etc::SourceParts "{scratch}empty";
Dir::Etc::Preferences "{scratch}empty/none";
Dir::Etc::PreferencesParts "{scratch}empty";
Dir::State::Lists "{scratch}lists";
Dir::State::extended_states "{scratch}extended_states";
Dir::Cache "{scratch}cache";
Dir::Cache::Archives "{scratch}cache/archives";
Dir::Log "{scratch}";
Debug::NoLocking "true";
Acquire::Languages "none";
APT::Default-Release "{RELEASE}-backports";
APT::Ignore-Hold "true";
APT::Get::allow-change-held-packages "true";
#clear APT::Update;
#clear AptCli::Hooks;
#clear Acquire::IndexTargets::deb::DEP-11;
#clear Acquire::IndexTargets::deb::Contents-deb;
"#
    );
    job.file("apt.conf", settings)
}

/// The mirror that apt gets Debian 12 from.
fn mirror() -> Result<String, Error> {
    // Without release information this works before any `apt-get update`.
    let targets = child::downloading("apt-get")
        .args(["indextargets", "--no-release-info", "--format"])
        .arg("$(RELEASE) $(COMPONENT) $(REPO_URI)")
        .output()
        .cannot("run", "apt-get")?;
    let targets = String::from_utf8_lossy(&targets.stdout);
    mirror_among(&targets)
        .map(str::to_owned)
        .ok_or(Error::NoMirror)
}

/// Other vendors name their suites `bookworm` too, so a mirror that also has
/// one of Debian's companion suites comes first.
fn mirror_among(targets: &str) -> Option<&str> {
    ["-backports", "-updates", ""].iter().find_map(|suite| {
        let start = format!("{RELEASE}{suite} main ");
        let mut mirrors = targets.lines().filter_map(|line| line.strip_prefix(&start));
        mirrors.find(|mirror| !mirror.starts_with("cdrom:"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mirror_is_debians_own() {
        let others = "bookworm main cdrom://[Debian]/\n\
                      bookworm stable http://containers.example/\n\
                      bookworm-security main http://security.example/\n";
        assert_eq!(mirror_among(others), None);

        let plain = format!("{others}bookworm main http://first.example/\n");
        assert_eq!(mirror_among(&plain), Some("http://first.example/"));

        let both = format!("{plain}bookworm-updates main http://debian.example/\n");
        assert_eq!(mirror_among(&both), Some("http://debian.example/"));
    }
}

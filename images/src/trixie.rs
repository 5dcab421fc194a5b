//! Debian 13's QEMU for other systems with apt, without root.
//!
//! It comes with every library, the C library and its loader included, so the
//! system's own do not matter. mmdebstrap knows Debian's mirror, and has apt
//! check the signatures.

use std::fs;
use std::path::PathBuf;

use crate::apt::{self, KEYRING};
use crate::error::{Context, Error};
use crate::job::Job;
use crate::tools;

const RELEASE: &str = "trixie";

/// Debian 13 is signed with the keys of both, whose names are plain text in a keyring.
const SIGNERS: [&str; 2] = ["(12/bookworm)", "(13/trixie)"];

/// Whether this machine has what fetching takes.
pub(crate) fn available() -> bool {
    tools::which("mmdebstrap").is_some() && fs::read(KEYRING).is_ok_and(|keys| has_signer(&keys))
}

fn has_signer(keyring: &[u8]) -> bool {
    let text = String::from_utf8_lossy(keyring);
    SIGNERS.iter().any(|name| text.contains(name))
}

/// Unpacks QEMU and all that it depends on, and returns their root.
pub(crate) fn unpack_qemu(job: &Job) -> Result<PathBuf, Error> {
    // Nothing from the packages runs in either mode, and each refuses the other kind of user.
    let mode = match rustix::process::geteuid().is_root() {
        true => "--mode=root",
        false => "--mode=chrootless",
    };
    let system = job.path("system");
    let mut command = apt::mmdebstrap();
    command
        .args([mode, "--variant=extract", "--format=directory"])
        .args(["--include=qemu-system-x86", &format!("--keyring={KEYRING}")])
        .arg(RELEASE)
        .arg(&system);
    job.run_announced("fetching QEMU from Debian 13", &mut command)?;

    let root = job.folder("root")?;
    let usr = system.join("usr");
    fs::rename(&usr, root.join("usr")).cannot("keep", &usr)?;
    Ok(root)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_keyring_from_before_debian_12_will_not_do() {
        assert!(!has_signer(
            b"\x99\xb4Debian Archive Automatic Signing Key (11/bullseye)"
        ));
        assert!(has_signer(
            b"\x99\xb4Debian Archive Automatic Signing Key (12/bookworm)"
        ));
    }
}

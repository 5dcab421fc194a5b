//! Fetching the kernel's source from kernel.org.

use std::fs;
use std::path::{Path, PathBuf};

use crate::child;
use crate::error::{Context, Error};
use crate::job::Job;
use crate::progress::Progress;
use crate::source::sha256_of;

pub(crate) const KERNEL_ORG: &str = "https://cdn.kernel.org/pub/linux/kernel/v6.x";

/// Downloads the newest 6.12 release that `site` has a checksum for, and
/// checks it.
pub(crate) fn newest(job: &Job, site: &str) -> Result<PathBuf, Error> {
    let url = format!("{site}/sha256sums.asc");
    let sums = job.path("sums");
    fetch(job, &url, &sums)?;
    let sums = fs::read(&sums).cannot("read", &sums)?;
    let sums = String::from_utf8_lossy(&sums);
    let Some((_, name, published)) = sums.lines().filter_map(release).max() else {
        let problem = "it lists no Linux 6.12 tarball".to_owned();
        return Err(Error::Download { url, problem });
    };

    let url = format!("{site}/{name}");
    let tarball = job.path(name);
    fetch(job, &url, &tarball)?;
    let actual = sha256_of(&tarball).cannot("read", &tarball)?;
    if actual != published {
        let problem = format!("its SHA-256 is {actual}, but the published one is {published}");
        return Err(Error::Download { url, problem });
    }
    Ok(tarball)
}

/// The patch level, file name and checksum on a line about a 6.12 tarball.
fn release(line: &str) -> Option<(u32, &str, &str)> {
    let mut words = line.split_whitespace();
    let (checksum, name) = (words.next()?, words.next()?);
    let level = match name.strip_prefix("linux-6.12")?.strip_suffix(".tar.xz")? {
        "" => 0,
        level => level.strip_prefix('.')?.parse().ok()?,
    };
    Some((level, name, checksum))
}

fn fetch(job: &Job, url: &str, to: &Path) -> Result<(), Error> {
    let _progress = Progress::spinner(&format!("downloading {url}"));
    let mut curl = child::downloading("curl");
    curl.args(["--fail", "--silent", "--show-error", "--location"])
        .args(["--proto-redir", "=https"])
        // A connection that stalls for a minute has failed.
        .args(["--connect-timeout", "60", "--speed-time", "60"])
        .args(["--url", url, "--output"])
        .arg(to);
    job.run("curl", &mut curl).map_err(|error| match error {
        Error::Step { tail, .. } => Error::Download {
            url: url.to_owned(),
            problem: tail,
        },
        other => other,
    })
}

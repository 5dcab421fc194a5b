//! Making an image with mmdebstrap, from this machine's own release and apt sources.

use std::fs::File;
use std::path::{self, Path, PathBuf};
use std::{fs, io};

use super::Image;
use crate::error::{Context, Error};
use crate::job::Job;
use crate::{Cache, apt, cache, compression, distribution, tools};

impl Image {
    /// Writes a tar of a minimal system with `packages` to `out`, whole or not at all. It is
    /// compressed as the end of that name says.
    pub fn build_debian(cache: &Cache, packages: &[String], out: &Path) -> Result<(), Error> {
        let lacks = |what: &str| Error::ImageBuild(what.to_owned());
        tools::which("mmdebstrap").ok_or_else(|| {
            lacks("mmdebstrap; on Debian and Ubuntu: sudo apt-get install mmdebstrap")
        })?;
        let system = distribution::os_release();
        let release = (system.lines()).find_map(|line| line.strip_prefix("VERSION_CODENAME="));
        let release = release.ok_or_else(|| lacks("a VERSION_CODENAME in /etc/os-release"))?;
        let sources = sources(Path::new("/etc/apt"));
        if sources.is_empty() {
            return Err(lacks("apt sources in /etc/apt"));
        }

        let beside = || {
            let out = path::absolute(out)?;
            let parts = out.parent().zip(out.file_name()).filter(|_| !out.is_dir());
            let (folder, name) = parts.ok_or(io::ErrorKind::IsADirectory)?;
            let folder = tempfile::TempDir::with_prefix_in(".cxlpod-", folder)?;
            Ok((folder.path().join(name), folder))
        };
        let (unfinished, folder) = beside().cannot("write", out)?;
        // mmdebstrap would call a program for these formats.
        let (encoder, plain) = (compression::encoder(out), folder.path().join("plain.tar"));

        let mut command = apt::mmdebstrap();
        // The whole system is put together there, so the user may have to choose a larger disk.
        command.envs(cache::path_from_env("TMPDIR").map(|folder| ("TMPDIR", folder)));
        command.args(["--variant=apt", "--format=tar"]);
        command.args(packages.iter().map(|name| format!("--include={name}")));
        command.arg(release.trim_matches('"'));
        command.arg(encoder.map_or(&unfinished, |_| &plain));
        command.args(sources);
        Job::start(cache, "bootstrap")?.run_announced("building the image", &mut command)?;
        if let Some(encode) = encoder {
            let encode = || encode(File::open(&plain)?, File::create(&unfinished)?);
            encode().cannot("write", out)?;
        }
        fs::rename(&unfinished, out).cannot("write", out)
    }
}

/// The files in apt's folder that name a source.
fn sources(apt: &Path) -> Vec<PathBuf> {
    let parts = fs::read_dir(apt.join("sources.list.d"));
    let parts = parts.into_iter().flatten().flatten().map(|it| it.path());
    let mut files: Vec<_> = parts.chain([apt.join("sources.list")]).collect();
    files.retain(|file| {
        let is_read = (file.extension()).is_some_and(|end| end == "list" || end == "sources");
        let text = fs::read_to_string(file).unwrap_or_default();
        let mut lines = text.lines().map(str::trim);
        is_read && lines.any(|line| !line.is_empty() && !line.starts_with('#'))
    });
    files.sort();
    files
}

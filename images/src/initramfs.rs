//! The archive that the kernel unpacks as its first root.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use cpio::newc::ModeFileType::{Char, Directory, Regular};
use cpio::newc::{self, Builder, ModeFileType};

use crate::error::{Context, Error};
use crate::job::Job;
use crate::kbuild;

/// Packs the agent and the modules, and returns the archive's path.
pub(crate) fn pack(job: &Job, agent: &[u8], dpc: &Path, kmem: &Path) -> Result<PathBuf, Error> {
    let read = |module| kbuild::loadable(job, module);
    let mut files = vec![("dpc.ko".to_owned(), read(dpc)?)];
    if kmem.exists() {
        files.push(("kmem.ko".to_owned(), read(kmem)?));
    }
    pack_files(job, agent, &files)
}

/// Packs the agent and `files`, which are at the top or in `modules/`.
pub(crate) fn pack_files(
    job: &Job,
    agent: &[u8],
    files: &[(String, Vec<u8>)],
) -> Result<PathBuf, Error> {
    let archive = archive(agent, files);
    job.file(
        "initramfs.cpio",
        archive.expect("writing to memory cannot fail"),
    )
}

/// The archive at `base`, and after it one of `folder` with `files`. Linux unpacks both.
pub(crate) fn extend(
    job: &Job,
    base: &Path,
    folder: &str,
    files: &[(String, Vec<u8>)],
) -> Result<PathBuf, Error> {
    let files = files.iter().map(|(name, contents)| {
        (
            entry(&format!("{folder}/{name}"), Regular, 0o644),
            &contents[..],
        )
    });
    let entries = [(entry(folder, Directory, 0o755), &[][..])]
        .into_iter()
        .chain(files);
    let both = append(fs::read(base).cannot("read", base)?, entries);
    job.file(
        "initramfs.cpio",
        both.expect("writing to memory cannot fail"),
    )
}

fn entry(name: &str, kind: ModeFileType, mode: u32) -> Builder {
    Builder::new(name).mode(mode).set_mode_file_type(kind)
}

fn archive(agent: &[u8], files: &[(String, Vec<u8>)]) -> io::Result<Vec<u8>> {
    // The kernel opens the console for init before anything can mount /dev.
    let console = entry("dev/console", Char, 0o600)
        .rdev_major(5)
        .rdev_minor(1);
    let entries = [
        (entry("dev", Directory, 0o755), &[][..]),
        (console, &[]),
        (entry("init", Regular, 0o755), agent),
    ];
    let has_folder = files.iter().any(|(name, _)| name.starts_with("modules/"));
    let folder = has_folder.then(|| (entry("modules", Directory, 0o755), &[][..]));
    let files = (files.iter()).map(|(name, contents)| (entry(name, Regular, 0o644), &contents[..]));
    append(Vec::new(), entries.into_iter().chain(folder).chain(files))
}

fn append<'a>(
    mut archive: Vec<u8>,
    entries: impl Iterator<Item = (Builder, &'a [u8])>,
) -> io::Result<Vec<u8>> {
    for (inode, (entry, contents)) in (1..).zip(entries) {
        let mut writer = entry.ino(inode).write(archive, contents.len() as u32);
        writer.write_all(contents)?;
        archive = writer.finish()?;
    }
    newc::trailer(archive)
}

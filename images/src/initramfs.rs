//! The archive that the kernel unpacks as its first root.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use cpio::newc::{self, Builder, ModeFileType};

use crate::error::Error;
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

fn archive(agent: &[u8], files: &[(String, Vec<u8>)]) -> io::Result<Vec<u8>> {
    use ModeFileType::{Char, Directory, Regular};

    let entry = |name, kind, mode| Builder::new(name).mode(mode).set_mode_file_type(kind);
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

    let mut archive = Vec::new();
    for (inode, (entry, contents)) in (1..).zip(entries.into_iter().chain(folder).chain(files)) {
        let mut writer = entry.ino(inode).write(archive, contents.len() as u32);
        writer.write_all(contents)?;
        archive = writer.finish()?;
    }
    newc::trailer(archive)
}

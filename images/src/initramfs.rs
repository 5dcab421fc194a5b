//! The archive that the kernel unpacks as its first root.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use cpio::newc::{self, Builder, ModeFileType};

use crate::error::{Context, Error};
use crate::job::Job;

/// Packs the agent and the module, and returns the archive's path.
pub(crate) fn pack(job: &Job, agent: &[u8], module: &Path) -> Result<PathBuf, Error> {
    let module = fs::read(module).cannot("read", module)?;
    let archive = archive(agent, &module).expect("writing to memory cannot fail");
    job.file("initramfs.cpio", archive)
}

fn archive(agent: &[u8], module: &[u8]) -> io::Result<Vec<u8>> {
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
        (entry("dpc.ko", Regular, 0o644), module),
    ];

    let mut archive = Vec::new();
    for (inode, (entry, contents)) in (1..).zip(entries) {
        let mut writer = entry.ino(inode).write(archive, contents.len() as u32);
        writer.write_all(contents)?;
        archive = writer.finish()?;
    }
    newc::trailer(archive)
}

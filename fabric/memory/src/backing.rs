//! The host's files and mappings behind a guest's memory.

use std::fs::File;
use std::io;

use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};
use rustix::mm::{Advice, madvise};
use vm_memory::MmapRegion;

pub(crate) fn memfd(name: &str, size: u64) -> io::Result<File> {
    let file = File::from(memfd_create(format!("cxlpod-{name}"), MemfdFlags::CLOEXEC)?);
    file.set_len(size)?;
    Ok(file)
}

/// Asks for huge pages, and keeps the mapping out of core dumps.
pub(crate) fn advise(mapping: &MmapRegion) {
    for advice in [Advice::LinuxHugepage, Advice::LinuxDontDump] {
        // SAFETY: the range is a live mapping, and neither advice changes its contents. Both are
        // hints, which a host may refuse.
        let _ = unsafe { madvise(mapping.as_ptr().cast(), mapping.size(), advice) };
    }
}

/// Frees the first `len` bytes, which every mapping then reads as zeros.
pub(crate) fn punch(file: &File, len: u64) -> io::Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(fallocate(file, flags, 0, len)?)
}

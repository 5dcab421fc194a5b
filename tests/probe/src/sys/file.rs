//! Calls on open files.

use std::fs::File;
use std::os::fd::AsRawFd;

/// Asks this node to drop the clean, unmapped pages of a range. A `len` of 0 means all the rest.
#[track_caller]
pub fn evict(file: &File, offset: usize, len: usize) {
    let (fd, advice) = (file.as_raw_fd(), libc::POSIX_FADV_DONTNEED);
    // SAFETY: the call takes no pointer.
    let errno = unsafe { libc::posix_fadvise(fd, offset as i64, len as i64, advice) };
    assert!(errno == 0, "expected fadvise to work, saw errno {errno}");
}

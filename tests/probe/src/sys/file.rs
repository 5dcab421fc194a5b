//! Calls on files and their names.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsRawFd;
use std::ptr::null_mut;

use super::{c_string, result};

/// The mode of [`allocate`] that punches a hole.
pub const PUNCH: i32 = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;

/// Asks this node to drop the clean, unmapped pages of a range. A `len` of 0 means all the rest.
#[track_caller]
pub fn evict(file: &File, offset: usize, len: usize) {
    let (fd, advice) = (file.as_raw_fd(), libc::POSIX_FADV_DONTNEED);
    // SAFETY: the call takes no pointer.
    let errno = unsafe { libc::posix_fadvise(fd, offset as i64, len as i64, advice) };
    assert!(errno == 0, "expected fadvise to work, saw errno {errno}");
}

pub fn allocate(file: &File, mode: i32, offset: usize, len: usize) -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    result(unsafe { libc::fallocate(file.as_raw_fd(), mode, offset as i64, len as i64) }).map(drop)
}

pub fn seek(file: &File, offset: usize, whence: i32) -> io::Result<usize> {
    // SAFETY: the call takes no pointer.
    result(unsafe { libc::lseek(file.as_raw_fd(), offset as i64, whence) })
}

pub fn rename(from: &str, to: &str, flags: u32) -> io::Result<()> {
    let (from, to, here) = (c_string(from), c_string(to), libc::AT_FDCWD);
    // SAFETY: both strings are terminated, and outlive the call.
    result(unsafe { libc::renameat2(here, from.as_ptr(), here, to.as_ptr(), flags) }).map(drop)
}

/// Copies from `offset` of `from` to the position of `to`.
pub fn sendfile(from: &File, offset: usize, to: &impl AsRawFd, len: usize) -> io::Result<usize> {
    // SAFETY: the only pointer is to an offset that outlives the call.
    result(unsafe { libc::sendfile(to.as_raw_fd(), from.as_raw_fd(), &mut (offset as i64), len) })
}

pub fn splice_from(file: &File, offset: usize, pipe: &PipeWriter, len: usize) -> io::Result<usize> {
    let (from, to) = (file.as_raw_fd(), pipe.as_raw_fd());
    // SAFETY: one offset outlives the call, and the other may be null.
    result(unsafe { libc::splice(from, &mut (offset as i64), to, null_mut(), len, 0) })
}

pub fn splice_to(file: &File, offset: usize, pipe: &PipeReader, len: usize) -> io::Result<usize> {
    let (from, to) = (pipe.as_raw_fd(), file.as_raw_fd());
    // SAFETY: one offset outlives the call, and the other may be null.
    result(unsafe { libc::splice(from, null_mut(), to, &mut (offset as i64), len, 0) })
}

/// One `preadv2` with `RWF_NOWAIT`.
pub fn read_without_waiting(file: &File, offset: usize, len: usize) -> io::Result<Vec<u8>> {
    let (fd, mut bytes) = (file.as_raw_fd(), vec![0u8; len]);
    let buffer = libc::iovec {
        iov_base: bytes.as_mut_ptr().cast(),
        iov_len: len,
    };
    // SAFETY: the one buffer has that length, and outlives the call.
    let done = result(unsafe { libc::preadv2(fd, &buffer, 1, offset as i64, libc::RWF_NOWAIT) })?;
    bytes.truncate(done);
    Ok(bytes)
}

/// Gives an open file a name.
pub fn link(file: &File, name: &str) -> io::Result<()> {
    let from = c_string(&format!("/proc/self/fd/{}", file.as_raw_fd()));
    let (to, here, follow) = (c_string(name), libc::AT_FDCWD, libc::AT_SYMLINK_FOLLOW);
    // SAFETY: both strings are terminated, and outlive the call.
    result(unsafe { libc::linkat(here, from.as_ptr(), here, to.as_ptr(), follow) }).map(drop)
}

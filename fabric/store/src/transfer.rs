//! The system calls that move file data.

use std::os::fd::{AsFd, AsRawFd};

use vm_memory::VolatileSlice;

use crate::host::Descriptor;
use crate::{Errno, Result};

/// The alignment that is enough for `O_DIRECT` on any common disk.
const BLOCK: usize = 4096;

/// How file data gets to and from the host's disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Route {
    /// Through the host's page cache.
    #[default]
    Cached,
    /// With `O_DIRECT`, except for parts of pages, and where the file system refuses it.
    Direct,
}

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Read,
    Write,
    Append,
}

/// Progress through a list of buffers.
pub(crate) struct Transfer<'a> {
    /// What is left, last buffer first, and none of them empty.
    pending: Vec<VolatileSlice<'a>>,
    start: u64,
    pub done: usize,
    /// Whether the last step moved less than it asked for.
    pub fell_short: bool,
    route: Route,
}

impl<'a> Transfer<'a> {
    pub fn new(buffers: &[VolatileSlice<'a>], start: u64, route: Route) -> Self {
        let buffers = buffers.iter().rev().filter(|buffer| !buffer.is_empty());
        Self {
            pending: buffers.copied().collect(),
            start,
            done: 0,
            fell_short: false,
            route,
        }
    }

    pub fn is_complete(&self) -> bool {
        self.pending.is_empty()
    }

    pub fn position(&self) -> u64 {
        self.start.saturating_add(self.done as u64)
    }

    /// Moves what one system call will, and returns how many bytes that was.
    pub fn step(&mut self, file: &Descriptor, direction: Direction) -> Result<usize> {
        // A negative offset would mean the file position.
        let offset = i64::try_from(self.position()).map_err(|_| Errno::INVAL)?;
        let batch = self.pending.iter().rev().take(libc::UIO_MAXIOV as usize);
        let guards: Vec<_> = batch.map(VolatileSlice::ptr_guard_mut).collect();
        let mut vectors: Vec<_> = guards
            .iter()
            .map(|guard| libc::iovec {
                iov_base: guard.as_ptr().cast(),
                iov_len: guard.len(),
            })
            .collect();
        let mut fd = file.as_fd();
        if self.route == Route::Direct
            && let aligned @ 1.. = aligned_prefix(self.position(), &vectors)
            && let Some(direct) = file.direct()
        {
            vectors.truncate(aligned);
            fd = direct;
        }
        let (fd, list, len) = (fd.as_raw_fd(), vectors.as_ptr(), vectors.len());
        let count = rustix::io::retry_on_intr(|| {
            // SAFETY: each vector covers one `VolatileSlice`, whose memory stays mapped while the
            // guards live. Only the kernel touches it and no Rust reference to it is made, so a
            // guest that changes it meanwhile garbles nothing but its own data.
            let count = unsafe {
                match direction {
                    Direction::Read => libc::preadv(fd, list, len as _, offset),
                    Direction::Write => libc::pwritev(fd, list, len as _, offset),
                    Direction::Append => libc::pwritev2(fd, list, len as _, 0, libc::RWF_APPEND),
                }
            };
            usize::try_from(count).map_err(|_| last_errno())
        })?;
        self.fell_short = count < vectors.iter().map(|vector| vector.iov_len).sum();
        self.advance(count);
        Ok(count)
    }

    fn advance(&mut self, mut count: usize) {
        self.done += count;
        while let Some(buffer) = self.pending.pop() {
            match buffer.offset(count) {
                Ok(rest) if !rest.is_empty() => return self.pending.push(rest),
                _ => count -= buffer.len(),
            }
        }
    }
}

/// How many of the first vectors are whole blocks.
fn aligned_prefix(position: u64, vectors: &[libc::iovec]) -> usize {
    let is_aligned = |vector: &&libc::iovec| {
        (position as usize | vector.iov_base.addr() | vector.iov_len).is_multiple_of(BLOCK)
    };
    vectors.iter().take_while(is_aligned).count()
}

fn last_errno() -> Errno {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
}

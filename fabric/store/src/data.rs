//! File data, moved straight between the host file and guest memory.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{self, FallocateFlags, SeekFrom};
use vm_memory::VolatileSlice;

use crate::host::{Access, Descriptor};
use crate::{Errno, InodeId, Result, Store};

/// File data moved since the store was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Bytes read from host files.
    pub read_bytes: u64,
    /// Bytes written to host files.
    pub written_bytes: u64,
}

/// What [`Store::seek`] looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Region {
    /// Bytes that the file stores.
    Data,
    /// A hole, or the end of the file.
    Hole,
}

impl Store {
    /// Makes each [`read`](Self::read) zero its buffers first.
    ///
    /// An emulated CPU forgets the code that it has translated from a page only when it stores to
    /// that page itself. If the store's files come from outside the emulator by DMA, a guest that
    /// runs what was read would otherwise run what the page held before.
    #[must_use]
    pub fn zeroing_buffers(mut self, zero: bool) -> Self {
        self.zeroes_buffers = zero;
        self
    }

    /// Opens a file ahead of use, so that a refusal by the host shows now and not at write-back.
    pub fn prepare(&self, id: InodeId, for_writing: bool) -> Result<()> {
        let access = if for_writing {
            Access::Write
        } else {
            Access::Read
        };
        self.with(id, access, |_| Ok(()))
    }

    /// Fills `buffers` from `offset` on. Returns the bytes read, which fall short only at the end
    /// of the file.
    pub fn read(&self, id: InodeId, offset: u64, buffers: &[VolatileSlice<'_>]) -> Result<usize> {
        for buffer in buffers.iter().filter(|_| self.zeroes_buffers) {
            // SAFETY: the slice is mapped while its guard lives, and no Rust reference points to it.
            unsafe { buffer.ptr_guard_mut().as_ptr().write_bytes(0, buffer.len()) };
        }
        let mut transfer = Transfer::new(buffers, offset);
        let finish = self.pace();
        let result = self.with(id, Access::Read, |file| {
            while !transfer.is_complete() {
                let count = transfer.step(file, Direction::Read)?;
                // Asking for the size spares the read that returns nothing, a round trip on FUSE.
                let is_at_end = || Ok(file.cached_status()?.attr.size == transfer.position());
                if count == 0 || transfer.fell_short && is_at_end()? {
                    break;
                }
            }
            Ok(())
        });
        finish(transfer.done);
        self.read_bytes.fetch_add(transfer.done as u64, Relaxed);
        result.map(|()| transfer.done)
    }

    /// Writes all of `buffers` from `offset` on. If it fails, the first part may be written.
    pub fn write(&self, id: InodeId, offset: u64, buffers: &[VolatileSlice<'_>]) -> Result<()> {
        self.write_all(id, Transfer::new(buffers, offset), Direction::Write)
    }

    /// Writes all of `buffers` at the end of the file, wherever that is by then.
    pub fn append(&self, id: InodeId, buffers: &[VolatileSlice<'_>]) -> Result<()> {
        self.write_all(id, Transfer::new(buffers, 0), Direction::Append)
    }

    fn write_all(&self, id: InodeId, mut transfer: Transfer<'_>, how: Direction) -> Result<()> {
        let finish = self.pace();
        let result = self.mutate(id, Access::Write, |file| {
            while !transfer.is_complete() {
                if transfer.step(file, how)? == 0 {
                    return Err(Errno::IO);
                }
            }
            Ok(())
        });
        finish(transfer.done);
        self.written_bytes.fetch_add(transfer.done as u64, Relaxed);
        result
    }

    /// Cuts or extends a file to `size` bytes.
    pub fn set_len(&self, id: InodeId, size: u64) -> Result<()> {
        self.mutate(id, Access::Write, |file| fs::ftruncate(file, size))
    }

    /// Reserves, zeroes or frees a range, as `fallocate` does.
    pub fn allocate(
        &self,
        id: InodeId,
        flags: FallocateFlags,
        offset: u64,
        len: u64,
    ) -> Result<()> {
        self.mutate(id, Access::Write, |file| {
            fs::fallocate(file, flags, offset, len)
        })
    }

    /// The start of the first `region` at or after `offset`; `ENXIO` if there is none.
    pub fn seek(&self, id: InodeId, offset: u64, region: Region) -> Result<u64> {
        let target = match region {
            Region::Data => SeekFrom::Data(offset),
            Region::Hole => SeekFrom::Hole(offset),
        };
        self.with(id, Access::Read, |file| {
            if file.cached_status()?.attr.is_dir() {
                // It would move the position under a listing.
                return Err(Errno::ISDIR);
            }
            fs::seek(file, target)
        })
    }

    /// Makes a file or a folder durable.
    pub fn sync(&self, id: InodeId, data_only: bool) -> Result<()> {
        if self.is_view() {
            return Ok(());
        }
        let finish = self.pace();
        let result = self.with(id, Access::Read, |file| {
            if data_only {
                fs::fdatasync(file)
            } else {
                fs::fsync(file)
            }
        });
        finish(0);
        result
    }

    /// Makes everything durable on the host file system that has the store's top folder.
    pub fn sync_all(&self) -> Result<()> {
        if self.is_view() {
            return Ok(());
        }
        let finish = self.pace();
        fs::syncfs(&self.root).map(|()| finish(0))
    }

    /// File data moved so far.
    pub fn counters(&self) -> Counters {
        Counters {
            read_bytes: self.read_bytes.load(Relaxed),
            written_bytes: self.written_bytes.load(Relaxed),
        }
    }
}

#[derive(Clone, Copy)]
enum Direction {
    Read,
    Write,
    Append,
}

/// Progress through a list of buffers.
struct Transfer<'a> {
    /// What is left, last buffer first, and none of them empty.
    pending: Vec<VolatileSlice<'a>>,
    start: u64,
    done: usize,
    /// Whether the last step moved less than it asked for.
    fell_short: bool,
}

impl<'a> Transfer<'a> {
    fn new(buffers: &[VolatileSlice<'a>], start: u64) -> Self {
        let buffers = buffers.iter().rev().filter(|buffer| !buffer.is_empty());
        Self {
            pending: buffers.copied().collect(),
            start,
            done: 0,
            fell_short: false,
        }
    }

    fn is_complete(&self) -> bool {
        self.pending.is_empty()
    }

    fn position(&self) -> u64 {
        self.start.saturating_add(self.done as u64)
    }

    /// Moves what one system call will, and returns how many bytes that was.
    fn step(&mut self, file: &Descriptor, direction: Direction) -> Result<usize> {
        // A negative offset would mean the file position.
        let offset = i64::try_from(self.position()).map_err(|_| Errno::INVAL)?;
        let batch = self.pending.iter().rev().take(libc::UIO_MAXIOV as usize);
        let guards: Vec<_> = batch.map(VolatileSlice::ptr_guard_mut).collect();
        let vectors: Vec<_> = guards
            .iter()
            .map(|guard| libc::iovec {
                iov_base: guard.as_ptr().cast(),
                iov_len: guard.len(),
            })
            .collect();
        let (fd, list, len) = (file.as_fd().as_raw_fd(), vectors.as_ptr(), vectors.len());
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

fn last_errno() -> Errno {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
}

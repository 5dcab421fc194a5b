//! File data, moved straight between the host file and guest memory.

use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{self, FallocateFlags, SeekFrom};
use vm_memory::VolatileSlice;

use crate::host::Access;
use crate::metadata::Effect;
use crate::times::Touch;
use crate::transfer::{Direction, Route, Transfer};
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

    /// Sets the route of [`read`](Self::read) and [`write`](Self::write).
    #[must_use]
    pub fn routed(mut self, route: Route) -> Self {
        self.route = route;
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
        self.read_by(self.route, id, offset, buffers)
    }

    /// As [`read`](Self::read), by another route.
    pub fn read_by(
        &self,
        route: Route,
        id: InodeId,
        offset: u64,
        buffers: &[VolatileSlice<'_>],
    ) -> Result<usize> {
        for buffer in buffers.iter().filter(|_| self.zeroes_buffers) {
            // SAFETY: the slice is mapped while its guard lives, and no Rust reference points to it.
            unsafe { buffer.ptr_guard_mut().as_ptr().write_bytes(0, buffer.len()) };
        }
        self.note_own_read(id);
        let mut transfer = Transfer::new(buffers, offset, route);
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
        self.write_by(self.route, id, offset, buffers)
    }

    /// As [`write`](Self::write), by another route.
    pub fn write_by(
        &self,
        route: Route,
        id: InodeId,
        offset: u64,
        buffers: &[VolatileSlice<'_>],
    ) -> Result<()> {
        self.write_all(id, Transfer::new(buffers, offset, route), Direction::Write)
    }

    /// Writes all of `buffers` at the end of the file, wherever that is by then.
    pub fn append(&self, id: InodeId, buffers: &[VolatileSlice<'_>]) -> Result<()> {
        self.write_all(
            id,
            Transfer::new(buffers, 0, Route::Cached),
            Direction::Append,
        )
    }

    fn write_all(&self, id: InodeId, mut transfer: Transfer<'_>, how: Direction) -> Result<()> {
        let finish = self.pace();
        let result = self.mutate(id, Access::Write, |file, effect| {
            while !transfer.is_complete() {
                if transfer.step(file, how)? == 0 {
                    return Err(Errno::IO);
                }
                effect.touch = Touch::DATA;
            }
            Ok(())
        });
        finish(transfer.done);
        self.writes.fetch_add((transfer.done > 0).into(), Relaxed);
        self.written_bytes.fetch_add(transfer.done as u64, Relaxed);
        result
    }

    /// Cuts or extends a file to `size` bytes.
    pub fn set_len(&self, id: InodeId, size: u64) -> Result<()> {
        self.mutate(id, Access::Write, |file, effect| {
            fs::ftruncate(file, size)?;
            *effect = Effect::MODIFIED;
            effect.has_status = true;
            Ok(())
        })
    }

    /// Reserves, zeroes, frees, removes or inserts a range, as `fallocate` does.
    pub fn allocate(
        &self,
        id: InodeId,
        flags: FallocateFlags,
        offset: u64,
        len: u64,
    ) -> Result<()> {
        self.mutate(id, Access::Write, |file, effect| {
            fs::fallocate(file, flags, offset, len).map(|()| *effect = Effect::MODIFIED)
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

    /// How many writes have put bytes into host files.
    pub fn writes(&self) -> u64 {
        self.writes.load(Relaxed)
    }
}

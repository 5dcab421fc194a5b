//! Requests about the contents of files.

use cxlpod_store::{Errno, FallocateFlags, InodeId, Region, Result, Route, SetAttr};
use fuse_abi::os::*;
use vm_memory::VolatileSlice;

use super::session::MAX_TRANSFER;
use super::{Caching, Reply, Request, Session};

impl Session {
    pub(super) fn opened(&self) -> fuse_open_out {
        fuse_open_out {
            fh: self.new_handle(),
            open_flags: self.caching.open_flags(),
            ..Default::default()
        }
    }

    pub(super) fn open(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_open_in { flags, .. } = request.arg()?;
        self.store.prepare(id, is_for_writing(flags))?;
        Ok(Reply::of(&self.opened()))
    }

    pub(super) fn release(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_release_in { flags, .. } = request.arg()?;
        if is_for_writing(flags) {
            self.store.close(id);
        }
        Ok(Reply::EMPTY)
    }

    pub(super) fn read(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_read_in {
            offset,
            size,
            flags,
            ..
        } = request.arg()?;
        let buffers = request.reply_buffers(transfer_len(size)?)?;
        let read = |buffers: &[VolatileSlice<'_>]| match self.asks_for_direct(flags) {
            true => self.store.read_by(Route::Direct, id, offset, buffers),
            false => self.store.read(id, offset, buffers),
        };
        if !self.copies_data {
            return read(&buffers).map(Reply::InPlace);
        }
        let mut copy = vec![0; size as usize];
        let len = read(&[copy.as_mut_slice().into()])?;
        let mut rest = &copy[..len];
        for buffer in &buffers {
            buffer.copy_from(rest);
            rest = &rest[buffer.len().min(rest.len())..];
        }
        Ok(Reply::InPlace(len))
    }

    pub(super) fn write(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let arg: fuse_write_in = request.arg()?;
        let mut copy = Vec::new();
        let mut data = request.payload(transfer_len(arg.size)?)?;
        if self.copies_data {
            copy.resize(arg.size as usize, 0u8);
            (data.iter()).fold(0, |done, part| done + part.copy_to(&mut copy[done..]));
            data = vec![copy.as_mut_slice().into()];
        }
        if arg.write_flags & FUSE_WRITE_KILL_SUIDGID != 0 {
            self.drop_privileges(id)?;
        }
        // A client without a cache may not know where others have left the end of the file.
        let appends = self.caching.is_direct()
            && arg.flags & libc::O_APPEND as u32 != 0
            && arg.write_flags & FUSE_WRITE_CACHE == 0;
        if appends {
            self.store.append(id, &data)?;
        } else if self.asks_for_direct(arg.flags) {
            self.store.write_by(Route::Direct, id, arg.offset, &data)?;
        } else {
            self.store.write(id, arg.offset, &data)?;
        }
        let size = arg.size;
        Ok(Reply::of(&fuse_write_out { size, padding: 0 }))
    }

    pub(super) fn fsync(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_fsync_in { fsync_flags, .. } = request.arg()?;
        let data_only = fsync_flags & FUSE_FSYNC_FDATASYNC != 0;
        self.store.sync(id, data_only)?;
        Ok(Reply::EMPTY)
    }

    pub(super) fn fallocate(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let arg: fuse_fallocate_in = request.arg()?;
        let flags = FallocateFlags::from_bits_retain(arg.mode);
        // The other modes move data, under the caches of every node.
        let in_place =
            FallocateFlags::KEEP_SIZE | FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !in_place.contains(flags) {
            return Err(Errno::OPNOTSUPP);
        }
        self.store.allocate(id, flags, arg.offset, arg.length)?;
        Ok(Reply::EMPTY)
    }

    pub(super) fn lseek(&self, id: InodeId, request: &mut Request<'_>) -> Result<Reply> {
        let fuse_lseek_in { offset, whence, .. } = request.arg()?;
        let region = match whence.cast_signed() {
            libc::SEEK_DATA => Region::Data,
            libc::SEEK_HOLE => Region::Hole,
            _ => return Err(Errno::INVAL),
        };
        let offset = self.store.seek(id, offset, region)?;
        Ok(Reply::of(&fuse_lseek_out { offset }))
    }

    /// The carrier's `O_DIRECT` is meant for the host. A node's is about its own cache.
    fn asks_for_direct(&self, open_flags: u32) -> bool {
        self.caching == Caching::Passthrough && open_flags & libc::O_DIRECT as u32 != 0
    }

    fn drop_privileges(&self, id: InodeId) -> Result<()> {
        let changes = SetAttr {
            drop_privileges: true,
            ..Default::default()
        };
        self.store.setattr(id, &changes).map(drop)
    }
}

fn is_for_writing(open_flags: u32) -> bool {
    open_flags.cast_signed() & libc::O_ACCMODE != libc::O_RDONLY
}

fn transfer_len(size: u32) -> Result<usize> {
    let len = size as usize;
    (len <= MAX_TRANSFER).then_some(len).ok_or(Errno::INVAL)
}

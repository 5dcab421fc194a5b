//! The memory under a pool.

use std::fs::File;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::atomic::AtomicU64;

use rustix::mm::{self, MapFlags, ProtFlags};

use crate::words::WORD;
use crate::{Error, Result};

const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

pub struct Mapping {
    start: NonNull<AtomicU64>,
    bytes: usize,
    is_ours: bool,
}

// SAFETY: the memory belongs to no thread, and is reached only as atomics.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn anonymous(bytes: usize) -> Result<Self> {
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel chooses an unused address.
        let start = unsafe { mm::mmap_anonymous(ptr::null_mut(), bytes, READ_WRITE, flags) };
        Self::ours(start, bytes)
    }

    pub fn of(file: &File, bytes: usize) -> Result<Self> {
        let flags = MapFlags::SHARED;
        // SAFETY: the kernel chooses an unused address.
        let start = unsafe { mm::mmap(ptr::null_mut(), bytes, READ_WRITE, flags, file, 0) };
        Self::ours(start, bytes)
    }

    fn ours(start: rustix::io::Result<*mut std::ffi::c_void>, bytes: usize) -> Result<Self> {
        let start = start.map_err(|cause| Error::Map(cause.into()))?;
        // SAFETY: this was just mapped, and only `drop` unmaps it.
        let mut mapping = unsafe { Self::borrowed(start.cast(), bytes) }?;
        mapping.is_ours = true;
        Ok(mapping)
    }

    /// # Safety
    /// The memory must stay readable and writable for as long as the result lives, and be touched
    /// only by atomic operations.
    pub unsafe fn borrowed(start: *mut u8, bytes: usize) -> Result<Self> {
        let start = NonNull::new(start.cast()).filter(|start| start.is_aligned());
        Ok(Self {
            start: start.ok_or(Error::Invalid("the memory must start at a multiple of 8"))?,
            bytes,
            is_ours: false,
        })
    }

    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the memory is aligned, and valid by the contract of `borrowed`. Atomics allow
        // others to change it, and any bits are a valid value.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.bytes / WORD) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.is_ours {
            // SAFETY: we mapped this range, and every reference into it borrowed `self`.
            let _ = unsafe { mm::munmap(self.start.as_ptr().cast(), self.bytes) };
        }
    }
}

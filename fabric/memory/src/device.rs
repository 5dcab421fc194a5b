//! The memory of a CXL device that is no node's RAM.

use std::fs::File;
use std::io;
use std::sync::Arc;

use vm_memory::{FileOffset, GuestAddress, GuestRegionMmap, MmapRegion};

use crate::backing;

/// One mapping, which any number of nodes can have at addresses of their own.
#[derive(Debug)]
pub struct DeviceMemory(Arc<MmapRegion>);

impl DeviceMemory {
    /// `size` zero bytes, which take host memory only once they are touched.
    pub fn volatile(name: &str, size: u64) -> io::Result<Self> {
        Self::in_file(backing::memfd(name, size)?, size)
    }

    /// The first `size` bytes of `file`.
    pub fn in_file(file: File, size: u64) -> io::Result<Self> {
        let mapping = MmapRegion::from_file(FileOffset::new(file, 0), size as usize);
        let mapping = mapping.map_err(io::Error::other)?;
        backing::advise(&mapping);
        Ok(Self(mapping.into()))
    }

    /// The memory at one guest address.
    pub fn at(&self, address: u64) -> Arc<GuestRegionMmap> {
        let region = GuestRegionMmap::with_arc(self.0.clone(), GuestAddress(address));
        region.expect("guest addresses are far below 2^64").into()
    }

    /// Gives the memory back to the host. It reads as zeros afterwards.
    pub fn wipe(&self) -> io::Result<()> {
        backing::punch(self.file(), self.0.size() as u64)
    }

    /// Returns once every store so far has reached the file's disk.
    pub fn sync(&self) -> io::Result<()> {
        self.file().sync_data()
    }

    fn file(&self) -> &File {
        self.0.file_offset().expect("it maps a file").file()
    }
}

#[cfg(test)]
mod tests {
    use vm_memory::{Bytes, MemoryRegionAddress};

    use super::*;

    #[test]
    fn every_address_has_the_same_bytes_until_they_are_wiped() {
        let memory = DeviceMemory::volatile("test", 2 << 20).unwrap();
        let (one, other, at) = (memory.at(0), memory.at(1 << 40), MemoryRegionAddress(99));
        one.write_obj(7u8, at).unwrap();
        assert_eq!(other.read_obj::<u8>(at).unwrap(), 7);
        memory.wipe().unwrap();
        assert_eq!(other.read_obj::<u8>(at).unwrap(), 0);
    }
}

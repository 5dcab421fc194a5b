//! The memory of a CXL device that is no node's RAM.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap};
use vm_memory::{
    FileOffset, GuestAddress, GuestRegionMmap, MmapRegion, VolatileMemory, VolatileSlice,
};

use crate::backing::{Backing, advise};
use crate::{HugePages, PAGE_SIZE};

/// One mapping, which any number of nodes can have at addresses of their own.
#[derive(Clone, Debug)]
pub struct DeviceMemory {
    mapping: Arc<MmapRegion>,
    backing: Arc<Backing>,
}

impl DeviceMemory {
    /// `size` zero bytes, which take host memory only once they are touched.
    pub fn volatile(name: &str, size: u64) -> io::Result<Self> {
        Self::volatile_with(name, size, HugePages::None)
    }

    /// The same, with huge pages as far as they can be had in this way.
    pub fn volatile_with(name: &str, size: u64, huge_pages: HugePages) -> io::Result<Self> {
        Backing::volatile(name, size, huge_pages).map(Self::of)
    }

    /// The same, but each touch takes only a small page.
    pub fn sparse(name: &str, size: u64) -> io::Result<Self> {
        Backing::sparse(name, size).map(Self::of)
    }

    /// The first `size` bytes of `file`.
    pub fn in_file(file: File, size: u64) -> io::Result<Self> {
        Backing::map(file, size, HugePages::None).map(Self::of)
    }

    pub(crate) fn of(backing: impl Into<Arc<Backing>>) -> Self {
        let backing = backing.into();
        Self {
            mapping: backing.whole().into(),
            backing,
        }
    }

    /// Makes the huge pages that are due, if they are [`HugePages::Collapsed`]. Returns how many.
    pub fn collapse(&self) -> usize {
        self.backing.collapse()
    }

    /// How many bytes of the host's it has.
    pub fn taken(&self) -> io::Result<u64> {
        self.backing.taken()
    }

    /// The memory at one guest address.
    pub fn at(&self, address: u64) -> Arc<GuestRegionMmap> {
        let region = GuestRegionMmap::with_arc(self.mapping.clone(), GuestAddress(address));
        region.expect("guest addresses are far below 2^64").into()
    }

    /// All of it.
    pub fn extent(&self) -> Extent {
        Extent {
            source: Source::Mapped(self.clone()),
            range: 0..self.backing.size(),
        }
    }

    /// Gives the memory back to the host. It reads as zeros afterwards.
    pub fn wipe(&self) -> io::Result<()> {
        self.backing.punch()
    }

    /// Returns once every store so far has reached the file's disk.
    pub fn sync(&self) -> io::Result<()> {
        self.backing.file().sync_data()
    }
}

/// Some bytes of a [`DeviceMemory`], or of a PCI device's memory.
#[derive(Clone, Debug)]
pub struct Extent {
    source: Source,
    range: Range<u64>,
}

#[derive(Clone, Debug)]
enum Source {
    Mapped(DeviceMemory),
    /// Linux makes all page tables of such a mapping at once, so there is none until it is needed.
    Bar(Arc<File>),
}

impl Extent {
    /// The first `size` bytes of the BAR that `resource` stands for in sysfs.
    pub fn of_bar(resource: File, size: u64) -> Self {
        Self {
            source: Source::Bar(resource.into()),
            range: 0..size,
        }
    }

    /// How many bytes.
    pub fn size(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// The `len` bytes from `offset` on, if it has them.
    pub fn part(&self, offset: u64, len: u64) -> Option<Self> {
        let end = offset.checked_add(len).filter(|&end| end <= self.size())?;
        Some(Self {
            source: self.source.clone(),
            range: self.range.start + offset..self.range.start + end,
        })
    }

    /// A copy of the bytes.
    pub fn load(&self) -> Vec<u8> {
        let mut data = vec![0; self.size() as usize];
        self.with_bytes(|bytes| bytes.copy_to(&mut data));
        data
    }

    /// Stores as much of `data` as fits.
    pub fn store(&self, data: &[u8]) {
        self.with_bytes(|bytes| bytes.copy_from(data));
    }

    /// Shows `visit` each run of pages that have been touched, with its offset. Unlike a load, this
    /// takes no memory for the others.
    pub fn for_each_run(
        &self,
        mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let (file, mut at, mut buffer) = (self.file(), self.range.start, vec![0; 1 << 20]);
        loop {
            at = match seek(file, SeekFrom::Data(at)) {
                Ok(at) if at < self.range.end => at,
                Ok(_) | Err(Errno::NXIO) => return Ok(()),
                Err(cause) => return Err(cause.into()),
            };
            let end = seek(file, SeekFrom::Hole(at))?.min(self.range.end);
            for start in (at..end).step_by(buffer.len()) {
                let len = buffer.len().min((end - start) as usize);
                file.read_exact_at(&mut buffer[..len], start)?;
                visit(start - self.range.start, &buffer[..len])?;
            }
            at = end;
        }
    }

    /// Makes whole pages zeros, which a BAR cannot. A file on a disk keeps its blocks if it can, and
    /// memory goes back to the host.
    pub fn wipe(&self) -> io::Result<()> {
        let wipe = |how| {
            fallocate(
                self.file(),
                how | FallocateFlags::KEEP_SIZE,
                self.range.start,
                self.size(),
            )
        };
        Ok(wipe(FallocateFlags::ZERO_RANGE).or_else(|_| wipe(FallocateFlags::PUNCH_HOLE))?)
    }

    fn with_bytes<T>(&self, act: impl FnOnce(VolatileSlice<'_>) -> T) -> T {
        let (mut start, len) = (self.range.start, self.size() as usize);
        let mapping = match &self.source {
            Source::Mapped(memory) => memory.mapping.clone(),
            Source::Bar(file) => {
                let page = FileOffset::from_arc(file.clone(), start / PAGE_SIZE * PAGE_SIZE);
                start %= PAGE_SIZE;
                let mapping = MmapRegion::from_file(page, start as usize + len);
                mapping.expect("a few pages of a BAR can be mapped").into()
            }
        };
        let bytes = mapping.get_slice(start as usize, len);
        act(bytes.expect("an extent lies in its memory"))
    }

    fn file(&self) -> &File {
        match &self.source {
            Source::Mapped(memory) => memory.backing.file(),
            Source::Bar(file) => file,
        }
    }
}

/// A range of one node's addresses, in which decoders choose what is seen.
///
/// It is one mapping that never moves, so the node's virtio devices find there whatever its CPUs do.
/// Where nothing is shown, it has scratch memory of its own.
#[derive(Debug)]
pub struct DeviceWindow {
    address: u64,
    scratch: DeviceMemory,
}

impl DeviceWindow {
    /// An empty window at these guest addresses.
    pub fn new(addresses: &Range<u64>) -> io::Result<Self> {
        Ok(Self {
            address: addresses.start,
            scratch: DeviceMemory::volatile("window", addresses.end - addresses.start)?,
        })
    }

    /// The window as guest memory.
    pub fn region(&self) -> Arc<GuestRegionMmap> {
        self.scratch.at(self.address)
    }

    /// Whether all of the `len` bytes at guest address `address` are in the window.
    pub fn contains(&self, address: u64, len: u64) -> bool {
        self.part(address, len).is_ok()
    }

    /// Shows whole pages at a guest address, and returns the host address of that.
    pub fn show(&self, address: u64, extent: &Extent) -> io::Result<u64> {
        let (place, len) = (self.part(address, extent.size())?, extent.size() as usize);
        let start = place.with_bytes(|bytes| bytes.ptr_guard_mut().as_ptr());
        let (file, offset) = (extent.file(), extent.range.start);
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::SHARED | MapFlags::FIXED | MapFlags::NORESERVE;
        // SAFETY: this replaces part of the window's own mapping, at once and with memory that is
        // as readable and writable. No Rust reference to those bytes is ever made.
        unsafe { mmap(start.cast(), len, protection, flags, file, offset) }?;
        let is_sparse = matches!(&extent.source, Source::Mapped(it) if it.backing.is_sparse());
        advise(start as usize, extent.size(), is_sparse);
        Ok(start as u64)
    }

    /// Undoes [`show`](Self::show).
    pub fn hide(&self, address: u64, len: u64) -> io::Result<()> {
        self.show(address, &self.part(address, len)?).map(drop)
    }

    fn part(&self, address: u64, len: u64) -> io::Result<Extent> {
        let offset = address.checked_sub(self.address);
        let part = offset.and_then(|offset| self.scratch.extent().part(offset, len));
        part.ok_or_else(|| io::ErrorKind::InvalidInput.into())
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

    #[test]
    fn sparse_memory_takes_a_small_page_for_each_touch_through_a_window() {
        let memory = DeviceMemory::sparse("test", 64 << 30).unwrap();
        let window = DeviceWindow::new(&(0..64 << 30)).unwrap();
        window.show(0, &memory.extent()).unwrap();
        for gibibyte in 0..64 {
            let at = MemoryRegionAddress(gibibyte << 30);
            window.region().write_obj(1u8, at).unwrap();
        }
        assert_eq!(memory.taken().unwrap(), 64 * PAGE_SIZE);
    }

    #[test]
    fn a_window_shows_an_extent_until_it_is_hidden_and_nothing_outside_itself() {
        let memory = DeviceMemory::volatile("test", 3 << 12).unwrap().extent();
        let page = memory.part(2 << 12, 1 << 12).unwrap();
        page.store(&[7]);
        let window = DeviceWindow::new(&(0x10_0000..0x10_2000)).unwrap();
        let region = window.region();
        let seen = || region.read_obj::<u8>(MemoryRegionAddress(0x1000)).unwrap();
        window.show(0x10_1000, &page).unwrap();
        assert_eq!(seen(), 7);
        window.hide(0x10_1000, 0x1000).unwrap();
        assert_eq!((seen(), page.load()[0]), (0, 7));
        for outside in [0xf_f000, 0x10_2000, u64::MAX] {
            assert!(window.show(outside, &page).is_err());
        }
        assert!(memory.part(u64::MAX, 2).is_none());
    }
}

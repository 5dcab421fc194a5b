//! The pod's RAM, which is one memfd per node, and the memory of its other devices.
//!
//! The same bytes have three kinds of address. A *device address* is an offset into one node's
//! RAM, and so into the CXL window through which peers see it. The node's own *guest address*
//! differs from that above [`LOW_RAM_END`]. A *frame* numbers the pages of the whole pod.

mod backing;
mod device;
mod huge_pages;
mod userfault;
mod windows;

use std::fs::File;
use std::io;
use std::sync::Arc;

use rustix::mm::{Advice, madvise};
use vm_memory::{
    GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestRegionMmap, VolatileSlice,
};

use backing::Backing;
pub use device::{DeviceMemory, DeviceWindow, Extent};
pub use huge_pages::HugePages;
pub use windows::{Touch, Windows};

/// Bytes in a frame.
pub const PAGE_SIZE: u64 = 4096;

/// Where RAM gives way to device registers.
pub const LOW_RAM_END: u64 = 3 << 30;

/// Where RAM goes on.
pub const HIGH_RAM_START: u64 = 4 << 30;

/// A CXL device's capacity is a multiple of this.
pub const CAPACITY_UNIT: u64 = 256 << 20;

/// The guest address at which a node sees byte `offset` of its own RAM.
pub fn guest_address(offset: u64) -> GuestAddress {
    match offset {
        ..LOW_RAM_END => GuestAddress(offset),
        _ => GuestAddress(offset - LOW_RAM_END + HIGH_RAM_START),
    }
}

/// The device addresses and lengths of the pieces in which a node sees `size` bytes of RAM.
pub fn pieces(size: u64) -> impl Iterator<Item = (u64, u64)> {
    let low = size.min(LOW_RAM_END);
    let both = [(0, low), (low, size - low)];
    both.into_iter().filter(|&(_, len)| len > 0)
}

/// The RAM of all nodes. Pages take host memory only once they are touched.
#[derive(Debug)]
pub struct PodMemory {
    nodes: Vec<Arc<GuestMemoryMmap>>,
    backings: Vec<Arc<Backing>>,
    node_size: u64,
}

impl PodMemory {
    /// Gives each of `nodes` nodes `node_size` bytes, padded to a whole [`CAPACITY_UNIT`].
    pub fn new(nodes: usize, node_size: u64) -> io::Result<Self> {
        Self::with(nodes, node_size, HugePages::None)
    }

    /// The same, with huge pages as far as they can be had in this way.
    pub fn with(nodes: usize, node_size: u64, huge_pages: HugePages) -> io::Result<Self> {
        let capacity = node_size.next_multiple_of(CAPACITY_UNIT);
        let back =
            |node| Backing::volatile(&format!("node{node}"), capacity, huge_pages).map(Arc::new);
        let backings = (0..nodes).map(back).collect::<io::Result<Vec<_>>>()?;
        Ok(Self {
            nodes: backings.iter().map(|it| as_ram(it)).collect(),
            backings,
            node_size,
        })
    }

    /// The huge pages of the node that has fared worst.
    pub fn huge_pages(&self) -> HugePages {
        let each = self.backings.iter().map(|it| it.huge_pages());
        each.max().unwrap_or(HugePages::None)
    }

    /// Makes the huge pages that are due, if they are [`HugePages::Collapsed`]. Returns how many.
    pub fn collapse(&self) -> usize {
        self.backings.iter().map(|it| it.collapse()).sum()
    }

    /// How many nodes there are.
    pub fn nodes(&self) -> usize {
        self.nodes.len()
    }

    /// The bytes that each node is told it has.
    pub fn node_size(&self) -> u64 {
        self.node_size
    }

    /// The bytes behind each CXL window.
    pub fn capacity(&self) -> u64 {
        self.node_size.next_multiple_of(CAPACITY_UNIT)
    }

    /// Node `n` has the frames from `n * frames_per_node()` on.
    pub fn frames_per_node(&self) -> u32 {
        (self.node_size / PAGE_SIZE) as u32
    }

    /// One node's RAM by its own guest addresses, with one region for each of its [`pieces`].
    pub fn node(&self, node: usize) -> &Arc<GuestMemoryMmap> {
        &self.nodes[node]
    }

    /// One node's [`pieces`] of RAM, each with its guest address.
    pub fn ram(&self, node: usize) -> impl Iterator<Item = (u64, Extent)> {
        let all = DeviceMemory::of(self.backings[node].clone()).extent();
        pieces(self.node_size)
            .filter_map(move |(at, len)| Some((guest_address(at).0, all.part(at, len)?)))
    }

    /// The bytes of `frame`, if there is such a frame.
    pub fn frame(&self, frame: u32) -> Option<VolatileSlice<'_>> {
        self.run(frame, 1)
    }

    /// The bytes of `frames`, with one slice for those that adjoin.
    pub fn runs(&self, frames: &[u32]) -> impl Iterator<Item = Option<VolatileSlice<'_>>> {
        let begins_piece = |frame| matches!(self.offset_of(frame), 0 | LOW_RAM_END);
        let runs = frames.chunk_by(move |&a, &b| a.checked_add(1) == Some(b) && !begins_piece(b));
        runs.map(|run| self.run(run[0], run.len()))
    }

    fn run(&self, first: u32, count: usize) -> Option<VolatileSlice<'_>> {
        let memory = self.nodes.get((first / self.frames_per_node()) as usize)?;
        let address = guest_address(self.offset_of(first));
        memory.get_slice(address, count * PAGE_SIZE as usize).ok()
    }

    /// Where a frame is in its node's RAM.
    fn offset_of(&self, frame: u32) -> u64 {
        u64::from(frame % self.frames_per_node()) * PAGE_SIZE
    }

    /// Gives a node's RAM back to the host. Every mapping of it reads as zeros afterwards.
    pub fn wipe(&self, node: usize) -> io::Result<()> {
        self.backings[node].punch()
    }

    /// Gives a node all its RAM now, from one NUMA `domain` of the host if that is named.
    pub fn populate(&self, node: usize, domain: Option<usize>) -> io::Result<()> {
        for ((_, len), region) in pieces(self.node_size).zip(self.nodes[node].iter()) {
            let (start, len) = (region.as_ptr().cast::<libc::c_void>(), len as usize);
            if let Some(domain) = domain {
                let mut mask = vec![0u64; domain / 64 + 1];
                mask[domain / 64] = 1 << (domain % 64);
                let (policy, bits) = (libc::MPOL_BIND, mask.len() * 64 + 1);
                // SAFETY: the kernel reads one bit fewer than it is told, and changes no contents.
                if unsafe {
                    libc::syscall(libc::SYS_mbind, start, len, policy, mask.as_ptr(), bits, 0)
                } < 0
                {
                    return Err(io::Error::last_os_error());
                }
            }
            // SAFETY: the range is in one of our mappings, and keeps its contents.
            unsafe { madvise(start, len, Advice::LinuxPopulateWrite) }?;
        }
        Ok(())
    }

    fn file(&self, node: usize) -> &File {
        self.backings[node].file()
    }
}

fn as_ram(backing: &Backing) -> Arc<GuestMemoryMmap> {
    let regions = pieces(backing.size())
        .filter_map(|(at, len)| GuestRegionMmap::new(backing.region(at, len), guest_address(at)));
    let ram = GuestMemoryMmap::from_regions(regions.collect());
    ram.expect("the pieces are in order and apart").into()
}

#[cfg(test)]
mod tests {
    use vm_memory::Bytes;

    use super::*;

    #[test]
    fn frames_are_the_nodes_own_pages_on_both_sides_of_the_hole() {
        let memory = PodMemory::new(2, LOW_RAM_END + (2 << 20)).unwrap();
        let first = memory.frames_per_node();
        let hole = (LOW_RAM_END / PAGE_SIZE) as u32;
        for (frame, address) in [
            (first, 0),
            (first + hole - 1, LOW_RAM_END - PAGE_SIZE),
            (first + hole, HIGH_RAM_START),
        ] {
            memory.frame(frame).unwrap().write_obj(frame, 0).unwrap();
            let seen = |node| memory.node(node).read_obj::<u32>(GuestAddress(address));
            assert_eq!((seen(0).unwrap(), seen(1).unwrap()), (0, frame));
        }
    }

    #[test]
    fn wiping_frees_and_zeroes_one_node() {
        let memory = PodMemory::new(2, 1 << 20).unwrap();
        let pages = [0, memory.frames_per_node()].map(|frame| memory.frame(frame).unwrap());
        pages.iter().for_each(|it| it.write_obj(7u8, 0).unwrap());
        memory.wipe(1).unwrap();
        assert_eq!(rustix::fs::fstat(memory.file(1)).unwrap().st_blocks, 0);
        assert_eq!(pages.map(|it| it.read_obj::<u8>(0).unwrap()), [7, 0]);
    }

    #[test]
    fn populating_takes_one_nodes_ram_and_not_its_padding() {
        let memory = PodMemory::new(2, 4 << 20).unwrap();
        memory.populate(1, None).unwrap();
        let taken =
            [0, 1].map(|node| rustix::fs::fstat(memory.file(node)).unwrap().st_blocks * 512);
        assert_eq!(taken, [0, 4 << 20]);
    }

    #[test]
    fn padding_is_backed_but_holds_no_frames() {
        let memory = PodMemory::new(1, 300 << 20).unwrap();
        assert_eq!(memory.capacity(), 512 << 20);
        assert_eq!(memory.node(0).last_addr().0, (512 << 20) - 1);
        assert!(memory.frame(memory.frames_per_node() - 1).is_some());
        assert!(memory.frame(memory.frames_per_node()).is_none());
    }
}

//! One request's buffers.

use std::ops::Range;
use std::sync::Arc;

use virtio_queue::DescriptorChain;
use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryMmap, VolatileSlice};

/// The most buffers in a request: 4 MiB of scattered pages, and room for headers.
const MAX_BUFFERS: usize = 1024 + 16;

/// An access went past the end of a chain's buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfBounds;

/// The buffers of one request: some that the device reads, then some that it writes. Each kind
/// is addressed as one run of bytes.
///
/// All were checked to lie in the guest's RAM. The guest can still change their contents at any
/// time, so read a value once, and check the copy.
#[derive(Debug)]
pub struct Chain {
    memory: Arc<GuestMemoryMmap>,
    readable: Vec<(GuestAddress, usize)>,
    writable: Vec<(GuestAddress, usize)>,
    pub(crate) head: u16,
    /// Which life of its queue it came from.
    pub(crate) generation: u64,
}

impl Chain {
    /// Gives nothing if the descriptors are malformed.
    pub(crate) fn new(
        memory: Arc<GuestMemoryMmap>,
        descriptors: DescriptorChain<&GuestMemoryMmap>,
        generation: u64,
    ) -> Option<Self> {
        let mut chain = Self {
            memory,
            readable: Vec::new(),
            writable: Vec::new(),
            head: descriptors.head_index(),
            generation,
        };
        // The iterator ends quietly on a loop or a bad index.
        let mut ended = false;
        for descriptor in descriptors.take(MAX_BUFFERS) {
            let buffer = (descriptor.addr(), descriptor.len() as usize);
            chain.memory.get_slice(buffer.0, buffer.1).ok()?;
            match descriptor.is_write_only() {
                true => chain.writable.push(buffer),
                false if chain.writable.is_empty() => chain.readable.push(buffer),
                false => return None,
            }
            ended = !descriptor.has_next();
        }
        ended.then_some(chain)
    }

    /// How many bytes the driver sent.
    pub fn readable_len(&self) -> usize {
        self.readable.iter().map(|&(_, len)| len).sum()
    }

    /// How many bytes the driver has room for.
    pub fn writable_len(&self) -> usize {
        self.writable.iter().map(|&(_, len)| len).sum()
    }

    /// The part of `range` that the driver sent, in pieces.
    pub fn readable(&self, range: Range<usize>) -> Vec<VolatileSlice<'_>> {
        self.slices(&self.readable, range).collect()
    }

    /// The part of `range` that the driver has room for, in pieces.
    pub fn writable(&self, range: Range<usize>) -> Vec<VolatileSlice<'_>> {
        self.slices(&self.writable, range).collect()
    }

    /// Fills `data` with what the driver sent at `offset`.
    pub fn read_at(&self, offset: usize, data: &mut [u8]) -> Result<(), OutOfBounds> {
        let slices = self.slices(&self.readable, offset..offset.saturating_add(data.len()));
        let done = slices.fold(0, |done, slice| done + slice.copy_to(&mut data[done..]));
        (done == data.len()).then_some(()).ok_or(OutOfBounds)
    }

    /// Gives the driver `data` at `offset`.
    pub fn write_at(&self, offset: usize, data: &[u8]) -> Result<(), OutOfBounds> {
        let mut done = 0;
        for slice in self.slices(&self.writable, offset..offset.saturating_add(data.len())) {
            slice.copy_from(&data[done..]);
            done += slice.len();
        }
        (done == data.len()).then_some(()).ok_or(OutOfBounds)
    }

    fn slices(
        &self,
        buffers: &[(GuestAddress, usize)],
        range: Range<usize>,
    ) -> impl Iterator<Item = VolatileSlice<'_>> {
        let mut end = 0;
        buffers.iter().filter_map(move |&(address, len)| {
            let start = end;
            end += len;
            let (from, to) = (range.start.max(start), range.end.min(end));
            let len = to.checked_sub(from).filter(|&len| len > 0)?;
            let address = GuestAddress(address.0 + (from - start) as u64);
            self.memory.get_slice(address, len).ok()
        })
    }
}

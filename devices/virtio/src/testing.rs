//! The driver's side of a device, for tests that have no guest.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use virtio_bindings::virtio_ring::{VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use crate::queue::Layout;
use crate::{Port, Virtqueue};

/// A queue's rings, and a request and a reply buffer for each pair of descriptors.
const BUFFER: u64 = 2 << 20;
const FOOTPRINT: u64 = (Driver::SIZE as u64 + 1) * BUFFER;

/// The queues behind `port`, for a test that drives a transport and plays the device itself.
pub fn queues(port: &Port) -> &[Arc<Virtqueue>] {
    &port.queues
}

/// Drives one queue. Each request is one readable and one writable buffer of up to 2 MiB.
pub struct Driver {
    memory: Arc<GuestMemoryMmap>,
    queue: Arc<Virtqueue>,
    sent: u16,
    received: u16,
    /// The reply buffer of each request in flight, by its first descriptor.
    in_flight: BTreeMap<u16, GuestAddress>,
    interrupts: Arc<AtomicUsize>,
}

impl Default for Driver {
    fn default() -> Self {
        Self::new()
    }
}

impl Driver {
    /// Entries in the queue.
    pub const SIZE: u16 = 32;
    /// Where the table of descriptors is.
    pub const DESCRIPTORS: u64 = 0;
    /// Where the available ring is.
    pub const AVAILABLE: u64 = 0x1000;
    /// Where the used ring is.
    pub const USED: u64 = 0x2000;

    /// A running queue in memory of its own.
    pub fn new() -> Self {
        Self::on(Arc::new(Virtqueue::new(Self::SIZE)))
    }

    /// A driver for each queue behind `port`.
    pub fn of(port: &Port) -> Vec<Self> {
        port.queues.iter().cloned().map(Self::on).collect()
    }

    fn on(queue: Arc<Virtqueue>) -> Self {
        let memory = GuestMemoryMmap::from_ranges(&[(GuestAddress(0), FOOTPRINT as usize)]);
        let mut driver = Self {
            memory: Arc::new(memory.unwrap()),
            queue,
            sent: 0,
            received: 0,
            in_flight: BTreeMap::new(),
            interrupts: Arc::default(),
        };
        driver.reset(0);
        driver
    }

    /// Gives up all requests in flight, and starts the queue anew with the given feature bits.
    pub fn reset(&mut self, features: u64) {
        for ring in [Self::AVAILABLE, Self::USED] {
            self.memory.write_obj(0u32, GuestAddress(ring)).unwrap();
        }
        (self.sent, self.received) = (0, 0);
        self.in_flight.clear();
        let layout = Layout {
            size: Self::SIZE,
            descriptors: Self::DESCRIPTORS,
            available: Self::AVAILABLE,
            used: Self::USED,
        };
        let count = self.interrupts.clone();
        let interrupt = move || _ = count.fetch_add(1, Ordering::Relaxed);
        let memory = self.memory.clone();
        self.queue.start(memory, layout, features, interrupt);
    }

    /// Whether [`send`](Self::send) would find no free descriptor.
    pub fn is_full(&self) -> bool {
        self.in_flight.len() == usize::from(Self::SIZE / 2)
    }

    /// The device's side.
    pub fn queue(&self) -> &Arc<Virtqueue> {
        &self.queue
    }

    /// The memory that holds the rings and the buffers.
    pub fn memory(&self) -> &GuestMemoryMmap {
        &self.memory
    }

    /// How many interrupts the device has raised.
    pub fn interrupts(&self) -> usize {
        self.interrupts.load(Ordering::Relaxed)
    }

    /// Offers `request` with room for a reply. At most 16 may be in flight.
    pub fn send(&mut self, request: &[u8], reply_room: usize) {
        let mut heads = (0..Self::SIZE).step_by(2);
        let head = heads.find(|head| !self.in_flight.contains_key(head));
        let head = head.expect("a free descriptor");
        let buffer = |index: u16| GuestAddress((u64::from(index) + 1) * BUFFER);
        self.memory.write_slice(request, buffer(head)).unwrap();
        self.in_flight.insert(head, buffer(head + 1));
        let (next, write) = (VRING_DESC_F_NEXT as u16, VRING_DESC_F_WRITE as u16);
        let descriptors = [
            Descriptor::new(buffer(head).0, request.len() as u32, next, head + 1),
            Descriptor::new(buffer(head + 1).0, reply_room as u32, write, 0),
        ];
        self.send_raw(head, &descriptors);
    }

    /// Writes `descriptors` to the table from `head` on, and offers the chain that starts there.
    pub fn send_raw(&mut self, head: u16, descriptors: &[Descriptor]) {
        for (index, &descriptor) in (u64::from(head)..).zip(descriptors) {
            let at = GuestAddress(Self::DESCRIPTORS + index * 16);
            self.memory.write_obj(descriptor, at).unwrap();
        }
        let slot = Self::AVAILABLE + 4 + u64::from(self.sent % Self::SIZE) * 2;
        self.memory.write_obj(head, GuestAddress(slot)).unwrap();
        self.sent = self.sent.wrapping_add(1);
        let index = GuestAddress(Self::AVAILABLE + 2);
        self.memory
            .store(self.sent, index, Ordering::SeqCst)
            .unwrap();
    }

    /// Takes the reply to the next request that the device has completed.
    pub fn receive(&mut self) -> Option<Vec<u8>> {
        let index = GuestAddress(Self::USED + 2);
        if self.memory.load::<u16>(index, Ordering::SeqCst).unwrap() == self.received {
            return None;
        }
        let slot = Self::USED + 4 + u64::from(self.received % Self::SIZE) * 8;
        let [head, len]: [u32; 2] = self.memory.read_obj(GuestAddress(slot)).unwrap();
        self.received = self.received.wrapping_add(1);
        let mut reply = vec![0; len as usize];
        if let Some(buffer) = self.in_flight.remove(&(head as u16)) {
            self.memory.read_slice(&mut reply, buffer).unwrap();
        }
        Some(reply)
    }
}

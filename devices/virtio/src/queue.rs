//! A split virtqueue that any thread may use.

use std::sync::atomic::Ordering::Acquire;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use virtio_queue::{Queue, QueueT};
use vm_memory::{GuestAddress, GuestMemoryMmap};

use crate::Chain;

/// What every device offers.
pub(crate) const FEATURES: u64 =
    1 << VIRTIO_F_VERSION_1 | 1 << VIRTIO_RING_F_EVENT_IDX | 1 << VIRTIO_RING_F_INDIRECT_DESC;

/// Interrupts the driver.
pub type Interrupt = Arc<dyn Fn() + Send + Sync>;

/// Where and how the driver has set up a queue.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Layout {
    pub size: u16,
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
}

/// One queue of a device. While the driver has not set it up, or has set it up wrongly, it is
/// simply empty.
pub struct Virtqueue {
    max_size: u16,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    ring: Option<Ring>,
    generation: u64,
    requests: u64,
}

struct Ring {
    queue: Queue,
    memory: Arc<GuestMemoryMmap>,
    interrupt: Interrupt,
    /// Chains that the device holds. A driver could offer one descriptor again and again.
    taken: u16,
}

impl Virtqueue {
    pub(crate) fn new(max_size: u16) -> Self {
        Self {
            max_size,
            state: Mutex::default(),
        }
    }

    /// A thread that panics here ends its own node. Other nodes' threads still complete requests on
    /// the queue, and the pod still has to stop it, so the lock is taken even if it is poisoned.
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn max_size(&self) -> u16 {
        self.max_size
    }

    pub(crate) fn requests(&self) -> u64 {
        self.state().requests
    }

    /// Begins a new life of the queue.
    pub(crate) fn start(
        &self,
        memory: Arc<GuestMemoryMmap>,
        layout: Layout,
        features: u64,
        interrupt: impl Fn() + Send + Sync + 'static,
    ) {
        let configure = || {
            let mut queue = Queue::new(self.max_size)?;
            queue.try_set_size(layout.size)?;
            queue.try_set_desc_table_address(GuestAddress(layout.descriptors))?;
            queue.try_set_avail_ring_address(GuestAddress(layout.available))?;
            queue.try_set_used_ring_address(GuestAddress(layout.used))?;
            queue.set_event_idx(features & 1 << VIRTIO_RING_F_EVENT_IDX != 0);
            queue.set_ready(true);
            Ok::<_, virtio_queue::Error>(queue)
        };
        let queue = configure().ok().filter(|queue| queue.is_valid(&*memory));
        let mut state = self.state();
        state.generation += 1;
        state.ring = queue.map(|queue| Ring {
            queue,
            memory,
            interrupt: Arc::new(interrupt),
            taken: 0,
        });
    }

    /// Ends the queue's life. Chains that the device still holds complete into nothing.
    pub(crate) fn stop(&self) {
        self.state().ring = None;
    }

    /// Whether the driver has offered a request. Unlike [`pop`](Self::pop), this asks for no kick.
    pub fn has_request(&self) -> bool {
        let state = self.state();
        state.ring.as_ref().is_some_and(|ring| {
            let offered = ring.queue.avail_idx(&*ring.memory, Acquire);
            offered.is_ok_and(|offered| offered.0 != ring.queue.next_avail())
        })
    }

    /// Takes the next request. If there is none, the driver will kick when there is.
    pub fn pop(&self) -> Option<Chain> {
        let mut state = self.state();
        let State {
            ring,
            generation,
            requests,
        } = &mut *state;
        let ring = ring.as_mut()?;
        let memory = &*ring.memory;
        // A driver that offers nothing but malformed chains must not keep us here.
        for _ in ring.taken..ring.queue.size() {
            let descriptors = ring.queue.pop_descriptor_chain(memory).or_else(|| {
                let raced = ring.queue.enable_notification(memory).ok()?;
                raced.then(|| ring.queue.pop_descriptor_chain(memory))?
            })?;
            let head = descriptors.head_index();
            if let Some(chain) = Chain::new(ring.memory.clone(), descriptors, *generation) {
                ring.taken += 1;
                *requests += 1;
                return Some(chain);
            }
            if ring.queue.add_used(memory, head, 0).is_ok() {
                (ring.interrupt)();
            }
        }
        // The driver is waiting for room. It must kick when it has used it.
        let _ = ring.queue.enable_notification(memory);
        None
    }

    /// Whether the driver still waits for `chain`, and has not reset the device since.
    pub fn is_current(&self, chain: &Chain) -> bool {
        let state = self.state();
        state.ring.is_some() && state.generation == chain.generation
    }

    /// Whether the driver has set the queue up, and it has not been stopped since.
    pub fn is_running(&self) -> bool {
        self.state().ring.is_some()
    }

    /// Spares the driver its kicks, until [`pop`](Self::pop) next finds no request.
    pub fn suppress_kicks(&self) {
        if let Some(Ring { queue, memory, .. }) = &mut self.state().ring {
            // The driver kicks as it passes the index that it was given, so name one it has passed.
            let next = queue.next_avail();
            queue.set_next_avail(next.wrapping_sub(1));
            let _ = queue.enable_notification(&**memory);
            queue.set_next_avail(next);
        }
    }

    /// Gives a request back, with `written` bytes of reply.
    pub fn complete(&self, chain: Chain, written: u32) {
        if let Some(interrupt) = self.complete_quietly(chain, written) {
            interrupt();
        }
    }

    /// As [`complete`](Self::complete), for a caller that holds a lock. It raises the interrupt, if
    /// one is due, once it has dropped that.
    #[must_use]
    pub fn complete_quietly(&self, chain: Chain, written: u32) -> Option<Interrupt> {
        let mut state = self.state();
        let current = state.generation == chain.generation;
        let ring = state.ring.as_mut().filter(|_| current)?;
        ring.taken -= 1;
        let memory = &*ring.memory;
        ring.queue.add_used(memory, chain.head, written).ok()?;
        let is_due = ring.queue.needs_notification(memory).ok()?;
        is_due.then(|| ring.interrupt.clone())
    }
}

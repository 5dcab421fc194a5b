//! The network between nodes: a card for each (virtio 1.2, section 5.1), and a switch with no uplink.
//!
//! A frame keeps its virtio header from one card to the other. So a 64 KiB TCP segment crosses whole,
//! and nobody computes a checksum.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::{Arc, Mutex};

use virtio_bindings::virtio_ids::VIRTIO_ID_NET;
use virtio_bindings::virtio_net::*;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::{Chain, VirtioDevice, Virtqueue};

const HEADER: usize = size_of::<virtio_net_hdr_v1>();
const NUM_BUFFERS: usize = std::mem::offset_of!(virtio_net_hdr_v1, num_buffers);

/// From an Ethernet header alone to a tagged one with the largest IP packet.
const FRAME_LEN: std::ops::RangeInclusive<usize> = HEADER + 14..=HEADER + 18 + 65_535;

/// A port drops what would make its backlog longer, as a real one does. That is 16 MiB at most.
const BACKLOG: usize = 256;

/// A locally administered address, which the port's number completes.
const ADDRESS_PREFIX: [u8; 5] = [0x02, b'C', b'X', b'L', 0];

/// Joins a fixed number of cards. It knows their addresses, and so has nothing to learn.
pub struct Switch {
    ports: Vec<SwitchPort>,
}

struct SwitchPort {
    backlog: Mutex<VecDeque<Arc<Vec<u8>>>>,
    /// Wakes the card when a frame enters an empty backlog.
    wakeup: EventFd,
}

impl Switch {
    /// A switch with up to 256 ports.
    pub fn new(ports: usize) -> io::Result<Arc<Self>> {
        let port = |_| {
            let wakeup = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
            let backlog = Mutex::default();
            Ok(SwitchPort { backlog, wakeup })
        };
        let ports = (0..ports).map(port).collect::<io::Result<_>>()?;
        Ok(Arc::new(Self { ports }))
    }

    /// Plugs a new card into `port`. What waited for the last one is dropped.
    pub fn card(self: &Arc<Self>, port: usize) -> NetworkCard {
        self.ports[port].backlog.lock().unwrap().clear();
        let switch = self.clone();
        NetworkCard { switch, port }
    }

    fn forward(&self, from: usize, frame: Vec<u8>) {
        let frame = Arc::new(frame);
        let destination = &frame[HEADER..HEADER + 6];
        let is_for_all = destination[0] & 1 != 0;
        for (number, port) in self.ports.iter().enumerate() {
            if number == from || !is_for_all && destination != address(number) {
                continue;
            }
            let mut backlog = port.backlog.lock().unwrap();
            if backlog.len() < BACKLOG {
                backlog.push_back(frame.clone());
            }
            // A card with an older frame is at work, or waits for its driver's kick.
            if backlog.len() == 1 {
                // This fails only when the counter is full, after centuries.
                let _ = port.wakeup.write(1);
            }
        }
    }
}

fn address(port: usize) -> Vec<u8> {
    [&ADDRESS_PREFIX[..], &[port as u8]].concat()
}

/// One node's end of the network.
pub struct NetworkCard {
    switch: Arc<Switch>,
    port: usize,
}

impl NetworkCard {
    fn receive(&self, queue: &Virtqueue) {
        let backlog = || self.switch.ports[self.port].backlog.lock().unwrap();
        let oldest = || backlog().front().cloned();
        while let Some(frame) = oldest()
            && let Some(chain) = queue.pop()
        {
            let written = chain.write_at(0, &frame).map_or(0, |()| frame.len());
            backlog().pop_front();
            queue.complete(chain, written as u32);
        }
    }
}

fn take_frame(chain: &Chain) -> Option<Vec<u8>> {
    let len = Some(chain.readable_len()).filter(|len| FRAME_LEN.contains(len))?;
    let mut frame = vec![0; len];
    chain.read_at(0, &mut frame).ok()?;
    frame[NUM_BUFFERS..HEADER].copy_from_slice(&1u16.to_le_bytes());
    Some(frame)
}

impl VirtioDevice for NetworkCard {
    fn id(&self) -> u16 {
        VIRTIO_ID_NET as u16
    }

    fn features(&self) -> u64 {
        let checksums = 1 << VIRTIO_NET_F_CSUM | 1 << VIRTIO_NET_F_GUEST_CSUM;
        let segments = 1 << VIRTIO_NET_F_HOST_TSO4 | 1 << VIRTIO_NET_F_GUEST_TSO4;
        1 << VIRTIO_NET_F_MAC | checksums | segments
    }

    /// The driver gives each entry of the receiving queue 72 KiB, so that is short.
    fn queue_sizes(&self) -> &[u16] {
        &[16, 128]
    }

    fn config(&self) -> Vec<u8> {
        address(self.port)
    }

    fn wakes_on(&self) -> Option<BorrowedFd<'_>> {
        let wakeup = self.switch.ports[self.port].wakeup.as_raw_fd();
        // SAFETY: the eventfd is open as long as `self.switch` lives.
        Some(unsafe { BorrowedFd::borrow_raw(wakeup) })
    }

    fn serve(&mut self, queues: &[Arc<Virtqueue>]) {
        let [receive, transmit] = queues else { return };
        loop {
            self.receive(receive);
            let Some(chain) = transmit.pop() else { return };
            if let Some(frame) = take_frame(&chain) {
                self.switch.forward(self.port, frame);
            }
            transmit.complete(chain, 0);
        }
    }
}

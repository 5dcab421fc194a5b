//! The virtio file system device (virtio 1.2, section 5.11).

use std::sync::Arc;

use cxlpod_protocol::MAX_LOCK_WAITS;
use cxlpod_virtio::{VirtioDevice, Virtqueue};
use virtio_bindings::virtio_ids::VIRTIO_ID_FS;
use zerocopy::little_endian::U32;
use zerocopy::{Immutable, IntoBytes};

use super::Session;
use super::session::MAX_PAGES;

/// Of the high-priority queue, which carries `FORGET`, and of each request queue.
const QUEUE_SIZE: u16 = 1024;
// Linux allows a request as many pages as its queue has entries, less four for the headers.
const _: () = assert!(QUEUE_SIZE >= MAX_PAGES + 4);
// Waits for locks stay in the queue, with up to three entries each. They must leave room for the
// request that ends them.
const _: () = assert!(QUEUE_SIZE as usize >= 4 * MAX_LOCK_WAITS);

const TAG_LEN: usize = 36;

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Config {
    tag: [u8; TAG_LEN],
    num_request_queues: U32,
}
const _: () = assert!(size_of::<Config>() == 40);

/// Serves a [`Session`] to the kernel's own virtio-fs client, one request at a time. Only a wait
/// for a lock is answered later.
pub struct VirtioFs {
    config: Config,
    queue_sizes: Vec<u16>,
    session: Session,
}

impl VirtioFs {
    /// A device that a guest mounts by the name `tag`.
    ///
    /// # Panics
    ///
    /// If `tag` is empty or longer than 36 bytes.
    pub fn new(tag: &str, session: Session) -> Self {
        assert!((1..=TAG_LEN).contains(&tag.len()), "bad tag {tag:?}");
        let mut config = Config {
            tag: [0; TAG_LEN],
            num_request_queues: 1.into(),
        };
        config.tag[..tag.len()].copy_from_slice(tag.as_bytes());
        Self {
            config,
            queue_sizes: vec![QUEUE_SIZE; 2],
            session,
        }
    }

    /// The same with `count` request queues in place of one. Linux spreads its CPUs over them, and
    /// takes each reply's interrupt on a CPU of that queue.
    pub fn with_request_queues(mut self, count: u16) -> Self {
        self.config.num_request_queues = u32::from(count).into();
        self.queue_sizes.resize(1 + usize::from(count), QUEUE_SIZE);
        self
    }
}

impl VirtioDevice for VirtioFs {
    fn id(&self) -> u16 {
        VIRTIO_ID_FS as u16
    }

    fn queue_sizes(&self) -> &[u16] {
        &self.queue_sizes
    }

    fn config(&self) -> Vec<u8> {
        self.config.as_bytes().to_vec()
    }

    fn serve(&mut self, queues: &[Arc<Virtqueue>]) {
        if let Some(locking) = &self.session.locking
            && !queues.iter().any(|queue| queue.is_running())
        {
            locking.leave();
        }
        // Each round starts at the high-priority queue, so deleted files are let go promptly.
        let next = || queues.iter().find_map(|queue| Some((queue, queue.pop()?)));
        while let Some((queue, chain)) = next() {
            if let Some(chain) = self.session.serve_locks(queue, chain) {
                let written = self.session.handle(&chain);
                queue.complete(chain, written);
            }
        }
    }
}

//! What a device is, whatever its transport.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use crate::Virtqueue;

/// The device side of a virtio device.
pub trait VirtioDevice: Send {
    /// The virtio device ID.
    fn id(&self) -> u16;

    /// The device's own feature bits. The transport adds those of the queues.
    fn features(&self) -> u64 {
        0
    }

    /// The largest size of each queue, a power of two.
    fn queue_sizes(&self) -> &[u16];

    /// The device's configuration, which never changes.
    fn config(&self) -> Vec<u8>;

    /// A descriptor whose becoming readable or writable is a reason to [`serve`](Self::serve).
    fn wakes_on(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// The same device, for a second thread that takes the driver's kicks while the first is busy.
    fn standby(&self) -> Option<Box<dyn VirtioDevice>> {
        None
    }

    /// Does all that can be done now. It is called after the driver kicks any queue.
    fn serve(&mut self, queues: &[Arc<Virtqueue>]);
}

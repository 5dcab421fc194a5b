//! The virtio PCI transport and the small devices.

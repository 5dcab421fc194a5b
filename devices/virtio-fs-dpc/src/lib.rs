//! The file server: FUSE and DPC over virtio.

pub mod dpc;
pub mod fuse;

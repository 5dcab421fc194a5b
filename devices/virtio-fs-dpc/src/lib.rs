//! The file server: FUSE and DPC over virtio.

pub mod fuse;

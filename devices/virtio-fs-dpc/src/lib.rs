//! The file server: FUSE and DPC over virtio.
